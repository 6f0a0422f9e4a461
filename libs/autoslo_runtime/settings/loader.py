"""Builds `Settings` from a file and the environment."""

import os
from collections.abc import Mapping
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from autoslo_core.errors import InputError
from autoslo_runtime.settings.base import KEYS_ONLY
from autoslo_runtime.settings.environment import apply_environment
from autoslo_runtime.settings.root import Settings
from autoslo_runtime.settings.yaml_file import decode, parse_yaml, read_file

_MAX_PROBLEMS_SHOWN = 10


def load_settings(path: Path | None = None, environ: Mapping[str, str] = os.environ) -> Settings:
    """The file, if any, overridden by AUTOSLO_SECTION__KEY variables."""
    origin = str(path or "config")
    document = parse_yaml(decode(read_file(path), origin) if path else "", origin) or {}
    if not isinstance(document, dict):
        raise InputError(f"{origin}: expected sections of keys, like `redis:` and `  url: ...`.")
    if variables := apply_environment(document, environ):
        origin += f" (with {', '.join(variables)})"
    settings = parse_settings(document, origin)
    settings._source = path
    return settings


def parse_settings(document: Mapping[str, object], origin: str = "config") -> Settings:
    """Settings from a mapping shaped like the file. The environment plays no part."""
    try:
        return Settings.model_validate(dict(document), context=KEYS_ONLY)
    except ValidationError as error:
        problems = [_describe(problem) for problem in error.errors()[:_MAX_PROBLEMS_SHOWN]]
        separator = "\n  " if len(problems) > 1 else " "
        raise InputError(separator.join([f"{origin}:", *problems])) from None


def _describe(problem: ErrorDetails) -> str:
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "model_type":
        message = "expected keys under this heading"
    elif problem["type"] == "tuple_type":
        message = "expected a list"
    where = ".".join(map(str, problem["loc"]))
    sentence = message if message.endswith((".", "?")) else f"{message}."
    return f"{where}: {sentence}" if where else sentence

"""Builds `Settings` from a file and the environment, and follows the file as it changes."""

import asyncio
import logging
import os
from collections.abc import AsyncIterator, Mapping
from pathlib import Path

from pydantic import ValidationError
from pydantic_core import ErrorDetails

from autoslo_core.errors import InputError
from autoslo_runtime.settings.base import KEYS_ONLY
from autoslo_runtime.settings.environment import apply_environment
from autoslo_runtime.settings.root import Settings
from autoslo_runtime.settings.yaml_file import decode, parse_yaml, read_file

log = logging.getLogger(__name__)

_MAX_PROBLEMS_SHOWN = 10


def load_settings(path: Path | None = None, environ: Mapping[str, str] = os.environ) -> Settings:
    """The file, if any, overridden by AUTOSLO_SECTION__KEY variables."""
    return _load(path, read_file(path) if path else b"", environ)


def parse_settings(document: Mapping[str, object], origin: str = "config") -> Settings:
    """Settings from a mapping shaped like the file. The environment plays no part."""
    try:
        return Settings.model_validate(dict(document), context=KEYS_ONLY)
    except ValidationError as error:
        problems = [_describe(problem) for problem in error.errors()[:_MAX_PROBLEMS_SHOWN]]
        separator = "\n  " if len(problems) > 1 else " "
        raise InputError(separator.join([f"{origin}:", *problems])) from None


async def follow_settings(settings: Settings, poll_s: float = 1.0) -> AsyncIterator[Settings]:
    """Yields new settings whenever their file changes. A broken file is logged and passed over.

    It compares content, since Kubernetes updates a mounted ConfigMap by swapping a symlink.
    """
    if (path := settings.source) is None:
        return
    previous = handled = None
    while True:
        await asyncio.sleep(poll_s)
        try:
            content = read_file(path)
        except InputError:
            continue  # An editor may remove the file for a moment as it saves.
        # The same twice in a row, since a half-written file can be valid too.
        if content and content == previous and content != handled:
            handled = content
            try:
                changed = _load(path, content, os.environ)
            except InputError as error:
                log.error("Keeping the config in force. %s", error)
            else:
                if changed != settings:
                    settings = changed
                    yield settings
        previous = content


def _load(path: Path | None, content: bytes, environ: Mapping[str, str]) -> Settings:
    origin = str(path or "config")
    document = parse_yaml(decode(content, origin), origin) or {}
    if not isinstance(document, dict):
        raise InputError(f"{origin}: expected sections of keys, like `redis:` and `  url: ...`.")
    if variables := apply_environment(document, environ):
        origin += f" (with {', '.join(variables)})"
    settings = parse_settings(document, origin)
    settings._source = path
    return settings


def _describe(problem: ErrorDetails) -> str:
    message = problem["msg"].removeprefix("Value error, ")
    if problem["type"] == "model_type":
        message = "expected keys under this heading"
    elif problem["type"] == "tuple_type":
        message = "expected a list"
    where = ".".join(map(str, problem["loc"]))
    sentence = message if message.endswith((".", "?")) else f"{message}."
    return f"{where}: {sentence}" if where else sentence

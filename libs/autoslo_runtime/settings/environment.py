"""Overrides from the environment: AUTOSLO_REDIS__URL sets `redis.url`.

Only names with a double underscore are settings. That leaves alone the client's AUTOSLO_ADDRESS
and AUTOSLO_TOKEN, and what Kubernetes injects for a Service, like AUTOSLO_ROUTER_PORT.
"""

import re
from collections.abc import Mapping
from typing import Any

from autoslo_core.errors import InputError
from autoslo_runtime.settings.base import Section
from autoslo_runtime.settings.root import Settings
from autoslo_runtime.settings.yaml_file import parse_yaml

_PREFIX = "AUTOSLO_"
_INJECTED = re.compile(r"_SERVICE_(HOST|PORT)|_PORT_\d+_(TCP|UDP)")
_FREE_TEXT_KEYS = ("password", "url")


def apply_environment(document: dict[str, Any], environ: Mapping[str, str]) -> list[str]:
    """Writes the overrides into `document`, and returns the names of the variables used."""
    used = []
    for name, text in sorted(environ.items()):
        if not name.startswith(_PREFIX) or _INJECTED.search(name) or text.startswith("tcp://"):
            continue
        path = name.removeprefix(_PREFIX).lower().split("__")
        if len(path) == 1:
            _refuse_single_underscore(name)
            continue
        is_collection = text.startswith(("[", "{")) and not path[-1].endswith(_FREE_TEXT_KEYS)
        value = parse_yaml(text, name) if is_collection else text or None
        _set(document, path, value, name)
        used.append(name)
    return used


def _set(document: dict[str, Any], path: list[str], value: object, name: str) -> None:
    """An index reaches into a list, so that one endpoint's password can come from a Secret."""
    node: Any = document
    for depth, part in enumerate(path, start=1):
        key: str | int = part
        if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
            key = int(part)
        elif isinstance(node, dict):
            key = next((known for known in node if str(known).lower() == part), part)
            if node.get(key) is None:
                node[key] = {}
        else:
            raise InputError(f'{name}: {".".join(path[: depth - 1])} has no "{part}".')
        if depth == len(path):
            node[key] = value
        else:
            # A YAML anchor shares one object between keys, and only this key is to change.
            node[key] = node[key].copy() if isinstance(node[key], dict | list) else node[key]
            node = node[key]


def _refuse_single_underscore(name: str) -> None:
    """AUTOSLO_REDIS_URL is surely meant as a setting, so ignoring it would mislead."""
    section, _, key = name.removeprefix(_PREFIX).lower().partition("_")
    field = Settings.model_fields.get(section)
    model = field.annotation if field else None
    if isinstance(model, type) and issubclass(model, Section) and key in model.config_keys():
        meant = f"{_PREFIX}{section}__{key}".upper()
        raise InputError(f"{name} is not a setting. Did you mean {meant}, with two underscores?")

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
        document.update(_replace(document, path, value, name))
        used.append(name)
    return used


def _replace(node: Any, path: list[str], value: object, name: str) -> Any:
    """A copy of `node` with one value replaced: a YAML anchor may share `node` with another key.

    A number is an index, so that one token or one endpoint's password can come from a Secret.
    """
    if not path:
        return value
    part, rest = path[0], path[1:]
    if node is None:
        node = [] if part.isdecimal() else {}
    if isinstance(node, dict):
        key = next((known for known in node if str(known).lower() == part), part)
        return {**node, key: _replace(node.get(key), rest, value, name)}
    if isinstance(node, list) and part.isdecimal() and (index := int(part)) <= len(node):
        item = _replace([*node, None][index], rest, value, name)
        return [*node[:index], item, *node[index + 1 :]]
    raise InputError(f'{name}: the config has no place for "{part}".')


def _refuse_single_underscore(name: str) -> None:
    """AUTOSLO_REDIS_URL is surely meant as a setting, so ignoring it would mislead."""
    section, _, key = name.removeprefix(_PREFIX).lower().partition("_")
    field = Settings.model_fields.get(section)
    model = field.annotation if field else None
    if isinstance(model, type) and issubclass(model, Section) and key in model.config_keys():
        meant = f"{_PREFIX}{section}__{key}".upper()
        raise InputError(f"{name} is not a setting. Did you mean {meant}, with two underscores?")

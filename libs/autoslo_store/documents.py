"""Frozen dataclasses as JSON."""

from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from autoslo_core.errors import InputError

Value = TypeVar("Value")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def dump(kind: type[Value], value: Value) -> bytes:
    return _adapter(kind).dump_json(value)  # type: ignore[arg-type]


def load(kind: type[Value], text: bytes) -> Value:
    """Unknown fields are ignored and absent ones take their default, so a release may add one."""
    try:
        value: Value = _adapter(kind).validate_json(text)  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        where = ".".join(map(str, first["loc"]))
        raise InputError(f"Redis holds a damaged {error.title}: {where}: {first['msg']}.") from None
    return value

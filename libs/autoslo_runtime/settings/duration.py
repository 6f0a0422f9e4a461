"""Durations as people write them (`500ms`, `5m`, `1h30m`), held as seconds."""

import math
import re
from datetime import timedelta
from typing import Annotated

from pydantic import BeforeValidator, WithJsonSchema

from autoslo_core.errors import InputError

_UNITS_S = {
    **dict.fromkeys(["d", "day", "days"], 86400.0),
    **dict.fromkeys(["h", "hr", "hour", "hours"], 3600.0),
    **dict.fromkeys(["m", "min", "mins", "minute", "minutes"], 60.0),
    **dict.fromkeys(["s", "sec", "secs", "second", "seconds"], 1.0),
    "ms": 0.001,
}
_NUMBER = r"(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)"
_PART = re.compile(rf"({_NUMBER})\s*([a-z]+)\s*")
_MAX_LENGTH = 64
_SCALARS = (str, int, float)


def parse_duration(value: object) -> float:
    """Seconds in a duration. A bare number is seconds. Zero is allowed, a negative is not."""
    seconds = _seconds(value)
    if not 0 <= seconds < math.inf:
        shown = repr(value)[:_MAX_LENGTH] if isinstance(value, _SCALARS) else "This"
        raise InputError(f"{shown} is not a duration: write it like 500ms, 30s, 5m or 1h30m.")
    return seconds


def _seconds(value: object) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    # A list is not even printed: nested YAML aliases can make a short file expand to gigabytes.
    text = str(value).strip().lower() if isinstance(value, _SCALARS) else ""
    if len(text) > _MAX_LENGTH:
        return math.nan
    try:
        return float(text)
    except ValueError:
        parts = _PART.findall(text)
    if not parts or _PART.sub("", text):
        return math.nan
    return sum(float(number) * _UNITS_S.get(unit, math.nan) for number, unit in parts)


def format_duration(seconds: float) -> str:
    """The duration in the largest unit that it is a whole number of."""
    for unit in ("d", "h", "m", "s", "ms"):
        count = round(seconds / _UNITS_S[unit], 9)
        if count >= 1 and count.is_integer():
            return f"{count:.0f}{unit}"
    return f"{seconds:.9f}".rstrip("0").rstrip(".") + "s"


Duration = Annotated[
    float,
    BeforeValidator(parse_duration),
    WithJsonSchema({"type": ["string", "number"], "format": "duration"}),
]

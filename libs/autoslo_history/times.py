"""Reads a time as people and their tools spell it. Never guesses between day and month."""

import re
from collections.abc import Callable, Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from functools import cached_property
from typing import Literal
from zoneinfo import ZoneInfo

DateOrder = Literal["dmy", "mdy"]

_EXPECTED = "expected a date and time such as 2024-05-27T14:30:00Z"
_MAX_LENGTH = 80
_LATEST_S = 1e10

_MONTHS = (
    *("january", "february", "march", "april", "may", "june"),
    *("july", "august", "september", "october", "november", "december"),
)
# Only abbreviations with one meaning: CST, IST and BST each have several.
_OFFSET_HOURS = {
    "Z": 0,
    "UTC": 0,
    "GMT": 0,
    "WET": 0,
    "WEST": 1,
    "CET": 1,
    "CEST": 2,
    "EET": 2,
    "EEST": 3,
    "EST": -5,
    "EDT": -4,
    "MST": -7,
    "MDT": -6,
    "PST": -8,
    "PDT": -7,
    "JST": 9,
    "AEST": 10,
    "AEDT": 11,
}

_SPELLED = re.compile(
    r"""(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*+,?\ )?
    (?P<date>.+?)(?:,?\ |T|\ at\ )
    (?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d)(?:[.,](?P<fraction>\d++))?)?
    \ ?(?:(?P<half>[ap])\.?m\b\.?)?\ ?(?P<zone>.*)""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.])(\d\d?)\2(\d{4}|\d\d)\b")
_DAY, _MONTH = r"(?P<day>\d\d?)(?:st|nd|rd|th|\.)?", r"(?P<month>[a-z]{3,9})\.?"
_NAMED_MONTH = [
    re.compile(rf"{first}[- /]{second},?[- /](?P<year>\d{{4}}|\d\d)", re.IGNORECASE)
    for first, second in ((_DAY, _MONTH), (_MONTH, _DAY))
]
_OFFSET = re.compile(r"(?:UTC|GMT)? ?([-+])(\d\d?)(?::?([0-5]\d))?")
_EPOCH = re.compile(r"\d{9,19}(?:[.,]\d+)?")


class BadValue(Exception):
    """Its message follows `start_time is "x", ` in an error."""


class TimeReader:
    """For one column of one file. `column` reads it again, if a date alone leaves a doubt."""

    def __init__(
        self, zone: tzinfo, order: DateOrder | None, column: Callable[[], Iterable[str]]
    ) -> None:
        self._zone = zone
        self._given_order = order
        self._column = column

    def seconds(self, text: str) -> float:
        text = text.strip()
        try:
            seconds = self._read(text)
        except (ValueError, OverflowError):
            raise BadValue(_EXPECTED) from None
        if not 0 <= seconds < _LATEST_S:
            raise BadValue(_EXPECTED)
        return seconds

    def _read(self, text: str) -> float:
        if len(text) > _MAX_LENGTH:
            raise ValueError
        if _EPOCH.fullmatch(text):
            return _epoch_seconds(float(text.replace(",", ".")))
        moment = _iso(text) or self._spelled(" ".join(text.split()))
        zone = moment.tzinfo or self._zone
        if moment.tzinfo is None:
            moment = datetime.combine(moment, moment.time(), zone)
        if isinstance(zone, ZoneInfo) and moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise BadValue("a local time that a clock change repeats or skips: export in UTC")
        return moment.timestamp()

    def _spelled(self, text: str) -> datetime:
        if not (parts := _SPELLED.fullmatch(text)):
            raise ValueError
        hour = int(parts["hour"])
        if parts["half"]:
            if hour > 12:
                raise ValueError
            hour = hour % 12 + (12 if parts["half"] in "pP" else 0)
        microsecond = int((parts["fraction"] or "").ljust(6, "0")[:6])
        clock = (hour, int(parts["minute"]), int(parts["second"] or 0), microsecond)
        zone = zone_named(parts["zone"]) if parts["zone"] else self._zone
        return datetime(*self._date(parts["date"]), *clock, tzinfo=zone)

    def _date(self, text: str) -> tuple[int, int, int]:
        if match := _YEAR_FIRST.fullmatch(text):
            return int(match[1]), int(match[2]), int(match[3])
        if match := _YEAR_LAST.fullmatch(text):
            first, second = int(match[1]), int(match[3])
            # No country writes the month first with dots.
            dotted = match[2] == "." and self._given_order is None
            if dotted or first == second or self._order == "dmy":
                return _year(match[4]), second, first
            return _year(match[4]), first, second
        for spelling in _NAMED_MONTH:
            if match := spelling.fullmatch(text):
                for month, name in enumerate(_MONTHS, start=1):
                    if name.startswith(match["month"].lower()):
                        return _year(match["year"]), month, int(match["day"])
        raise ValueError

    @cached_property
    def _order(self) -> DateOrder:
        if self._given_order is not None:
            return self._given_order
        for text in self._column():
            if (match := _YEAR_LAST.search(text[:_MAX_LENGTH])) and not _YEAR_FIRST.search(text):
                if int(match[1]) > 12:
                    return "dmy"
                if int(match[3]) > 12:
                    return "mdy"
        raise BadValue(
            "an ambiguous date: nothing in the file shows whether the day or the month comes "
            "first. Say which with `autoslo import --date-order dmy` or `mdy`"
        )


def zone_named(name: str) -> tzinfo:
    if name.upper() in _OFFSET_HOURS:
        return timezone(timedelta(hours=_OFFSET_HOURS[name.upper()]))
    try:
        if match := _OFFSET.fullmatch(name):
            offset = timedelta(hours=int(match[2]), minutes=int(match[3] or 0))
            return timezone(-offset if match[1] == "-" else offset)
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise BadValue(
            "with an unknown or ambiguous time zone: use an offset such as -07:00, or a name "
            "such as America/Chicago"
        ) from None


def _iso(text: str) -> datetime | None:
    # A date alone is valid ISO 8601, but says nothing about which queries overlap.
    try:
        return datetime.fromisoformat(text) if len(text) >= 15 else None
    except ValueError:
        return None


def _year(digits: str) -> int:
    return int(digits) + (2000 if len(digits) == 2 else 0)


def _epoch_seconds(count: float) -> float:
    """Seconds, or milli-, micro- or nanoseconds: only one of them lands in a likely century."""
    unit = next((unit for unit in (1, 1e3, 1e6, 1e9) if 1e8 <= count / unit < _LATEST_S), None)
    if unit is None:
        raise ValueError
    return count / unit

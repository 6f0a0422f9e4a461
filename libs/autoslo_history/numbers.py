"""Reads a number with either decimal mark and with grouped thousands."""

import math
import re
from collections.abc import Callable, Iterable
from functools import cached_property

from autoslo_history.times import BadValue

_MAX_LENGTH = 60
# 1,234 is a thousand and more in one country, and just over one in the next.
_DOUBTFUL = re.compile(r"[1-9]\d{0,2}([.,])\d{3}")
_BY_DECIMAL_MARK = {
    mark: re.compile(
        rf"\+?(?:[1-9]\d{{0,2}}(?:[{group}'\u2019\s]\d{{3}})+|\d*)(?:[{mark}]\d*)?(?:[eE][-+]?\d+)?"
    )
    for mark, group in (".,", ",.")
}
_NOT_DIGITS = re.compile(r"[.,'\u2019\s]")


class NumberReader:
    """For one column of one file. `column` reads it again, if a value alone leaves a doubt."""

    def __init__(
        self, expected: str, *, whole: bool, delimiter: str, column: Callable[[], Iterable[str]]
    ) -> None:
        self._expected = f"expected {expected}"
        self._whole = whole
        self._delimiter = delimiter
        self._column = column

    def number(self, text: str) -> float:
        """Finite, and never negative."""
        text = text.strip()
        try:
            plain = self._delimiter != ";" or "." not in text
            number = float(text) if plain and "_" not in text else self._spelled(text)
        except ValueError:
            number = self._spelled(text)
        if not 0 <= number < math.inf:
            raise BadValue(self._expected)
        return number

    def _spelled(self, text: str) -> float:
        if doubtful := _DOUBTFUL.fullmatch(text):
            mark: str | None = self._column_mark or self._usual_mark(doubtful[1])
        else:
            mark = _mark_of(text)
        if mark is None:
            raise BadValue(self._expected)
        try:
            return float(".".join(_NOT_DIGITS.sub("", part) for part in text.split(mark)))
        except ValueError:
            raise BadValue(self._expected) from None

    @cached_property
    def _column_mark(self) -> str | None:
        for cell in self._column():
            text = cell.strip()
            if ("," in text or "." in text) and not _DOUBTFUL.fullmatch(text):
                return _mark_of(text)
        return None

    def _usual_mark(self, seen: str) -> str:
        """The decimal mark of a column in which every mark has three digits after it."""
        if self._delimiter == ";" and (seen == "," or not self._whole):
            return seen
        if seen == "," and self._whole:
            return "."
        raise BadValue(
            f"an ambiguous number: {seen!r} could mark decimals or thousands. Save the file "
            "with a decimal point and no thousands separator"
        )


def _mark_of(text: str) -> str | None:
    marks = (mark for mark, spelling in _BY_DECIMAL_MARK.items() if spelling.fullmatch(text))
    return next(marks, None) if len(text) <= _MAX_LENGTH else None

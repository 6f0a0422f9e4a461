"""From the database's text to the Python values that psycopg2 would give."""

import json
import re
from collections.abc import Callable, Sequence
from datetime import UTC, date, datetime, time, timedelta
from decimal import Decimal
from functools import partial
from typing import Any

from autoslo._errors import DataError
from autoslo.v1.router_pb2 import Rows

Row = tuple[Any, ...]
_Decoder = Callable[[str], Any]

_INTERVAL = re.compile(
    r"(?:([-+]?\d+) years? ?)?(?:([-+]?\d+) mons? ?)?(?:([-+]?\d+) days? ?)?"
    r"(?:([-+]?)(\d+):(\d+):(\d+)(?:\.(\d+))?)?"
)
_ARRAY_TOKEN = re.compile(r'[{}]|"([^"\\]*(?:\\.[^"\\]*)*)"|[^{},]+', re.DOTALL)
_ESCAPED = re.compile(r"\\(.)", re.DOTALL)


def _date(text: str) -> date:
    if text[-1] == "y":
        return date.max if text == "infinity" else date.min
    return date.fromisoformat(text)


def _timestamp(text: str) -> datetime:
    if text[-1] == "y":
        return datetime.max if text == "infinity" else datetime.min  # noqa: DTZ901
    return datetime.fromisoformat(_refuse_bc(text))


def _timestamptz(text: str) -> datetime:
    if text[-1] == "y":
        return _timestamp(text).replace(tzinfo=UTC)
    return datetime.fromisoformat(_refuse_bc(text))


def _refuse_bc(text: str) -> str:
    if text[-1] == "C":
        raise ValueError(f"{text} is before the year 1")
    return text


def _time(text: str) -> time:
    return time.fromisoformat("00" + text[2:] if text.startswith("24") else text)


def _interval(text: str) -> timedelta:
    if not (match := _INTERVAL.fullmatch(text)):
        raise ValueError(f"cannot read the interval {text!r}")
    years, months, days, sign, hours, minutes, seconds, fraction = match.groups("0")
    clock = timedelta(
        seconds=int(hours) * 3600 + int(minutes) * 60 + int(seconds),
        microseconds=int(fraction.ljust(6, "0")),
    )
    calendar = timedelta(days=int(years) * 365 + int(months) * 30 + int(days))
    return calendar - clock if sign == "-" else calendar + clock


def _bytea(text: str) -> bytes:
    if text.startswith("\\x"):
        return bytes.fromhex(text[2:])
    # The older `escape` output: octal escapes and doubled backslashes, as in a Python literal.
    return text.encode().decode("unicode_escape").encode("latin-1")


def _array(element: _Decoder, text: str) -> list[Any]:
    open_lists: list[list[Any]] = [[]]
    # Starting at the brace skips explicit bounds, as in `[0:1]={5,6}`.
    for token in _ARRAY_TOKEN.finditer(text, text.index("{")):
        if token[0] == "{":
            open_lists.append([])
        elif token[0] == "}":
            closed = open_lists.pop()
            open_lists[-1].append(closed)
        elif token[1] is not None:
            open_lists[-1].append(element(_ESCAPED.sub(r"\1", token[1])))
        else:
            open_lists[-1].append(None if token[0] == "NULL" else element(token[0]))
    outermost: list[Any] = open_lists[0][0]
    return outermost


# A decoder, the OIDs of its types, and the OIDs of their arrays. Any other type stays text.
_TYPES: list[tuple[_Decoder, list[int], list[int]]] = [
    ("t".__eq__, [16], [1000]),
    (int, [20, 21, 23, 26], [1005, 1007, 1016, 1028]),
    (float, [700, 701], [1021, 1022]),
    (Decimal, [1700], [1231]),
    (str, [], [651, 1002, 1003, 1009, 1014, 1015, 1040, 1041]),
    (_bytea, [17], [1001]),
    (_date, [1082], [1182]),
    (_time, [1083, 1266], [1183, 1270]),
    (_timestamp, [1114], [1115]),
    (_timestamptz, [1184], [1185]),
    (_interval, [1186], [1187]),
    (json.loads, [114, 3802], [199, 3807]),
]
_DECODERS: dict[int, _Decoder] = {oid: decode for decode, oids, _ in _TYPES for oid in oids} | {
    oid: partial(_array, decode) for decode, _, oids in _TYPES for oid in oids
}


def decode_rows(rows: Rows, type_oids: Sequence[int]) -> list[Row]:
    """Works a column at a time, so that most loops run in C."""
    width = len(type_oids)
    if width == 0:
        return [()] * rows.count
    try:
        cells: list[Any] = rows.cells.decode().split("\0")
        if len(cells) != rows.count * width:
            raise ValueError("a cell holds a zero byte")
        nulls = list(rows.nulls)
        for position in nulls:
            cells[position] = None
        columns = []
        for index, oid in enumerate(type_oids):
            column = cells[index::width]
            if (decode := _DECODERS.get(oid)) is None:
                columns.append(column)
            elif nulls:
                columns.append([None if cell is None else decode(cell) for cell in column])
            else:
                columns.append(list(map(decode, column)))
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise DataError(f"A value has no Python form ({error}): cast it to text.") from None
    return list(zip(*columns, strict=True))

"""Turns the rows of one log into records."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from datetime import UTC, tzinfo
from functools import partial
from typing import Literal

from autoslo_core.errors import InputError
from autoslo_history import exports
from autoslo_history.history import Status
from autoslo_history.numbers import NumberReader
from autoslo_history.record import COLUMNS, Record
from autoslo_history.tables import Table
from autoslo_history.times import BadValue, DateOrder, TimeReader
from autoslo_sql.features import QueryFeatures

# Of the latency and status columns. "ignored" never looks at them.
Outcomes = Literal["required", "optional", "ignored"]

MAX_SIZE = 1_000_000
_MAX_DURATION_S = 1e9

_ABSENT = frozenset(("", "null", "\\n", "nan", "na", "n/a", "#n/a", "none", "<na>"))
_TRUE = frozenset(("t", "true", "1", "1.0", "y", "yes", "wahr", "vrai", "verdadero"))
_FALSE = frozenset(("f", "false", "0", "0.0", "n", "no", "falsch", "faux", "falso"))


@dataclass(frozen=True)
class ReadOptions:
    size: int | None = None
    """For rows that give none."""
    outcomes: Outcomes = "required"
    date_order: DateOrder | None = None
    zone: tzinfo = UTC
    """For times that give none."""
    encoding: str | None = None


class _Unusable(Exception):
    """A row that is in order, but tells nothing about latency on a cluster."""


def _present(cell: str) -> str:
    text = cell.strip()
    return "" if text.lower() in _ABSENT else text


class RowReader:
    def __init__(self, table: Table, options: ReadOptions) -> None:
        self._table = table
        self._options = options
        self._export = export = exports.recognise(table.columns)
        self._reads_outcomes = options.outcomes == "required" or (
            options.outcomes == "optional" and export.latency in table.columns
        )
        self._check_columns()
        times = TimeReader(options.zone, options.date_order, partial(self._column, "start_time"))
        self._parsers: dict[str, Callable[[str], float]] = {
            "start_time": times.seconds,
            "slo_s": self._numbers("slo_s", "seconds", whole=False),
            export.size: self._numbers(export.size, "a whole number", whole=True),
            export.latency: self._numbers(
                export.latency, export.latency_unit, whole=export.latency_units_per_s > 1
            ),
        }

    def records(self, skipped: Counter[str]) -> Iterator[Record]:
        export = self._export
        wanted = [*exports.SHARED_COLUMNS, "slo_s", "plan_features", export.cluster, export.size]
        wanted += [name for name in (export.cluster_number, export.cache_hit) if name]
        if self._reads_outcomes:
            wanted += [name for name in (export.latency, export.status, export.error_code) if name]
        for number, cells in self._table.rows(wanted):
            try:
                if cells is None:
                    raise _Unusable("not a query")
                if any(map(str.strip, cells)):
                    yield self._record(dict(zip(wanted, cells, strict=True)))
            except _Unusable as reason:
                skipped[str(reason)] += 1
            except BadValue as problem:
                raise self._table.error(number, str(problem)) from None

    def _check_columns(self) -> None:
        export, path, columns = self._export, self._table.path, self._table.columns
        if exports.KNOWN_COLUMNS.isdisjoint(columns):
            raise InputError(
                f"{path} has no header that AutoSLO knows. Expected {', '.join(COLUMNS)}, or the "
                f"columns of {exports.REDSHIFT.title} or of {exports.SNOWFLAKE.title}."
            )
        needed = [*exports.SHARED_COLUMNS]
        needed += [] if export.default_cluster else [export.cluster]
        needed += [export.latency, export.status] if self._reads_outcomes else []
        if missing := [name for name in needed if name not in columns]:
            raise InputError(
                f"{path} looks like {export.title}, but has no column {' or '.join(missing)}."
            )
        if export.size not in columns and self._options.size is None:
            raise InputError(
                f"{path} has no column {export.size}: give the cluster's size (in Redshift, the "
                "workgroup's RPUs) with `autoslo import --size`."
            )

    def _column(self, name: str) -> Iterator[str]:
        return (cells[0] for _, cells in self._table.rows([name]) if cells)

    def _numbers(self, name: str, expected: str, *, whole: bool) -> Callable[[str], float]:
        column = partial(self._column, name)
        delimiter = self._table.delimiter
        return NumberReader(expected, whole=whole, delimiter=delimiter, column=column).number

    def _parse(self, row: dict[str, str], column: str) -> float:
        try:
            return self._parsers[column](row[column])
        except BadValue as problem:
            raise _bad(row, column, str(problem)) from None

    def _record(self, row: dict[str, str]) -> Record:
        if not (row["start_time"] or row["query_text"]):
            raise _Unusable("not a query")  # A row of totals, or of units.
        status = self._status(row) if self._reads_outcomes else Status.SUCCESS
        if self._is_cache_hit(row):
            raise _Unusable("result cache hit")
        size = self._size(row)
        cluster = self._cluster(row, size)
        latency_s = self._latency_s(row) if self._reads_outcomes else math.nan
        if not (query_id := row["query_id"].strip()):
            raise _bad(row, "query_id", "expected the query's id")
        text = row["query_text"].strip(" ")
        if self._export is exports.REDSHIFT:
            text = text.replace("\\r", "\r").replace("\\n", "\n")
        if "\r" in text:
            text = text.replace("\r\n", "\n").replace("\r", "\n")
        start_s = self._parse(row, "start_time")
        slo_s, features = self._slo_s(row), _features(row)
        return Record(query_id, start_s, cluster, size, latency_s, status, text, slo_s, features)

    def _status(self, row: dict[str, str]) -> Status:
        word = row[self._export.status].strip().lower()
        if word in exports.UNFINISHED:
            raise _Unusable("still running")
        if not word and not _present(row[self._export.latency]):
            return Status.SUCCESS  # No outcome at all: `_latency_s` decides what becomes of it.
        if word not in exports.STATUSES:
            raise _bad(row, self._export.status, "expected success, timeout, canceled or failed")
        code = row.get(self._export.error_code, "").strip().lstrip("0").removesuffix(".0")
        return exports.STATUS_BY_ERROR_CODE.get(code, exports.STATUSES[word])

    def _is_cache_hit(self, row: dict[str, str]) -> bool:
        word = _present(row.get(self._export.cache_hit, "")).lower()
        if word and word not in _TRUE and word not in _FALSE:
            raise _bad(row, self._export.cache_hit, "expected true or false")
        return word in _TRUE

    def _cluster(self, row: dict[str, str], size: int) -> str:
        export = self._export
        name = row[export.cluster].strip()
        if not name and export.default_cluster:
            # Exports of two sizes cannot be of one workgroup at one time.
            return f"{export.default_cluster}-{size}"
        if export is exports.SNOWFLAKE:
            if not _present(name):
                raise _Unusable("no warehouse")
            # Each cluster of a multi-cluster warehouse has its own machines.
            number = _present(row[export.cluster_number]).replace(",", ".").partition(".")[0]
            return name if number in ("", "1") else f"{name}/{number}"
        if not name:
            raise _bad(row, export.cluster, "expected the cluster's name")
        return name

    def _size(self, row: dict[str, str]) -> int:
        column = self._export.size
        text = _present(row[column])
        if self._export is exports.SNOWFLAKE and column in self._table.columns:
            if (known := exports.snowflake_size(text)) is None:
                raise _Unusable("unknown warehouse size" if text else "no warehouse")
            return known
        if not text and self._options.size is not None:
            return self._options.size
        size = self._parse(row, column)
        if not (size.is_integer() and 1 <= size <= MAX_SIZE):
            raise _bad(row, column, f"expected a whole number from 1 to {MAX_SIZE}")
        return int(size)

    def _latency_s(self, row: dict[str, str]) -> float:
        export = self._export
        if not _present(row[export.latency]):
            if self._options.outcomes == "required":
                raise _Unusable("no latency")
            return math.nan
        latency_s = self._parse(row, export.latency) / export.latency_units_per_s
        if latency_s > _MAX_DURATION_S:
            raise _bad(row, export.latency, f"expected {export.latency_unit}, and far fewer")
        return latency_s

    def _slo_s(self, row: dict[str, str]) -> float:
        if not _present(row["slo_s"]):
            return math.nan
        if not 0 < (slo_s := self._parse(row, "slo_s")) <= _MAX_DURATION_S:
            raise _bad(row, "slo_s", "expected seconds, above zero")
        return slo_s


def _features(row: dict[str, str]) -> str:
    if text := _present(row["plan_features"]):
        try:
            QueryFeatures.from_json(text)
        except InputError as error:
            raise BadValue(str(error)) from None
    return text


def _bad(row: dict[str, str], column: str, problem: str) -> BadValue:
    shown = "".join(c if c.isprintable() else " " for c in row[column].strip()[:60])
    return BadValue(
        f'{column} is "{shown}", {problem}.' if shown else f"{column} is empty, {problem}."
    )

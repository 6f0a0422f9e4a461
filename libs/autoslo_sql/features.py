"""What is known of a template's work. Free of literals, and the same for every model."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from autoslo_core.errors import InputError

FORMAT_VERSION = 1

# Features are stored for every template, so their size has a bound.
MAX_NAMES = 64
MAX_NAME_LENGTH = 128

SQL_COUNTS = (
    "tokens",
    "depth",
    "selects",
    "tables",
    "joins",
    "outer_joins",
    "ctes",
    "comparisons",
    "disjunctions",
    "patterns",
    "memberships",
    "aggregates",
    "groupings",
    "rollups",
    "windows",
    "distincts",
    "sorts",
    "limits",
    "set_operations",
    "cases",
    "functions",
    "writes",
)


@dataclass(frozen=True, slots=True)
class SqlFeatures:
    """From the text alone, so every statement has them, even one that is cut off."""

    counts: Mapping[str, int]
    """By the names in `SQL_COUNTS`. A name that is absent counts zero."""
    tables: Mapping[str, int]
    """How often each table is named. Names are in lower case, without their schema."""


@dataclass(frozen=True, slots=True)
class PlanFeatures:
    """From the optimizer's estimates. Costs compare only within one kind of database."""

    cost: float
    rows: float
    width: float
    depth: int
    operator_counts: Mapping[str, int]
    operator_rows: Mapping[str, float]
    """The rows that all nodes of each operator put out."""
    table_rows: Mapping[str, float]
    """The rows that all scans of each table put out. Names are as in `SqlFeatures.tables`."""


@dataclass(frozen=True, slots=True)
class QueryFeatures:
    sql: SqlFeatures
    plan: PlanFeatures | None = None

    def to_json(self) -> str:
        fields = {"version": FORMAT_VERSION, "sql": self.sql, "plan": self.plan}
        return json.dumps(fields, separators=(",", ":"), sort_keys=True, default=_as_dict)

    @staticmethod
    def from_json(text: str | bytes) -> "QueryFeatures":
        try:
            fields = json.loads(text)
            version = fields["version"]
            if version <= FORMAT_VERSION:
                sql, plan = fields["sql"], fields["plan"]
                return QueryFeatures(
                    SqlFeatures(_counts(sql["counts"]), _counts(sql["tables"])),
                    None if plan is None else _plan(plan),
                )
        except (ValueError, KeyError, TypeError, AttributeError, OverflowError, RecursionError):
            raise InputError("These query features are damaged.") from None
        raise InputError(
            f"These query features have format {version}, and this release reads up to "
            f"{FORMAT_VERSION}: upgrade AutoSLO."
        )


def _amount(value: Any) -> float:
    if not 0 <= (amount := float(value)) < math.inf:
        raise ValueError
    return amount


def _counts(named: Any) -> dict[str, int]:
    return {name: int(_amount(count)) for name, count in named.items()}


def _plan(plan: Any) -> PlanFeatures:
    return PlanFeatures(
        cost=_amount(plan["cost"]),
        rows=_amount(plan["rows"]),
        width=_amount(plan["width"]),
        depth=int(_amount(plan["depth"])),
        operator_counts=_counts(plan["operator_counts"]),
        operator_rows={name: _amount(rows) for name, rows in plan["operator_rows"].items()},
        table_rows={name: _amount(rows) for name, rows in plan["table_rows"].items()},
    )


def _as_dict(part: SqlFeatures | PlanFeatures) -> dict[str, object]:
    """Unlike dataclasses.asdict it makes no deep copy, which is slow for the placement path."""
    return {name: getattr(part, name) for name in part.__slots__}

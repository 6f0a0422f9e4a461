"""Turns a template's features into numbers, by the tables and operators of one workload."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from autoslo_core.compiler import Floats
from autoslo_sql.features import SQL_COUNTS, QueryFeatures

# The paper's authors use the 10 commonest operators and the 10 largest tables.
_NAMES_KEPT = 10
_PLAN_TOTALS = 4


@dataclass(frozen=True)
class Vocabulary:
    counts: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()
    operators: tuple[str, ...] = ()
    table_weights: Mapping[str, float] = field(default_factory=dict)
    """How much slower than others of their shape the queries on each table run, as a logarithm.
    Where there are no plans, this stands in for the table's size."""

    @staticmethod
    def of(features: Sequence[QueryFeatures]) -> "Vocabulary":
        named: Counter[str] = Counter()
        operators: Counter[str] = Counter()
        rows: dict[str, float] = {}
        for each in features:
            named.update(each.sql.tables.keys())
            if each.plan is not None:
                operators.update(each.plan.operator_counts.keys())
                for table, count in each.plan.table_rows.items():
                    rows[table] = max(rows.get(table, 0.0), count)
        tables = sorted(named, key=lambda table: (-rows.get(table, 0.0), -named[table], table))
        commonest = sorted(operators, key=lambda operator: (-operators[operator], operator))
        return Vocabulary(SQL_COUNTS, tuple(tables[:_NAMES_KEPT]), tuple(commonest[:_NAMES_KEPT]))

    @property
    def sql_width(self) -> int:
        return len(self.counts) + len(self.tables) + 2

    @property
    def width(self) -> int:
        # A workload that came without plans has nothing to learn from them.
        if not self.operators:
            return self.sql_width
        return self.sql_width + _PLAN_TOTALS + 2 * len(self.operators) + len(self.tables)

    def encode(self, features: QueryFeatures) -> Floats:
        """The SQL's columns and then the plan's. NaN marks what is not known."""
        sql, plan = features.sql, features.plan
        row = np.full(self.width, math.nan, np.float32)
        amounts: list[float] = [sql.counts.get(name, 0) for name in self.counts]
        amounts += [sql.tables.get(table, 0) for table in self.tables]
        row[: len(amounts)] = np.log1p(np.array(amounts, np.float64))
        weights = [self.table_weights[name] for name in sql.tables if name in self.table_weights]
        if weights:
            row[len(amounts) : self.sql_width] = sum(weights) / len(weights), max(weights)
        if plan is not None and self.operators:
            amounts = [plan.cost, plan.rows, plan.width, plan.depth]
            amounts += [plan.operator_counts.get(name, 0) for name in self.operators]
            amounts += [plan.operator_rows.get(name, 0.0) for name in self.operators]
            amounts += [plan.table_rows.get(table, 0.0) for table in self.tables]
            row[self.sql_width :] = np.log1p(np.array(amounts, np.float64))
        return row

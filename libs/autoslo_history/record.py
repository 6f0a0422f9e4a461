"""One row of the history format."""

import math
import re
from dataclasses import dataclass

from autoslo_history.history import Status

COLUMNS = ("query_id", "start_time", "cluster", "size", "latency_s", "status", "query_text")

# Text that a spreadsheet would run as a formula. SQL comments and negative numbers are left alone.
_FORMULA = re.compile(r"'*(?:[=+@]|-(?![-\d]))")


@dataclass(frozen=True, slots=True)
class Record:
    query_id: str
    start_s: float
    cluster: str
    size: int
    latency_s: float
    status: Status
    query_text: str
    slo_s: float = math.nan
    plan_features: str = ""
    """`QueryFeatures` as JSON, where a plan is known: the text alone cannot give it."""


def to_csv_text(text: str) -> str:
    return f"'{text}" if _FORMULA.match(text) else text


def from_csv_text(cell: str) -> str:
    return cell[1:] if _FORMULA.match(cell) and cell[0] == "'" else cell

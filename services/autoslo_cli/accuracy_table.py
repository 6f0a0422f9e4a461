"""How `train` and `predict` show Q-errors."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from autoslo_model.evaluation import Accuracy


def describe_accuracy(rows: Mapping[str, "Accuracy | None"]) -> str:
    lines = [f"{'Q-error':<14}{'p50':>8}{'p90':>8}{'p95':>8}{'under p90_s':>14}"]
    for name, row in rows.items():
        if row is not None:
            covered = "" if row.under_p90 is None else f"{row.under_p90:.0%}"
            lines.append(f"{name:<14}{row.p50:>8.2f}{row.p90:>8.2f}{row.p95:>8.2f}{covered:>14}")
    return "\n".join(line.rstrip() for line in lines)

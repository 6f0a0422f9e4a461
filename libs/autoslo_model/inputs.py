"""The part of Iconq+'s interaction vector that describes one query alone (paper, section 4.2)."""

import math
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from autoslo_core.compiler import Doubles, Floats, compiled

# The template's encoded features follow these, unless the network knows no workload.
QUERY_FEATURES = ("doubt", "crowding", "isolated", "size", "log_size", "inverse_size", "work")


def query_rows(
    isolated_s: npt.ArrayLike,
    evidence: npt.ArrayLike,
    size: npt.ArrayLike,
    crowding: npt.ArrayLike,
    template: Floats,
) -> Floats:
    """A row for each estimate by Stage. `template` has one row for them all, or one each."""
    facts = np.empty((4, np.size(isolated_s)))
    facts[0], facts[1], facts[2], facts[3] = isolated_s, evidence, size, crowding
    rows = np.empty((facts.shape[1], len(QUERY_FEATURES) + template.shape[-1]), np.float32)
    _describe_queries(rows, facts)
    rows[:, len(QUERY_FEATURES) :] = template
    return rows


# A live call has a handful of rows, on which NumPy's cost per operation would be all of the time.
@compiled
def _describe_queries(rows: Floats, facts: Doubles) -> None:
    for i in range(len(rows)):
        isolated_s, evidence, size, crowding = facts[0, i], facts[1, i], facts[2, i], facts[3, i]
        rows[i, 0] = 1 / math.sqrt(evidence + 1)
        rows[i, 1] = crowding
        rows[i, 2] = math.log(isolated_s)
        rows[i, 3] = size
        rows[i, 4] = math.log2(size)
        rows[i, 5] = 1 / size
        rows[i, 6] = math.log1p(isolated_s * size)


@dataclass(frozen=True)
class Scaling:
    """Standardises rows, and keeps them within what training saw.

    So on an unseen size the network acts as on the nearest, and only Stage extrapolates.
    """

    low: Floats
    high: Floats
    mean: Floats
    factor: Floats

    @staticmethod
    def of(rows: Floats) -> "Scaling":
        known = np.ma.masked_invalid(rows.astype(np.float64))
        spread = known.std(axis=0).filled(0)
        # The floor keeps a rare feature from becoming a huge one.
        factor = np.where(spread > 1e-6, 1 / np.maximum(spread, 0.25), 0)
        ends = (known.min(axis=0), known.max(axis=0), known.mean(axis=0))
        return Scaling(*(np.asarray(x, np.float32) for x in (*(e.filled(0) for e in ends), factor)))

    @property
    def template_width(self) -> int:
        return len(self.mean) - len(QUERY_FEATURES)

    def apply(self, rows: Floats) -> Floats:
        """What is not known becomes the mean."""
        if rows.shape[1:] != self.mean.shape:  # Compiled code checks no bounds.
            raise ValueError(f"a row has {rows.shape[1:]} features, not {self.mean.shape}")
        scaled = np.empty(rows.shape, np.float32)
        _scale(scaled, rows, self.low, self.high, self.mean, self.factor)
        return scaled


@compiled
def _scale(out: Floats, rows: Floats, low: Floats, high: Floats, mean: Floats, by: Floats) -> None:
    for i in range(len(rows)):
        for j in range(len(mean)):
            value = rows[i, j]
            out[i, j] = (
                0 if math.isnan(value) else (min(max(value, low[j]), high[j]) - mean[j]) * by[j]
            )

"""The part of Iconq+'s interaction vector that describes one query alone (paper, section 4.2)."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from autoslo_core.compiler import Floats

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
    isolated_s, size = np.asarray(isolated_s), np.asarray(size)
    rows = np.empty((len(isolated_s), len(QUERY_FEATURES) + template.shape[-1]), np.float32)
    rows[:, 0] = 1 / np.sqrt(np.add(evidence, 1))
    rows[:, 1] = crowding
    rows[:, 2] = np.log(isolated_s)
    rows[:, 3] = size
    rows[:, 4] = np.log2(size)
    rows[:, 5] = 1 / size
    rows[:, 6] = np.log1p(isolated_s * size)
    rows[:, len(QUERY_FEATURES) :] = template
    return rows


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
        scaled: Floats = (
            np.minimum(np.maximum(rows, self.low), self.high) - self.mean
        ) * self.factor
        scaled[np.isnan(scaled)] = 0
        return scaled

"""Stage: how long a template takes on a cluster of some size, with no neighbour.

A cache of the templates that training saw stands in front of boosted trees, and a template's live
runs correct either one. With neither, as in the starter model, the runs are all that there is.
"""

import bisect
import itertools
import math
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from autoslo_core.compiler import Floats
from autoslo_model.template import MIN_LATENCY_S, LiveTemplate, Runs
from autoslo_model.vocabulary import Vocabulary

# After a template's own columns the trees read the log of the size, and two measures of load.
LOAD_COLUMNS = 2

MAX_ISOLATED_S = 1e6

# With no clue at all: one second on a cluster of this size.
_REFERENCE_SIZE = 16

# Evidence is counted in isolated runs. Training may have seen thousands, but the data changes.
_MAX_CACHE_EVIDENCE = 6.0
_TREES_EVIDENCE = 0.1
_OTHER_SIZE_WEIGHT = 0.1

# A cold cache or a stall can make one run many times slower than the rest.
_OUTLIER = math.log(2)


class Curve(NamedTuple):
    """What training learnt of one template."""

    evidence: float
    log_s: tuple[float, ...]  # On each of `Stage.sizes`.


class Estimate(NamedTuple):
    isolated_s: float
    evidence: float


@dataclass(frozen=True)
class Stage:
    sizes: tuple[int, ...] = ()  # The sizes that training saw, in rising order.
    speedup: float = 0.85  # Beyond those sizes, latency goes as size ** -speedup.
    crowding: float = 1.0  # Among n neighbours, latency goes as 1 + crowding × n.
    vocabulary: Vocabulary = field(default_factory=Vocabulary)
    cache: Mapping[str, Curve] = field(default_factory=dict)  # By fingerprint.
    trees: Callable[[Floats], Floats] | None = None

    def isolated_s(self, template: LiveTemplate, size: int) -> float:
        return self.estimates(template, self.curve(template), [size])[0].isolated_s

    def curve(self, template: LiveTemplate) -> Curve:
        """The part of an estimate that live runs don't change, and so the part worth caching."""
        if (cached := self.cache.get(template.fingerprint)) is not None:
            return cached
        if self.trees is None:
            return Curve(0.0, ())
        rows = idle_rows(self.vocabulary.encode(template.features)[None], self.sizes)
        return Curve(0.0, tuple(self.trees(rows).tolist()))

    def estimates(
        self, template: LiveTemplate, curve: Curve, sizes: Sequence[int]
    ) -> list[Estimate]:
        runs, borrowed = template.runs, False
        if not runs and not curve.log_s:
            runs, borrowed = template.others, True
        learnt = min(curve.evidence, _MAX_CACHE_EVIDENCE) + _TREES_EVIDENCE * bool(curve.log_s)
        expected = {size: self._log_s(curve, size) for size in {*sizes, *(r.size for r in runs)}}
        surprises, weights, on_sizes = self._surprises(runs, expected)
        estimates = []
        for size in sizes:
            votes = [
                weight if on_size == size else weight * _OTHER_SIZE_WEIGHT
                for weight, on_size in zip(weights, on_sizes, strict=True)
            ]
            live, log_s = sum(votes), expected[size]
            if live > 0:
                log_s += _robust_mean(surprises, votes) * live / (live + learnt)
            isolated_s = max(math.exp(min(log_s, math.log(MAX_ISOLATED_S))), MIN_LATENCY_S)
            estimates.append(Estimate(isolated_s, 0.0 if borrowed else curve.evidence + live))
        return estimates

    def _surprises(self, runs: Runs, expected: Mapping[int, float]) -> list[Sequence[float]]:
        """How far above the curve each run lies, the least first. Then their weights and sizes."""
        rows = [
            (
                math.log(max(latency_s, MIN_LATENCY_S) / (1 + self.crowding * n)) - expected[size],
                1 / (1 + n),
                size,
            )
            for size, latency_s, n in runs
        ]
        return list(zip(*sorted(rows), strict=True)) or [(), (), ()]

    def _log_s(self, curve: Curve, size: int) -> float:
        if not curve.log_s:
            return -self.speedup * math.log(size / _REFERENCE_SIZE)
        above = bisect.bisect_left(self.sizes, size)
        if above in (0, len(self.sizes)):
            nearest = 0 if above == 0 else -1
            return curve.log_s[nearest] - self.speedup * math.log(size / self.sizes[nearest])
        low, high = self.sizes[above - 1 : above + 1]
        share = math.log(size / low) / math.log(high / low)
        return (1 - share) * curve.log_s[above - 1] + share * curve.log_s[above]


def idle_rows(templates: Floats, sizes: Sequence[int]) -> Floats:
    """The trees' input for each encoded template on each size, with the load set to zero."""
    count, width = templates.shape
    rows = np.zeros((count, len(sizes), width + 1 + LOAD_COLUMNS), np.float32)
    rows[:, :, :width] = templates[:, None]
    rows[:, :, width] = np.log(sizes)
    return rows.reshape(-1, rows.shape[-1])


def _robust_mean(values: Sequence[float], weights: Sequence[float]) -> float:
    """The weighted mean of sorted values, once outliers are pulled in towards the median."""
    below = list(itertools.accumulate(weights))
    median = values[bisect.bisect_left(below, below[-1] / 2)]
    low, high = median - _OUTLIER, median + _OUTLIER
    pulled_in = [low if value < low else high if value > high else value for value in values]
    return float(sum(map(operator.mul, pulled_in, weights)) / below[-1])

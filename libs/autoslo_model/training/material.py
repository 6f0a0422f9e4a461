"""A log with Stage's estimates, from which training draws its examples."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from autoslo_core.compiler import Doubles, Floats, Integers
from autoslo_history.history import History
from autoslo_model.holdout import Mask, with_lead_in
from autoslo_model.inputs import Scaling, query_rows
from autoslo_model.overlap import by_cluster, running_at_arrival
from autoslo_model.stage_fit import StageFitter
from autoslo_model.training.examples import Examples, build_examples

# An epoch is made of stretches of one cluster's queries, so its cost is the same on any log. Each
# is followed by some more arrivals, which serve only as later neighbours.
_STRETCH, _FOLLOWING = 300, 200
_MIN_EPOCH, _MAX_EPOCH = 1500, 12_000

# Queries in a larger crowd than this cost the most to train on and resemble each other the most,
# so only some are drawn.
_CROWD = 16


@dataclass(frozen=True)
class Material:
    history: History
    isolated_s: Doubles
    query: Floats  # Scaled.
    scaling: Scaling

    @staticmethod
    def of(
        history: History,
        fitter: StageFitter,
        progress: Callable[[float], None],
        scaling: Scaling | None = None,
    ) -> "Material":
        isolated_s, evidence = fitter.unseen_estimates(progress)
        templates = fitter.encoded[history.template]
        rows = query_rows(isolated_s, evidence, history.size, fitter.crowding, templates)
        scaling = scaling or Scaling.of(rows)
        return Material(history, isolated_s, scaling.apply(rows), scaling)

    def held_out(self, held_out: Mask) -> tuple[Examples, Integers]:
        rows = np.flatnonzero(with_lead_in(self.history, held_out))
        return self._examples(rows, self.history.take(rows)), np.flatnonzero(held_out[rows])

    def draw_epoch(self, allowed: Mask, random: np.random.Generator) -> tuple[Examples, Integers]:
        """Examples, and the rows among them to train on.

        A stretch starts on what looks like an empty cluster, as any log does. Where the cluster
        was in truth never calm, that keeps the model from presuming that it would be fast.
        """
        stretches: list[tuple[Integers, Mask]] = []
        while sum(targets.sum() for _, targets in stretches) < _MIN_EPOCH:
            stretches += self._cut(allowed, random)
        order = random.permutation(len(stretches))
        counts = np.cumsum([stretches[i][1].sum() for i in order])
        kept = [stretches[i] for i in order[counts <= _MAX_EPOCH]]
        rows, targets = (np.concatenate(column) for column in zip(*kept, strict=True))
        stretch = np.repeat(np.arange(len(kept), dtype=np.int32), [len(each[0]) for each in kept])
        history = replace(self.history.take(rows), cluster=stretch)
        targets &= random.random(len(rows)) * running_at_arrival(history) < _CROWD
        return self._examples(rows, history), np.flatnonzero(targets)

    def _cut(self, allowed: Mask, random: np.random.Generator) -> list[tuple[Integers, Mask]]:
        stretches = []
        for rows, _ in by_cluster(self.history):
            for start in range(-int(random.integers(_STRETCH)), len(rows), _STRETCH):
                part = rows[max(start, 0) : start + _STRETCH + _FOLLOWING]
                targets = allowed[part] & (np.arange(len(part)) < _STRETCH + min(start, 0))
                if targets.any():
                    stretches.append((part, targets))
        return stretches

    def _examples(self, rows: Integers, history: History) -> Examples:
        return build_examples(history, self.isolated_s[rows], self.query[rows])

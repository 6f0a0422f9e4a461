"""A log with Stage's estimates, from which training draws its examples."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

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
_MAX_BACKLOG = 1000

# Queries in a larger crowd than this cost the most to train on and resemble each other the most,
# so only some are drawn.
_CROWD = 16

# A size counts as seen calm if this share of its queries found at most so many others running.
_CALM_SHARE, _CALM = 0.02, 2


class _Stretch(NamedTuple):
    earlier: Integers  # The cluster's earlier queries, some of which may still be running.
    rows: Integers
    targets: Mask  # Which of the first rows to train on.


@dataclass(frozen=True)
class Material:
    history: History
    isolated_s: Doubles
    query: Floats  # Scaled.
    scaling: Scaling
    never_calm: frozenset[int]  # Sizes.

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
        is_calm = running_at_arrival(history) <= _CALM
        sizes = np.unique(history.size).tolist()
        never_calm = frozenset(z for z in sizes if is_calm[history.size == z].mean() < _CALM_SHARE)
        return Material(history, isolated_s, scaling.apply(rows), scaling, never_calm)

    def held_out(self, held_out: Mask) -> tuple[Examples, Integers]:
        rows = np.flatnonzero(with_lead_in(self.history, held_out))
        return self._examples(rows, self.history.take(rows)), np.flatnonzero(held_out[rows])

    def draw_epoch(self, allowed: Mask, random: np.random.Generator) -> tuple[Examples, Integers]:
        """Examples, and the rows among them to train on.

        On a size that was never calm, a stretch starts without the queries that were running, as
        a log does. With no example of a calm cluster, the model would presume that it is fast, and
        a simulation that starts empty would never build the backlog that was always there.
        """
        stretches: list[_Stretch] = []
        while sum(each.targets.sum() for each in stretches) < _MIN_EPOCH:
            stretches += self._cut(allowed, random)
        order = random.permutation(len(stretches))
        counts = np.cumsum([stretches[i].targets.sum() for i in order])
        kept = [self._with_neighbours(stretches[i]) for i in order[counts <= _MAX_EPOCH]]
        rows, targets = (np.concatenate(column) for column in zip(*kept, strict=True))
        stretch = np.repeat(np.arange(len(kept), dtype=np.int32), [len(each[0]) for each in kept])
        history = replace(self.history.take(rows), cluster=stretch)
        targets &= random.random(len(rows)) * running_at_arrival(history) < _CROWD
        return self._examples(rows, history), np.flatnonzero(targets)

    def _cut(self, allowed: Mask, random: np.random.Generator) -> list[_Stretch]:
        stretches = []
        for rows, size in by_cluster(self.history):
            for start in range(-int(random.integers(_STRETCH)), len(rows), _STRETCH):
                first, end = max(start, 0), start + _STRETCH
                if (targets := allowed[rows[first:end]]).any():
                    earlier = rows[: 0 if size in self.never_calm else first]
                    stretches.append(_Stretch(earlier, rows[first : end + _FOLLOWING], targets))
        return stretches

    def _with_neighbours(self, stretch: _Stretch) -> tuple[Integers, Mask]:
        earlier, history = stretch.earlier, self.history
        end_s = history.start_s[earlier] + history.latency_s[earlier]
        running = earlier[end_s > history.start_s[stretch.rows[0]]][-_MAX_BACKLOG:]
        padding = (len(running), len(stretch.rows) - len(stretch.targets))
        return np.concatenate([running, stretch.rows]), np.pad(stretch.targets, padding)

    def _examples(self, rows: Integers, history: History) -> Examples:
        return build_examples(history, self.isolated_s[rows], self.query[rows])

"""Fits Stage to a log. This needs no torch.

A busy log has almost no isolated runs, so every run counts. Each is first corrected for its
neighbours by one simple law. The trees get the load as a feature, to learn what that law misses,
and are then asked about a load of zero.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from autoslo_core.compiler import Doubles, Floats, Integers
from autoslo_core.errors import InputError
from autoslo_core.knobs import MAX_SIZES
from autoslo_history.history import History, Status
from autoslo_model.model import Model
from autoslo_model.model_file import pack
from autoslo_model.overlap import latencies_s, mean_neighbours, running_at_arrival
from autoslo_model.stage import MAX_ISOLATED_S, Curve, Stage, idle_rows
from autoslo_model.template import MIN_LATENCY_S
from autoslo_model.trees import trees_to_onnx
from autoslo_model.vocabulary import Vocabulary

MAX_RUNS = 200_000
_MAX_CACHED_TEMPLATES = 20_000
_MAX_WEIGHED_TABLES = 5_000

# How many isolated runs it takes to trust a template's own runs as much as the trees, and its runs
# on one size as much as those on all sizes.
_TEMPLATE_PRIOR, _SIZE_PRIOR = 1.0, 4.0

_FOLDS = 4
_ROUNDS = 200
_OUTLIER = 0.3  # In log space. Beyond it a run's pull on an estimate stops growing.
_TREE_OPTIONS = {
    "objective": "huber",
    "alpha": _OUTLIER,
    "learning_rate": 0.15,
    "num_leaves": 24,
    "min_data_in_leaf": 10,
    "min_data_in_bin": 1,
    "deterministic": True,
    "force_col_wise": True,
    "num_threads": 1,
    "verbose": -1,
}


@dataclass(frozen=True)
class _Runs:
    """Parallel arrays, with a row for each query of the log."""

    template: Integers
    size: Integers  # A position in Stage.sizes: the nearest.
    setting: Floats  # [run, 3]: the log of the size, and the load
    log_s: Doubles  # Corrected for neighbours.
    weight: Doubles


@dataclass(frozen=True)
class _Fit:
    booster: Any
    log_s: Doubles  # [template, size]
    evidence: Doubles  # [template]


class StageFitter:
    """Learns from the `known` rows of a history. The other rows count only as load."""

    def __init__(
        self, history: History, known: Integers, vocabulary: Vocabulary | None = None
    ) -> None:
        # A timeout says that the query takes at least so long, which beats knowing nothing. A
        # failure or a cancellation may come at any moment.
        known = known[np.isin(history.status[known], (Status.SUCCESS, Status.TIMEOUT))]
        if not len(known):
            raise InputError("No query in this log succeeded, so there is no latency to learn.")
        self._known = known = known[-MAX_RUNS:]
        self._history, neighbours = history, mean_neighbours(history)
        self.crowding = crowding = fit_crowding(history.take(known), neighbours[known])
        found, counts = np.unique(history.size[known], return_counts=True)
        sizes = np.sort(found[np.argsort(-counts, kind="stable")[:MAX_SIZES]])
        load = np.log1p([neighbours, running_at_arrival(history)])
        self._runs = _Runs(
            history.template.astype(np.int64),
            np.searchsorted(np.sqrt(sizes[:-1] * sizes[1:].astype(float)), history.size),
            np.column_stack([np.log(history.size), *load]).astype(np.float32),
            np.log(latencies_s(history)) - np.log1p(crowding * neighbours),
            1 / np.sqrt(1 + neighbours),
        )
        self.vocabulary = vocabulary or self._fit_vocabulary()
        self.encoded = _encode(self.vocabulary, history)
        self._stage = Stage(tuple(sizes.tolist()), self._fit_speedup(), crowding, self.vocabulary)

    def fit(self) -> tuple[Stage, bytes]:
        """Stage, and its trees in ONNX."""
        fit = self._fit(self._known)
        cached = np.argsort(-fit.evidence, kind="stable")[:_MAX_CACHED_TEMPLATES]
        cache = {
            self._history.templates[t].fingerprint: Curve(
                round(float(fit.evidence[t]), 4), tuple(fit.log_s[t].round(4).tolist())
            )
            for t in cached[fit.evidence[cached] > 0]
        }
        return replace(self._stage, cache=cache), trees_to_onnx(fit.booster.dump_model())

    def unseen_estimates(self, progress: Callable[[float], None]) -> tuple[Doubles, Doubles]:
        """For every row, an estimate and its evidence, from a Stage that never saw that row.

        Iconq+ trains on these. On estimates that had seen their own answer, it would learn to
        trust Stage more than Stage deserves.
        """
        runs = self._runs
        # Runs that are close in time share their luck, so they stay together.
        fold = np.arange(len(runs.log_s)) // min(50, max(len(self._known) // 20, 1)) % _FOLDS
        log_s, evidence = np.zeros((2, len(fold)))
        for each in range(_FOLDS):
            rows, others = fold == each, self._known[fold[self._known] != each]
            fit = self._fit(others if len(others) else self._known)
            log_s[rows] = fit.log_s[runs.template[rows], runs.size[rows]]
            evidence[rows] = fit.evidence[runs.template[rows]]
            progress((each + 1) / _FOLDS)
        return np.exp(log_s).clip(MIN_LATENCY_S, MAX_ISOLATED_S), evidence

    def _fit(self, rows: Integers) -> _Fit:
        runs, sizes, count = self._runs, self._stage.sizes, len(self.encoded)
        inputs = np.hstack([self.encoded[runs.template[rows]], runs.setting[rows]])
        # A template has no plan when it is first seen.
        inputs[::8, self.vocabulary.sql_width : self.encoded.shape[1]] = math.nan
        booster = _boost(inputs, runs.log_s[rows], runs.weight[rows], _ROUNDS)
        residual = runs.log_s[rows] - booster.predict(inputs, num_threads=1)

        template, weight = runs.template[rows], runs.weight[rows]
        own = _shrunk_means(template, residual, weight, count, _TEMPLATE_PRIOR)
        cell, cells = template * len(sizes) + runs.size[rows], count * len(sizes)
        on_size = _shrunk_means(cell, residual - own[template], weight, cells, _SIZE_PRIOR)
        idle = booster.predict(idle_rows(self.encoded, sizes), num_threads=1)
        log_s = (idle + on_size).reshape(count, len(sizes)) + own[:, None]
        return _Fit(booster, log_s, np.bincount(template, weight, count).astype(float))

    def _fit_speedup(self) -> float:
        runs, rows = self._runs, self._known
        log_size, log_s = runs.setting[rows, 0].astype(float), runs.log_s[rows]
        spread = _less_group_means(runs.template[rows], log_size, np.ones(len(rows)))
        # Least squares within each template, drawn towards the default if sizes hardly vary.
        slope = float((spread @ log_s - Stage().speedup) / (spread @ spread + 1))
        # On a size that nobody has measured, more machines are presumed to help somewhat.
        return min(max(-slope, 0.3), 1.0)

    def _fit_vocabulary(self) -> Vocabulary:
        runs, rows, templates = self._runs, self._known, self._history.templates
        seen = np.unique(runs.template[rows])
        vocabulary = Vocabulary.of([templates[t].features for t in seen])
        shapes = _encode(Vocabulary(vocabulary.counts), self._history)
        inputs = np.hstack([shapes[runs.template[rows]], runs.setting[rows]])
        booster = _boost(inputs, runs.log_s[rows], runs.weight[rows], _ROUNDS // 3)
        residual = runs.log_s[rows] - booster.predict(inputs, num_threads=1)
        evidence = np.bincount(runs.template[rows], runs.weight[rows])
        excess = np.bincount(runs.template[rows], runs.weight[rows] * residual)
        totals: dict[str, Doubles] = {}
        for t in seen:
            for table in templates[t].features.sql.tables:
                totals[table] = totals.get(table, 0.0) + np.array([excess[t], evidence[t]])
        kept = sorted(totals, key=lambda table: (-totals[table][1], table))[:_MAX_WEIGHED_TABLES]
        weights = {
            t: round(float(totals[t][0] / (totals[t][1] + _TEMPLATE_PRIOR)), 4) for t in kept
        }
        return replace(vocabulary, table_weights=weights)


def fit_starter(history: History) -> Model:
    """The starter network, with Stage fitted to this log's latencies."""
    if not history.has_latencies:
        raise InputError("This log has no latencies to fit Stage to: pass --model.")
    stage, trees = StageFitter(history, np.arange(len(history))).fit()
    return Model(pack(replace(Model.starter().parts, stage=stage, trees=trees)))


def fit_crowding(history: History, neighbours: Doubles) -> float:
    """How much of a query's isolated latency each neighbour adds: 1 if they share equally.

    It is the value that leaves the runs of each template on each size closest together.
    """
    _, cell = np.unique(history.template.astype(np.int64) << 32 | history.size, return_inverse=True)
    log_s, weight = np.log(latencies_s(history)), 1 / np.sqrt(1 + neighbours)

    def misfit(crowding: float) -> float:
        errors = _less_group_means(cell, log_s - np.log1p(crowding * neighbours), weight)
        # The last term decides for a log whose load hardly varies.
        return float(weight @ errors**2 + 0.3 * (1 - crowding) ** 2)

    return min((share / 50 for share in range(51)), key=misfit)


def _less_group_means(group: Integers, values: Doubles, weight: Doubles) -> Doubles:
    means: Doubles = np.bincount(group, weight * values) / np.bincount(group, weight).clip(1e-12)
    return values - means[group]


def _shrunk_means(
    group: Integers, values: Doubles, weight: Doubles, count: int, prior: float
) -> Doubles:
    """Each group's mean, drawn towards zero, with outliers weighed down."""
    means, robust = np.zeros(count), weight
    for _ in range(4):
        means = np.bincount(group, robust * values, count) / (
            np.bincount(group, robust, count) + prior
        )
        robust = weight / np.maximum(np.abs(values - means[group]) / _OUTLIER, 1)
    return means


def _encode(vocabulary: Vocabulary, history: History) -> Floats:
    return np.array([vocabulary.encode(template.features) for template in history.templates])


def _boost(inputs: Floats, log_s: Doubles, weight: Doubles, rounds: int) -> Any:
    import lightgbm  # Slow to import, and most processes that load this module never fit.

    data = lightgbm.Dataset(inputs, log_s, weight=weight / weight.mean())
    return lightgbm.train(_TREE_OPTIONS, data, rounds)

"""Checks a request and turns it into the model's inputs, and the predictions into a response."""

import functools
import math

import numpy as np

from autoslo.v1 import predictor_pb2
from autoslo_core.errors import InputError
from autoslo_core.fleet import MAX_TRACKED, Fleet, empty_fleet
from autoslo_core.knobs import MAX_CLUSTERS
from autoslo_core.predictions import Predictions
from autoslo_model.states import STATE_WIDTH
from autoslo_model.template import MAX_RUNS, LiveTemplate, Run, Runs
from autoslo_sql.features import QueryFeatures

_MAX_FINGERPRINT_LENGTH = 128
_MAX_FEATURES_LENGTH = 1 << 16
_MAX_SECONDS = 1e12

_parse_features = functools.lru_cache(1024)(QueryFeatures.from_json)


def read_template(message: predictor_pb2.QueryTemplate) -> LiveTemplate:
    fingerprint, features = message.fingerprint, message.features_json
    if len(fingerprint) > _MAX_FINGERPRINT_LENGTH or len(features) > _MAX_FEATURES_LENGTH:
        raise InputError("The template's fingerprint or features are too long.")
    runs, others = _read_runs(message.runs), _read_runs(message.other_runs)
    return LiveTemplate(fingerprint, _parse_features(features), runs, others)


def _read_runs(message: predictor_pb2.TemplateRuns) -> Runs:
    sizes, latencies_s, neighbours = message.size[:], message.latency_s[:], message.neighbours[:]
    if not len(sizes) == len(latencies_s) == len(neighbours) <= MAX_RUNS:
        raise InputError(f"A template has at most {MAX_RUNS} runs, in lists of one length.")
    if 0 in sizes or not _are_within(latencies_s + neighbours, 0, math.inf):
        raise InputError("A run needs a size, and a latency and neighbours of zero or more.")
    return tuple(map(Run, sizes, latencies_s, neighbours))


def _are_within(numbers: list[float], low: float, high: float) -> bool:
    """A NaN can slip past min and max, but not past a sum."""
    return not numbers or (
        low <= min(numbers) <= max(numbers) < high and math.isfinite(sum(numbers))
    )


def read_fleet(request: predictor_pb2.PredictRequest) -> Fleet:
    loads = request.clusters[: MAX_CLUSTERS + 1]
    counts = [len(load.arrival_s) for load in loads]
    most = max(counts, default=0)
    if len(loads) > MAX_CLUSTERS or most > MAX_TRACKED:
        raise InputError(f"The limit is {MAX_CLUSTERS} clusters of {MAX_TRACKED} listed queries.")
    arrival_s: list[float] = []
    isolated_s: list[float] = []
    states = []
    for load, count in zip(loads, counts, strict=True):
        if not load.size or len(load.isolated_s) != count:
            raise InputError("A cluster needs a size, and an isolated_s for each arrival_s.")
        if not 0 <= load.backlog_work_s < _MAX_SECONDS:
            raise InputError("backlog_work_s must be zero or more.")
        arrival_s += load.arrival_s[:]
        isolated_s += load.isolated_s[:]
        # States of another length are from another release, and so are rebuilt like any others.
        packed, length = load.states, count * STATE_WIDTH * 4
        states.append(packed if len(packed) == length else bytes(length))
    if not _are_within([request.now_s, *arrival_s], -_MAX_SECONDS, _MAX_SECONDS):
        raise InputError("now_s and arrival_s must be times in seconds.")
    if not _are_within(isolated_s, 1 / _MAX_SECONDS, _MAX_SECONDS):
        raise InputError("isolated_s must be a positive number of seconds.")

    fleet = empty_fleet(len(loads), STATE_WIDTH, most)
    clusters, running = fleet.clusters, fleet.running
    clusters["ready_at_s"], clusters["tracked"] = -math.inf, counts
    for name in ("size", "backlog", "backlog_work_s"):
        clusters[name] = [getattr(load, name) for load in loads]
    is_used = np.arange(most + 1) < clusters["tracked"][:, None]
    running["arrival_s"][is_used], running["isolated_s"][is_used] = arrival_s, isolated_s
    fleet.states[is_used] = np.frombuffer(b"".join(states), "<f4").reshape(-1, STATE_WIDTH)
    if not np.isfinite(fleet.states).all():
        fleet.states[~np.isfinite(fleet.states).all(axis=2)] = 0
    return fleet


def write_response(
    version: str, fleet: Fleet, predictions: Predictions
) -> predictor_pb2.PredictResponse:
    response = predictor_pb2.PredictResponse(model_version=version)
    for c, tracked in enumerate(fleet.clusters["tracked"].tolist()):
        response.clusters.add(
            isolated_s=predictions.isolated_s[c],
            heads=predictions.heads[c, : tracked + 1].ravel().tolist(),
            states=predictions.states[c, : tracked + 1].tobytes(),
        )
    return response

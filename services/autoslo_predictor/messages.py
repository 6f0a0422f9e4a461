"""Checks a request and turns it into the model's inputs, and the predictions into a response."""

import functools
import math
from collections.abc import Sequence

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


def _read_runs(messages: Sequence[predictor_pb2.TemplateRun]) -> Runs:
    if len(messages) > MAX_RUNS:
        raise InputError(f"A template has at most {MAX_RUNS} runs.")
    runs = tuple(Run(run.size, run.latency_s, run.neighbours) for run in messages)
    if not all(run.is_valid for run in runs):
        raise InputError("A run needs a size, and a latency and neighbours of zero or more.")
    return runs


def read_fleet(request: predictor_pb2.PredictRequest) -> Fleet:
    loads = request.clusters
    most = max((len(load.arrival_s) for load in loads), default=0)
    if len(loads) > MAX_CLUSTERS or most > MAX_TRACKED:
        raise InputError(f"The limit is {MAX_CLUSTERS} clusters of {MAX_TRACKED} listed queries.")
    fleet = empty_fleet(len(loads), STATE_WIDTH, most)
    arrival_s, isolated_s = fleet.running["arrival_s"], fleet.running["isolated_s"]
    isolated_s[:] = 1
    for c, load in enumerate(loads):
        count, states = len(load.arrival_s), load.states
        if not load.size or len(load.isolated_s) != count:
            raise InputError("A cluster needs a size, and an isolated_s for each arrival_s.")
        if not 0 <= load.backlog_work_s < _MAX_SECONDS:
            raise InputError("backlog_work_s must be zero or more.")
        arrival_s[c, :count], isolated_s[c, :count] = load.arrival_s[:], load.isolated_s[:]
        # States of another length are from another release, and so are rebuilt like any others.
        if len(states) == fleet.states[c, :count].nbytes:
            fleet.states[c, :count] = np.frombuffer(states, "<f4").reshape(count, STATE_WIDTH)
    if not (abs(request.now_s) < _MAX_SECONDS and (abs(arrival_s) < _MAX_SECONDS).all()):
        raise InputError("now_s and arrival_s must be times in seconds.")
    if not ((isolated_s > 1 / _MAX_SECONDS) & (isolated_s < _MAX_SECONDS)).all():
        raise InputError("isolated_s must be a positive number of seconds.")
    if not np.isfinite(fleet.states).all():
        fleet.states[~np.isfinite(fleet.states).all(axis=2)] = 0
    clusters = fleet.clusters
    clusters["ready_at_s"] = -math.inf
    clusters["tracked"] = [len(load.arrival_s) for load in loads]
    for name in ("size", "backlog", "backlog_work_s"):
        clusters[name] = [getattr(load, name) for load in loads]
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

"""The nightly retraining: a new model replaces the current one only if it predicts better."""

import importlib.util
import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from autoslo_core.errors import InputError
from autoslo_history.history import History
from autoslo_model.evaluation import accuracy, predict_at_arrival, succeeded
from autoslo_model.holdout import Mask, hold_out, with_lead_in
from autoslo_model.model import Model
from autoslo_model.overlap import mean_neighbours
from autoslo_model.template import LiveTemplate, Run, Runs, add_run
from autoslo_runtime.settings import Settings
from autoslo_store.connection import Store, StoreUnavailableError
from autoslo_store.models import STARTER, current_version, load_model, push_model
from autoslo_store.training_log import read_training_log

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Retraining:
    promoted: bool
    reason: str
    version: str | None = None  # Of the new model, if it was promoted.


def retrain(
    store: Store,
    settings: Settings,
    progress: Callable[[str, float], None] = lambda step, done: None,
) -> Retraining:
    """Trains on the training log but for its latest queries, and compares both models on those."""
    if not settings.training.enabled:
        return Retraining(False, "training.enabled is off.")
    if importlib.util.find_spec("torch") is None:
        return Retraining(False, "PyTorch is not installed: it comes with the [train] extra.")
    progress("Reading the training log", 0.0)
    history, version = read_training_log(store), current_version(store) or STARTER
    try:
        held_out = hold_out(history)
        earlier = history.take(~held_out)
        hold_out(earlier)
    except InputError:
        return Retraining(
            False, f"The training log has too few successes in {len(history)} queries."
        )

    from autoslo_model.training.train import train

    candidate = train(earlier, progress=progress).model
    live = _as_routers_knew_them(history, ~held_out)
    new, old = (_q_error(m, history, held_out, live) for m in (candidate, _served(store, version)))
    comparison = (
        f"on the latest {held_out.sum()} queries its typical Q-error is {new:.3f}, "
        f"against {old:.3f} for model {version}"
    )
    if not new < old * (1 - settings.training.min_improvement):
        return Retraining(False, f"The new model was not promoted: {comparison}.")
    progress("Promoting the new model", 1.0)
    if not push_model(store, candidate, f"Retrained: {comparison}.", replacing=version):
        return Retraining(False, "The model in force was changed during training, and it stays.")
    return Retraining(True, f"Promoted model {candidate.version}: {comparison}.", candidate.version)


def _served(store: Store, version: str) -> Model:
    try:
        return load_model(store, version)
    except StoreUnavailableError:
        raise
    except InputError as error:
        log.warning("Comparing with the starter model, as a new predictor would serve. %s", error)
        return Model.starter()


def _as_routers_knew_them(history: History, earlier: Mask) -> list[LiveTemplate]:
    """In production a model has each template's latest runs. The starter has nothing else."""
    rows = np.flatnonzero(earlier & succeeded(history))
    columns = (history.template, history.size, history.latency_s, mean_neighbours(history))
    runs: list[Runs] = [()] * len(history.templates)
    others: Runs = ()
    for template, *run in zip(*(column[rows].tolist() for column in columns), strict=True):
        runs[template], others = add_run(runs[template], Run(*run)), add_run(others, Run(*run))
    return [
        LiveTemplate(template.fingerprint, template.features, own, others)
        for template, own in zip(history.templates, runs, strict=True)
    ]


def _q_error(model: Model, history: History, held_out: Mask, live: list[LiveTemplate]) -> float:
    wanted = with_lead_in(history, held_out)
    tail = history.take(wanted)
    result = accuracy(tail, predict_at_arrival(model, tail, live), np.flatnonzero(held_out[wanted]))
    assert result is not None, "hold_out() leaves some successes"
    return result.geometric_mean

"""Which queries of a log to learn from, and which to be judged on."""

import numpy as np
import numpy.typing as npt

from autoslo_core.errors import InputError
from autoslo_history.history import History
from autoslo_model import evaluation
from autoslo_model.overlap import by_cluster

Mask = npt.NDArray[np.bool_]

MIN_QUERIES = 100

_HELD_OUT_SHARE = 0.15
_MAX_HELD_OUT = 5000

# A replay starts on an empty cluster. It gets this many arrivals to fill up before it is scored.
_LEAD_IN = 200


def latest_of_each_size(history: History, share: float) -> Mask:
    """By size, because logs of several sizes often come from different days."""
    latest = np.zeros(len(history), bool)
    for size in np.unique(history.size):
        rows = np.flatnonzero(history.size == size)
        latest[rows[len(rows) - round(len(rows) * share) :]] = True
    return latest


def hold_out(history: History) -> Mask:
    """The latest queries. Raises InputError if there are too few to both learn from and test."""
    succeeded = evaluation.succeeded(history)
    if (count := int(succeeded.sum())) < MIN_QUERIES:
        raise InputError(
            f"Training needs at least {MIN_QUERIES} successful queries, and there are {count}. "
            "Export a longer log, or collect one with `autoslo calibrate`."
        )
    held_out = latest_of_each_size(history, min(_HELD_OUT_SHARE, _MAX_HELD_OUT / len(history)))
    if min((succeeded & held_out).sum(), (succeeded & ~held_out).sum()) < 5:
        raise InputError(
            "Training tests on the latest queries and learns from the rest, and in this log "
            "hardly any of one or the other succeeded. Export another period."
        )
    return held_out


def with_lead_in(history: History, held_out: Mask) -> Mask:
    """The held-out queries, their earlier neighbours, and some more arrivals before them."""
    wanted = np.zeros(len(history), bool)
    for rows, _ in by_cluster(history):
        marks = np.flatnonzero(held_out[rows])
        if len(marks):
            at = np.arange(marks[-1] + 1)
            next_held_out = marks[np.searchsorted(marks, at)]
            end_s = history.start_s[rows[at]] + history.latency_s[rows[at]]
            overlaps = end_s > history.start_s[rows[next_held_out]]
            wanted[rows[at]] = overlaps | (next_held_out - at <= _LEAD_IN)
    return wanted

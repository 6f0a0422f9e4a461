"""A log as training examples: each query with its earlier and its later neighbours."""

from dataclasses import dataclass

import numpy as np
import numpy.typing as npt

from autoslo_core.compiler import Doubles, Floats, Integers
from autoslo_history.history import History, Status
from autoslo_model.overlap import Pairs, describe_pairs, latencies_s

# Bounds the cost of one very long query. To the hazard head it is censored at this neighbour.
MAX_LATER = 160


@dataclass(frozen=True)
class Examples:
    """A prefix is a query with its first few later neighbours: none, then one, and so on."""

    query: Floats  # [query, F], scaled
    pairs: Pairs
    first_prefix: Integers  # [query]
    later_count: Integers  # [query]

    # For each prefix: the row of `pairs.after` that it adds, and the neighbour in that row.
    pair_row: Integers
    neighbour: Integers
    position: Integers  # How many later neighbours it has.
    # Times since the query's arrival, as the log of their ratio to Stage's estimate.
    begins: Floats
    ends: Floats  # At the next arrival, or with the query.
    latency: Floats
    is_last: npt.NDArray[np.bool_]
    succeeded: npt.NDArray[np.bool_]  # If not, `latency` is only a lower bound.


def build_examples(history: History, isolated_s: Doubles, query: Floats) -> Examples:
    pairs, count = describe_pairs(history, isolated_s), len(history)
    arrival = np.repeat(np.arange(count), pairs.length)
    # Sorted by the query that was found, each query's row for itself comes first, as its empty
    # prefix, and its later neighbours follow in order of arrival.
    pair_row = np.argsort(pairs.other, kind="stable")
    owner, neighbour = pairs.other[pair_row], arrival[pair_row]
    prefixes = np.bincount(owner, minlength=count)
    first = np.cumsum(prefixes) - prefixes
    position = np.arange(len(owner)) - first[owner]

    latency_s, is_last = latencies_s(history)[owner], position == prefixes[owner] - 1
    begins_s = history.start_s[neighbour] - history.start_s[owner]
    ends_s = np.where(is_last, latency_s, np.roll(begins_s, -1))
    begins, ends, latency = (
        np.log((seconds / isolated_s[owner]).clip(1e-12)).astype(np.float32)
        for seconds in (begins_s, ends_s, latency_s)
    )
    later_count = np.minimum(prefixes - 1, MAX_LATER)
    succeeded = (history.status == Status.SUCCESS)[owner]
    return Examples(
        *(query, pairs, first, later_count, pair_row, neighbour, position),
        *(begins, ends, latency, is_last, succeeded),
    )

"""Who ran beside whom in a log, as a router would have seen it."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from autoslo_core.compiler import Doubles, Floats, Integers, compiled, inner
from autoslo_core.fleet import MAX_TRACKED, Fleet, copy_floats, empty_fleet
from autoslo_core.interaction import PAIR_FEATURES, describe_arrival
from autoslo_history.history import History
from autoslo_model.template import MIN_LATENCY_S


class Timeline(NamedTuple):
    """One cluster's queries, in order of arrival."""

    start_s: Doubles
    end_s: Doubles
    isolated_s: Doubles


class Pairs(NamedTuple):
    """For each arrival in turn: a row for each query that it found tracked, then one for itself."""

    first: Integers  # [query], its first row
    length: Integers  # [query], how many rows it has
    other: Integers  # [row], the query that was found
    before: Floats  # [row, :], that query as the arrival's neighbour
    after: Floats  # [row, :], the arrival as that query's neighbour


def by_cluster(history: History) -> Iterator[tuple[Integers, int]]:
    """Each cluster's rows, and its commonest size: a warehouse may be resized as it runs."""
    order = np.argsort(history.cluster, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(history.cluster[order])) + 1):
        if len(rows):
            sizes, counts = np.unique(history.size[rows], return_counts=True)
            yield rows, int(sizes[counts.argmax()])


def latencies_s(history: History) -> Doubles:
    return np.maximum(history.latency_s, MIN_LATENCY_S)


def timeline(history: History, rows: Integers, isolated_s: Doubles) -> Timeline:
    start_s = history.start_s[rows]
    return Timeline(start_s, start_s + history.latency_s[rows].clip(MIN_LATENCY_S), isolated_s)


def running_at_arrival(history: History) -> Integers:
    counts = np.zeros(len(history), np.int64)
    end_s = history.start_s + latencies_s(history)
    for rows, _ in by_cluster(history):
        ended = np.searchsorted(np.sort(end_s[rows]), history.start_s[rows], "right")
        counts[rows] = np.arange(len(rows)) - ended
    return counts


def mean_neighbours(history: History) -> Doubles:
    """How many other queries ran beside each query, on average over its run."""
    means, latency_s = np.zeros(len(history)), latencies_s(history)
    for rows, _ in by_cluster(history):
        start_s = history.start_s[rows] - history.start_s[rows[0]]
        times_s = np.concatenate([start_s, start_s + latency_s[rows]])
        order = np.argsort(times_s, kind="stable")
        running = np.cumsum(np.where(order < len(rows), 1, -1))
        area = np.zeros(len(times_s))
        area[order[1:]] = np.cumsum(running[:-1] * np.diff(times_s[order]))
        means[rows] = (area[len(rows) :] - area[: len(rows)]) / latency_s[rows] - 1
    return means.round(3).clip(0)


def describe_pairs(history: History, isolated_s: Doubles) -> Pairs:
    count = np.minimum(running_at_arrival(history), MAX_TRACKED) + 1
    first, total = np.cumsum(count) - count, int(count.sum())
    before, after = np.zeros((2, total, len(PAIR_FEATURES)), np.float32)
    pairs = Pairs(first, count, np.zeros(total, np.int64), before, after)
    for rows, size in by_cluster(history):
        fleet = empty_fleet(1, 0)
        fleet.clusters["size"] = size
        queries = timeline(history, rows, isolated_s[rows])
        running, no_states = np.zeros(len(rows), np.int64), np.zeros((len(rows), 0), np.float32)
        _describe_pairs(queries, rows, fleet, running, no_states, pairs)
    return pairs


@compiled
def _describe_pairs(
    queries: Timeline, rows: Integers, fleet: Fleet, running: Integers, states: Floats, out: Pairs
) -> None:
    count = 0
    for i in range(len(rows)):
        count = meet_arrival(queries, i, running, states, count, fleet)
        cluster, first = fleet.clusters[0], out.first[rows[i]]
        isolated_s, now_s = queries.isolated_s[i], queries.start_s[i]
        describe_arrival(fleet, 0, isolated_s, now_s, out.before[first:], out.after[first:])
        for slot in range(cluster.tracked + 1):
            out.other[first + slot] = rows[running[cluster.backlog + slot]]


@inner
def meet_arrival(
    queries: Timeline, i: int, running: Integers, states: Floats, count: int, fleet: Fleet
) -> int:
    """Lays out a fleet of one cluster as query i finds it.

    `running[:count]` and `states[:count]` are the queries that ran at the last arrival. Those that
    have ended are dropped, i is added, and the new count is returned.
    """
    kept = 0
    for at in range(count):
        if queries.end_s[running[at]] > queries.start_s[i]:
            if kept != at:
                running[kept] = running[at]
                copy_floats(states[kept], states[at])
            kept += 1
    running[kept] = i

    cluster = fleet.clusters[0]
    cluster.tracked = min(kept, MAX_TRACKED)
    cluster.backlog, cluster.backlog_work_s = kept - cluster.tracked, 0.0
    for at in range(cluster.backlog):
        cluster.backlog_work_s += queries.isolated_s[running[at]]
    for slot in range(cluster.tracked):
        at, tracked = cluster.backlog + slot, fleet.running[0, slot]
        tracked.arrival_s = queries.start_s[running[at]]
        tracked.isolated_s = queries.isolated_s[running[at]]
        copy_floats(fleet.states[0, slot], states[at])
    return kept + 1

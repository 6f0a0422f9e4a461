"""A fleet in virtual time: queries are routed as in production, and end when the model says.

The simulator and the size selector both move a world forward with the two steps here.

A query ends when its cumulative hazard reaches a budget. Each new neighbour changes its hazard
curve, and what is left of the budget carries over to the new curve.
"""

from typing import NamedTuple

import numpy as np

from autoslo_core.billing import note_completion
from autoslo_core.compiler import Doubles, Record, Records, inner, record_type
from autoslo_core.distribution import MEDIAN_HAZARD, cumulative_hazard, latency_at_hazard, median_s
from autoslo_core.fleet import COMPLETION, MAX_TRACKED, Fleet, copy_floats, empty_fleet
from autoslo_core.network import SimulationModel, Workspace, new_workspace, predict, state_width
from autoslo_core.predictions import Predictions, empty_predictions
from autoslo_core.routing import NO_CLUSTER, admit, choose_cluster

_BACKLOGGED = record_type(
    end_s=np.float64,
    cluster=np.int64,
    id=np.int64,
    arrival_s=np.float64,
    slo_s=np.float64,
    isolated_s=np.float64,
    predicted_s=np.float64,
)
_COUNTS = record_type(routed=np.int64, backlog=np.int64, completions=np.int64)
_MAX_OVER_MEDIAN = 20.0


class World(NamedTuple):
    fleet: Fleet
    backlog: Records  # The queries no longer tracked: a heap by end_s, from index 1.
    completions: Records  # In the order collected.
    counts: Records  # One record.
    predictions: Predictions
    impacts: Doubles
    work: Workspace


def new_world(model: SimulationModel, cluster_slots: int, max_queries: int) -> World:
    fleet = empty_fleet(cluster_slots, state_width(model))
    return World(
        fleet,
        np.zeros(max_queries + 1, _BACKLOGGED),
        np.zeros(max_queries, COMPLETION),
        np.zeros(1, _COUNTS),
        empty_predictions(fleet),
        np.zeros((cluster_slots, 2)),
        new_workspace(model),
    )


@inner
def submit(
    world: World, model: SimulationModel, query: Record, budget: float, rules: Record
) -> int:
    """Route the query and start it. Returns its cluster's row, or NO_CLUSTER."""
    fleet, counts, now_s = world.fleet, world.counts[0], query.arrival_s
    predict(model, fleet, query, world.work, world.predictions)
    c = choose_cluster(fleet, query, world.predictions, rules, counts.routed, world.impacts)
    if c == NO_CLUSTER:
        return c
    counts.routed += 1

    cluster = fleet.clusters[c]
    for slot in range(cluster.tracked):
        fleet.running[c, slot].final_hazard -= _hazard_so_far(fleet.running[c, slot], now_s)
    fleet.running[c, cluster.tracked].final_hazard = budget
    admit(fleet, c, query, world.predictions, rules)
    for slot in range(cluster.tracked):
        schedule_end(fleet.running[c, slot], fleet.running[c, slot].final_hazard, now_s)
    if cluster.tracked > MAX_TRACKED:
        _stop_tracking_oldest(world, c)
    return c


@inner
def collect_finished(world: World, until_s: float) -> None:
    """The paper's CollectFinishedUntil. What ends is appended to `world.completions`."""
    fleet = world.fleet
    while world.counts[0].backlog and world.backlog[1].end_s <= until_s:
        cluster = fleet.clusters[world.backlog[1].cluster]
        cluster.backlog -= 1
        cluster.backlog_work_s -= world.backlog[1].isolated_s
        if cluster.backlog == 0:
            cluster.backlog_work_s = cluster.backlog_until_s = 0.0
        _complete(world, cluster, world.backlog[1])
        _pop_backlog(world)
    for c in range(len(fleet.clusters)):
        cluster, kept = fleet.clusters[c], 0
        for slot in range(cluster.tracked):
            if fleet.running[c, slot].end_s <= until_s:
                _complete(world, cluster, fleet.running[c, slot])
            else:
                _move(fleet, c, slot, kept)
                kept += 1
        cluster.tracked = kept


@inner
def schedule_end(running: Record, budget: float, now_s: float) -> None:
    """Have the query end once it has met `budget` more hazard, from now, on its present curve."""
    running.final_hazard = _hazard_so_far(running, now_s) + max(budget, 1e-12)
    location, scale = running.hazard_location, running.hazard_scale
    latency_s = latency_at_hazard(location, scale, running.final_hazard)
    if budget > MEDIAN_HAZARD:
        # The model has seen little of its far tail, where one draw in thousands would run for hours
        # and be most of the bill. This cuts such a query short only once it has missed.
        latency_s = min(latency_s, max(2 * running.slo_s, _MAX_OVER_MEDIAN * median_s(location)))
    running.end_s = max(now_s, running.arrival_s + latency_s)


@inner
def _hazard_so_far(running: Record, now_s: float) -> float:
    elapsed_s = now_s - running.arrival_s
    return cumulative_hazard(running.hazard_location, running.hazard_scale, elapsed_s)


@inner
def _complete(world: World, cluster: Record, query: Record) -> None:
    note_completion(cluster, query.end_s)
    done = world.completions[world.counts[0].completions]
    done.id, done.slo_s = query.id, query.slo_s
    done.arrival_s, done.end_s = query.arrival_s, query.end_s
    world.counts[0].completions += 1


@inner
def _move(fleet: Fleet, c: int, source: int, target: int) -> None:
    if source != target:
        fleet.running[c, target] = fleet.running[c, source]
        copy_floats(fleet.states[c, target], fleet.states[c, source])


@inner
def _stop_tracking_oldest(world: World, c: int) -> None:
    cluster, oldest, heap = world.fleet.clusters[c], world.fleet.running[c, 0], world.backlog
    cluster.backlog += 1
    cluster.backlog_work_s += oldest.isolated_s
    cluster.backlog_until_s = max(cluster.backlog_until_s, oldest.arrival_s + oldest.predicted_s)

    world.counts[0].backlog += 1
    at = world.counts[0].backlog
    while at > 1 and heap[at // 2].end_s > oldest.end_s:
        heap[at] = heap[at // 2]
        at //= 2
    entry = heap[at]
    entry.end_s, entry.cluster, entry.id = oldest.end_s, c, oldest.id
    entry.arrival_s, entry.slo_s = oldest.arrival_s, oldest.slo_s
    entry.isolated_s, entry.predicted_s = oldest.isolated_s, oldest.predicted_s

    cluster.tracked -= 1
    for slot in range(cluster.tracked):
        _move(world.fleet, c, slot + 1, slot)


@inner
def _pop_backlog(world: World) -> None:
    heap, last = world.backlog, world.counts[0].backlog
    world.counts[0].backlog -= 1
    at = 1
    while 2 * at < last:
        child = 2 * at
        if child + 1 < last and heap[child + 1].end_s < heap[child].end_s:
            child += 1
        if heap[child].end_s >= heap[last].end_s:
            break
        heap[at] = heap[child]
        at = child
    heap[at] = heap[last]


@inner
def copy_backlog(target: World, source: World) -> None:
    target.counts[0] = source.counts[0]
    for at in range(1, source.counts[0].backlog + 1):
        target.backlog[at] = source.backlog[at]

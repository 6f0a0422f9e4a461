"""Algorithm 1, Route: given predictions, score each cluster and pick the best.

A policy is one scoring function. Line numbers are the paper's; lines 4 and 5 are the predictor's.
"""

import math
from dataclasses import dataclass

import numpy as np

from autoslo_core.billing import added_seconds, note_arrival
from autoslo_core.compiler import Doubles, Record, compiled, inner
from autoslo_core.distribution import median_s, miss_chance
from autoslo_core.fleet import Fleet, can_take, copy_floats
from autoslo_core.knobs import PAPER, RISK, ROUND_ROBIN, Rules
from autoslo_core.predictions import (
    FORECAST_LOCATION,
    FORECAST_SCALE,
    HAZARD_LOCATION,
    HAZARD_SCALE,
    Predictions,
)

NO_CLUSTER = -1


@dataclass(frozen=True)
class Decision:
    cluster: int  # A row of the fleet.
    predicted_s: float
    # [c, 2]: the violations and dollars that each cluster would add. NaN where it can't be used.
    impacts: Doubles


def route(
    fleet: Fleet, query: Record, predictions: Predictions, rules: Rules, turn: int = 0
) -> Decision | None:
    """Where the query should go, or None if no cluster can take it. Changes nothing.

    `turn` counts the caller's placements, for round robin.
    """
    impacts = np.empty((len(fleet.clusters), 2))
    c = choose_cluster(fleet, query, predictions, rules.packed, turn, impacts)
    if c == NO_CLUSTER:
        return None
    location = predictions.heads[c, fleet.clusters[c]["tracked"], FORECAST_LOCATION]
    return Decision(c, median_s(location), impacts)


@compiled
def choose_cluster(
    fleet: Fleet,
    query: Record,
    predictions: Predictions,
    rules: Record,
    turn: int,
    impacts: Doubles,
) -> int:
    """Lines 9 to 15. Among equals the oldest cluster wins, so that the newer ones fall idle."""
    usable = 0
    for cluster in fleet.clusters:
        usable += can_take(cluster, query)

    best, best_ranking, position = NO_CLUSTER, (math.inf, math.inf, 0), 0
    for c in range(len(fleet.clusters)):
        impacts[c, 0] = impacts[c, 1] = math.nan
        if not can_take(fleet.clusters[c], query):
            continue
        if rules.policy == RISK:
            violations = _expected_violations(fleet, c, query, predictions, rules)
            cost = _added_cost(fleet, c, query, predictions, rules)
            score = (rules.violation_price * violations + cost, violations)
        elif rules.policy == PAPER:
            violations = _counted_violations(fleet, c, query, predictions, rules)
            cost = _added_cost(fleet, c, query, predictions, rules)
            score = (violations, cost)
        else:
            violations, cost = _isolated_impact(fleet, c, query, predictions, rules)
            score = (violations, cost)
            if rules.policy == ROUND_ROBIN:
                score = (0.0 if position == turn % usable else 1.0, 0.0)
        impacts[c, 0], impacts[c, 1] = violations, cost
        position += 1
        ranking = (score[0], score[1], fleet.clusters[c].id)
        if best == NO_CLUSTER or ranking < best_ranking:
            best, best_ranking = c, ranking
    return best


@inner
def _guarded_s(running: Record, location: float, now_s: float) -> float:
    """Line 8, the monotonicity guard: a new neighbour never speeds a query up."""
    return float(max(median_s(location), running.predicted_s, now_s - running.arrival_s))


@inner
def _counted_violations(
    fleet: Fleet, c: int, query: Record, predictions: Predictions, rules: Record
) -> float:
    """Lines 2, 11 and 13: how many more queries are predicted to miss."""
    tracked, heads = fleet.clusters[c].tracked, predictions.heads[c]
    added = int(median_s(heads[tracked, FORECAST_LOCATION]) > query.slo_s * rules.slo_factor)
    for slot in range(tracked):
        running = fleet.running[c, slot]
        slo_s = running.slo_s * rules.slo_factor
        after_s = _guarded_s(running, heads[slot, FORECAST_LOCATION], query.arrival_s)
        added += int(after_s > slo_s) - int(running.predicted_s > slo_s)
    return float(added)


@inner
def _expected_violations(
    fleet: Fleet, c: int, query: Record, predictions: Predictions, rules: Record
) -> float:
    """The query's own chance to miss, plus the rise in each running query's chance."""
    tracked, heads = fleet.clusters[c].tracked, predictions.heads[c]
    location, scale = heads[tracked, FORECAST_LOCATION], heads[tracked, FORECAST_SCALE]
    added = miss_chance(float(location), float(scale), 0.0, query.slo_s * rules.slo_factor)
    for slot in range(tracked):
        running = fleet.running[c, slot]
        elapsed_s, slo_s = query.arrival_s - running.arrival_s, running.slo_s * rules.slo_factor
        location, scale = heads[slot, FORECAST_LOCATION], heads[slot, FORECAST_SCALE]
        after = miss_chance(float(location), float(scale), elapsed_s, slo_s)
        before = miss_chance(running.forecast_location, running.forecast_scale, elapsed_s, slo_s)
        added += max(0.0, after - before)
    return added


@inner
def drained_at_s(fleet: Fleet, c: int, now_s: float) -> float:
    """When everything that is running on cluster c is predicted to have ended."""
    cluster = fleet.clusters[c]
    drained_s = max(now_s, cluster.backlog_until_s) if cluster.backlog else now_s
    for slot in range(cluster.tracked):
        running = fleet.running[c, slot]
        drained_s = max(drained_s, running.arrival_s + running.predicted_s)
    return float(drained_s)


@inner
def _added_cost(
    fleet: Fleet, c: int, query: Record, predictions: Predictions, rules: Record
) -> float:
    """Lines 3, 12 and 14: the rise in ClusterCostUntilDrained."""
    cluster, heads, now_s = fleet.clusters[c], predictions.heads[c], query.arrival_s
    before_s = drained_at_s(fleet, c, now_s)
    after_s = max(before_s, now_s + median_s(heads[cluster.tracked, FORECAST_LOCATION]))
    for slot in range(cluster.tracked):
        running = fleet.running[c, slot]
        latency_s = _guarded_s(running, heads[slot, FORECAST_LOCATION], now_s)
        after_s = max(after_s, running.arrival_s + latency_s)
    if rules.policy == RISK:
        # A query can't keep a cluster busy for longer than its own work. The rest of a forecast
        # is the work of later arrivals, which will be charged for it themselves.
        after_s = min(after_s, before_s + predictions.isolated_s[c])
    added_s = added_seconds(cluster, now_s, before_s, after_s, rules.minimum_s)
    return float(rules.price_per_unit_s * cluster.size * added_s)


@inner
def _isolated_impact(
    fleet: Fleet, c: int, query: Record, predictions: Predictions, rules: Record
) -> tuple[float, float]:
    """The paper's "Stage + cost" baseline: as if queries never slowed each other down.

    All that it knows of load is line 8's: a query that is overdue counts against its cluster.
    """
    cluster, isolated_s, now_s = fleet.clusters[c], predictions.isolated_s[c], query.arrival_s
    before_s, violations = now_s, 1.0 if isolated_s > query.slo_s * rules.slo_factor else 0.0
    for slot in range(cluster.tracked):
        running = fleet.running[c, slot]
        violations += now_s - running.arrival_s > running.slo_s * rules.slo_factor
        before_s = max(before_s, running.arrival_s + running.isolated_s)
    after_s = max(before_s, now_s + isolated_s)
    added_s = added_seconds(cluster, now_s, before_s, after_s, rules.minimum_s)
    return violations, rules.price_per_unit_s * cluster.size * added_s


@compiled
def admit(fleet: Fleet, c: int, query: Record, predictions: Predictions, rules: Record) -> None:
    """Line 16: the query joins cluster c, whose predictions and states move on.

    This fills the cluster's spare slot, so rebuild the fleet or free a slot before the next one.
    """
    cluster = fleet.clusters[c]
    note_arrival(cluster, query.arrival_s, rules.minimum_s)
    arrived = fleet.running[c, cluster.tracked]
    arrived.id, arrived.arrival_s, arrived.slo_s = query.id, query.arrival_s, query.slo_s
    arrived.isolated_s, arrived.predicted_s = predictions.isolated_s[c], 0.0
    cluster.tracked += 1
    for slot in range(cluster.tracked):
        running, heads = fleet.running[c, slot], predictions.heads[c, slot]
        running.predicted_s = _guarded_s(running, heads[FORECAST_LOCATION], query.arrival_s)
        running.forecast_location = heads[FORECAST_LOCATION]
        running.forecast_scale = heads[FORECAST_SCALE]
        running.hazard_location = heads[HAZARD_LOCATION]
        running.hazard_scale = heads[HAZARD_SCALE]
        copy_floats(fleet.states[c, slot], predictions.states[c, slot])

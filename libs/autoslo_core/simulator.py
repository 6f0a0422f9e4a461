"""The Workload Simulator: route and autoscale a workload in virtual time.

It runs the routing and scaling code of the live services, so a plan that holds here holds there
as far as the model does.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from autoslo_core.billing import billed_until
from autoslo_core.budget import debt_after, debt_next_day, price_factor
from autoslo_core.compiler import Doubles, Record, Records, compiled, inner, record_type, records
from autoslo_core.distribution import MEDIAN_HAZARD
from autoslo_core.errors import InputError
from autoslo_core.fleet import QUERY, add_cluster, fits
from autoslo_core.knobs import MAX_CLUSTERS, Limits, Rules
from autoslo_core.network import SimulationModel, check_covers
from autoslo_core.replay import MAX_WINDOW_QUERIES
from autoslo_core.routing import NO_CLUSTER
from autoslo_core.size_selector import NO_SPINUP, Selector, new_selector, select_sizes
from autoslo_core.triggers import (
    Trigger,
    hold_off,
    maybe_spinup,
    new_trigger,
    next_teardown,
    teardown_due_s,
)
from autoslo_core.world import World, collect_finished, new_world, submit

RESULT = record_type(
    cluster=np.int64,  # A row of Outcome.clusters.
    latency_s=np.float64,
    predicted_s=np.float64,  # The forecast at arrival,
    forecast_scale=np.float64,  # and its spread.
)

INITIAL, SCHEDULED, TRIGGERED = range(3)
CLUSTER_LIFE = record_type(
    size=np.int64,
    cause=np.int64,  # INITIAL, SCHEDULED or TRIGGERED
    ready_at_s=np.float64,
    removed_at_s=np.float64,  # Infinite if it outlived the workload.
    billed_s=np.float64,
)

_SPINUP = record_type(at_s=np.float64, size=np.int64)
_DAY_S = 86_400


@dataclass(frozen=True, order=True)
class Spinup:
    at_s: float  # When it is requested, on the workload's clock.
    size: int


@dataclass(frozen=True)
class FleetPlan:
    initial_sizes: tuple[int, ...]  # The first is the writer.
    spinups: tuple[Spinup, ...] = ()
    standing: bool = False  # Whether the initial clusters are exempt from teardown.
    start_s: float | None = None  # When they are ready. By default, at the first arrival.


@dataclass(frozen=True)
class Outcome:
    violation_rate: float
    cost: float
    queries: Records  # RESULT, in the workload's order
    clusters: Records  # CLUSTER_LIFE


class _Run(NamedTuple):
    world: World
    trigger: Trigger
    selector: Selector
    results: Records
    lives: Records
    life_count: npt.NDArray[np.int64]


def build_workload(
    arrival_s: npt.ArrayLike,
    template: npt.ArrayLike,
    slo_s: npt.ArrayLike,
    writer_only: npt.ArrayLike = False,
) -> Records:
    """QUERY records from columns, which are in order of arrival."""
    count = np.size(arrival_s)
    columns = {"template": template, "slo_s": slo_s, "writer_only": writer_only}
    return records(QUERY, count, id=np.arange(count), arrival_s=arrival_s, **columns)


def simulate(
    workload: Records,
    model: SimulationModel,
    rules: Rules,
    plan: FleetPlan,
    seed: int | None = None,
) -> Outcome:
    """With a seed, latencies are drawn from the model. Without, each query takes the median."""
    arrivals, count = workload["arrival_s"], len(workload)
    if not 0 < len(plan.initial_sizes) <= MAX_CLUSTERS or min(plan.initial_sizes) <= 0:
        raise InputError(f"A fleet starts with 1 to {MAX_CLUSTERS} clusters of positive size.")
    if not np.isfinite(arrivals).all() or (np.diff(arrivals) < 0).any():
        raise ValueError("A workload's queries must be in order of arrival.")
    spinups = np.array([(each.at_s, each.size) for each in sorted(plan.spinups)], _SPINUP)
    eligible = rules.limits.sizes if rules.autoscale else ()
    check_covers(model, workload, [*plan.initial_sizes, *spinups["size"], *eligible])

    most = rules.limits.max_clusters if rules.autoscale else len(plan.initial_sizes) + len(spinups)
    slots = max(len(plan.initial_sizes), min(most, rules.limits.max_clusters))
    run = _Run(
        new_world(model, slots, count),
        new_trigger(),
        new_selector(model, slots, count) if rules.autoscale else new_selector(model, 0, 0),
        np.zeros(count, RESULT),
        np.zeros(len(plan.initial_sizes) + len(spinups) + 2 * count, CLUSTER_LIFE),
        np.zeros(1, np.int64),
    )
    budgets = np.full(count, MEDIAN_HAZARD)
    if seed is not None:
        budgets = np.random.default_rng(seed).exponential(size=count)
    queries = np.array(workload, QUERY)
    queries["id"] = np.arange(count)
    start_s = min(math.inf if plan.start_s is None else plan.start_s, arrivals[0] if count else 0)
    initial = np.array(plan.initial_sizes, np.int64)
    packed = rules.packed.copy()  # Steering changes its price.
    _run(run, queries, budgets, initial, plan.standing, float(start_s), spinups, model, packed)

    lives = run.lives[: run.life_count[0]].copy()
    missed = run.results["latency_s"] > workload["slo_s"]
    cost = rules.billing.cost(1, float(lives["size"] @ lives["billed_s"].astype(float)))
    return Outcome(float(missed.mean()) if count else 0.0, cost, run.results, lives)


def replay(workload: Records, model: SimulationModel, size: int) -> Records:
    """RESULT records for the workload on one fixed cluster, on the median path."""
    rules = Rules(limits=Limits(sizes=(size,)), autoscale=False)
    return simulate(workload, model, rules, FleetPlan((size,))).queries


@compiled
def _run(
    run: _Run,
    queries: Records,
    budgets: Doubles,
    initial_sizes: npt.NDArray[np.int64],
    standing: bool,
    start_s: float,
    spinups: Records,
    model: SimulationModel,
    rules: Record,
) -> None:
    world, fleet = run.world, run.world.fleet
    for size in initial_sizes:
        fleet.clusters[_spin_up(run, size, np.int64(INITIAL), start_s)].pinned = standing
    fleet.clusters[0].writer = True

    scheduled = oldest_arrival = oldest_completion = completed = 0
    price, debt = rules.violation_price, 0.0
    for i in range(len(queries)):
        query, now_s = queries[i], queries[i].arrival_s
        while scheduled < len(spinups) and spinups[scheduled].at_s <= now_s:
            spinup = spinups[scheduled]
            _advance(run, spinup.at_s, rules)
            if fits(fleet, spinup.size, rules):
                _spin_up(run, spinup.size, np.int64(SCHEDULED), spinup.at_s + rules.spinup_delay_s)
            scheduled += 1
        _advance(run, now_s, rules)
        for done in world.completions[completed : world.counts[0].completions]:
            debt = debt_after(debt, done.end_s - done.arrival_s > done.slo_s, rules.target)
        completed = world.counts[0].completions
        if i and now_s // _DAY_S != queries[i - 1].arrival_s // _DAY_S:
            debt = debt_next_day(debt)
        rules.violation_price = price * price_factor(debt) if rules.is_steered else price

        c = submit(world, model, query, budgets[i], rules)
        placed, result = fleet.running[c, fleet.clusters[c].tracked - 1], run.results[i]
        result.cluster, result.predicted_s = fleet.clusters[c].id, placed.predicted_s
        result.forecast_scale = placed.forecast_scale

        # The observation windows are the tails of the two logs.
        while queries[oldest_arrival].arrival_s < now_s - rules.window_s:
            oldest_arrival += 1
        oldest_completion = max(oldest_completion, completed - MAX_WINDOW_QUERIES)
        while (
            oldest_completion < completed
            and world.completions[oldest_completion].end_s <= now_s - rules.window_s
        ):
            oldest_completion += 1

        completions = world.completions[oldest_completion:completed]
        if maybe_spinup(run.trigger, fleet, completions, rules, now_s):
            arrivals = queries[oldest_arrival : i + 1]
            sizes = select_sizes(run.selector, fleet, arrivals, model, rules, now_s)
            if sizes[0] == NO_SPINUP:
                hold_off(run.trigger, now_s + rules.spinup_delay_s)
            for size in sizes:
                if size != NO_SPINUP:
                    _spin_up(run, size, np.int64(TRIGGERED), now_s + rules.spinup_delay_s)

    collect_finished(world, math.inf)
    for done in world.completions:
        run.results[done.id].latency_s = done.end_s - done.arrival_s
    for cluster in fleet.clusters:
        if cluster.size > 0:
            _close(run, cluster, math.inf)


@inner
def _advance(run: _Run, now_s: float, rules: Record) -> None:
    """Completions and teardowns since the last event. Both change nothing until the next one."""
    collect_finished(run.world, now_s)
    fleet = run.world.fleet
    c = next_teardown(fleet, rules, now_s)
    while c != NO_CLUSTER:
        _close(run, fleet.clusters[c], teardown_due_s(fleet.clusters[c], rules))
        c = next_teardown(fleet, rules, now_s)


@inner
def _spin_up(run: _Run, size: int, cause: np.int64, ready_at_s: float) -> int:
    life = run.lives[run.life_count[0]]
    life.size, life.cause, life.ready_at_s = size, cause, ready_at_s
    run.life_count[0] += 1
    return add_cluster(run.world.fleet, run.life_count[0] - 1, size, ready_at_s)


@inner
def _close(run: _Run, cluster: Record, at_s: float) -> None:
    life = run.lives[cluster.id]
    life.removed_at_s, life.billed_s = at_s, billed_until(cluster, at_s)
    cluster.size = 0

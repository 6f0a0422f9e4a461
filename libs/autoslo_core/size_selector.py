"""Algorithm 3, FindBestSpinupSize: replay the recent past with each size added, and with none.

Copy j of the arrival window is shifted by (j + 1) × w, so the replay starts now. Running queries
take the median path from here on: inside a simulation, the selector must not see the outer draws.
A backlog that is already there stays for the whole replay, as load.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from autoslo_core.billing import billed_until, is_paused
from autoslo_core.compiler import Doubles, Record, Records, compiled, inner
from autoslo_core.distribution import MEDIAN_HAZARD
from autoslo_core.fleet import MAX_TRACKED, QUERY, Fleet, add_cluster, copy_fleet, fits
from autoslo_core.knobs import MAX_SIZES, RISK, Rules
from autoslo_core.network import SimulationModel, check_covers, state_width
from autoslo_core.objective import rank
from autoslo_core.routing import NO_CLUSTER, drained_at_s
from autoslo_core.world import (
    World,
    collect_finished,
    copy_backlog,
    new_world,
    schedule_end,
    submit,
)

MAX_COPIES = 30
# A fuller window is cut to its newest arrivals, and to the time that they span.
MAX_WINDOW_QUERIES = 4096

NO_SPINUP = 0
_NEWEST_ID = 2**62
_MIN_GAIN = 0.02


class Selector(NamedTuple):
    """Room for the replays."""

    snapshot: World
    trial: World
    query: Records  # One record: the replayed arrival.
    outcomes: Doubles  # [action, 2]: violation rate and cost, for no spinup and then each size.


class _Replay(NamedTuple):
    query: Record  # The latest arrival.
    window: Records
    width_s: float
    start_s: float


@dataclass(frozen=True)
class SizeChoice:
    size: int | None
    # The violation rate and cost of each action tried. None is the action of doing nothing.
    outcomes: dict[int | None, tuple[float, float]]

    @property
    def reason(self) -> str:
        if not self.outcomes:
            return "no recent query to replay, or no size fits the caps"
        rate, cost = self.outcomes[None]
        as_is = f"{rate:.0%} missed at ${cost:.3g}"
        if self.size is None:
            return f"replay gives {as_is}, and no size does better"
        rate, cost = self.outcomes[self.size]
        return f"replay gives {rate:.0%} missed at ${cost:.3g} with it, {as_is} without"


def new_selector(model: SimulationModel, cluster_slots: int, window_queries: int) -> Selector:
    replayed = MAX_COPIES * min(window_queries, MAX_WINDOW_QUERIES)
    room = (cluster_slots + 1, replayed + cluster_slots * MAX_TRACKED)
    return Selector(
        new_world(model, *room),
        new_world(model, *room),
        np.zeros(1, QUERY),
        np.zeros((MAX_SIZES + 1, 2)),
    )


def find_best_spinup_size(
    fleet: Fleet, window: Records, model: SimulationModel, rules: Rules, now_s: float
) -> SizeChoice:
    """`window` is the arrival window, as QUERY records in order of arrival."""
    sizes = sorted(set(rules.limits.sizes))
    check_covers(model, window, [*sizes, *fleet.clusters["size"]])
    if fleet.states.shape[2] != state_width(model):
        raise ValueError("The fleet's states are not this model's.")
    selector = new_selector(model, len(fleet.clusters), len(window))
    size = select_size(selector, fleet, np.array(window), model, rules.packed, float(now_s))
    tried = zip([None, *sizes], selector.outcomes.tolist(), strict=False)
    return SizeChoice(size or None, {s: (v, k) for s, (v, k) in tried if not np.isnan(v)})


@compiled
def select_size(
    selector: Selector,
    fleet: Fleet,
    window: Records,
    model: SimulationModel,
    rules: Record,
    now_s: float,
) -> int:
    """The size to spin up, or NO_SPINUP."""
    selector.outcomes[:] = np.nan
    start, width_s = _trim(window, rules.window_s, now_s)
    window = window[start:]
    if len(window) == 0 or rules.size_count == 0 or not fits(fleet, rules.sizes[0], rules):
        return NO_SPINUP
    snapshot, trial = selector.snapshot, selector.trial
    replay = _Replay(selector.query[0], window, width_s, now_s)

    # Lines 1 to 11: the time until the cluster is up is the same whatever its size. It may use
    # half of the copies at most, so that some are left to judge by.
    available_s = now_s + min(rules.spinup_delay_s, MAX_COPIES / 2 * width_s)
    _start_from(snapshot, fleet, now_s)
    first = 0
    while first < MAX_COPIES * len(window) and _next_arrival(replay, first) < available_s:
        collect_finished(snapshot, replay.query.arrival_s)
        submit(snapshot, model, replay.query, MEDIAN_HAZARD, rules)
        first += 1

    best, best_rank = NO_SPINUP, (np.inf, np.inf)
    for action in range(rules.size_count + 1):  # Lines 12 to 29
        size = rules.sizes[action - 1] if action else NO_SPINUP
        if action and not fits(fleet, size, rules):
            break
        copy_fleet(trial.fleet, snapshot.fleet)
        copy_backlog(trial, snapshot)
        if action:
            add_cluster(trial.fleet, _NEWEST_ID, size, available_s)
        if rules.policy == RISK:
            rate, cost, this_rank = _judge_by_price(trial, replay, first, size, model, rules)
        else:
            rate, cost = _judge(trial, replay, first, available_s, model, rules)
            this_rank = rank(rate, cost, rules.target)
        selector.outcomes[action, 0], selector.outcomes[action, 1] = rate, cost

        # Lines 30 to 35: a size must beat doing nothing, and the largest of equals wins.
        if this_rank < best_rank or (this_rank == best_rank and best != NO_SPINUP):
            best, best_rank = size, this_rank
    return best


@inner
def _judge(
    world: World, replay: _Replay, i: int, available_s: float, model: SimulationModel, rules: Record
) -> tuple[float, float]:
    """Lines 17 to 29: the violation rate and cost, from the i-th arrival to μ completions."""
    observed = violations = 0
    while observed < rules.min_completions and i < MAX_COPIES * len(replay.window):
        world.counts[0].completions = 0
        collect_finished(world, _next_arrival(replay, i))
        for done in world.completions[: world.counts[0].completions]:
            if done.arrival_s >= available_s:
                observed += 1
                violations += done.end_s - done.arrival_s > done.slo_s * rules.slo_factor
        submit(world, model, replay.query, MEDIAN_HAZARD, rules)
        i += 1

    observed += world.counts[0].backlog  # What still runs counts by its prediction.
    for query in world.backlog[1 : world.counts[0].backlog + 1]:
        violations += query.predicted_s > query.slo_s * rules.slo_factor
    for c in range(len(world.fleet.clusters)):
        observed += world.fleet.clusters[c].tracked
        for running in world.fleet.running[c, : world.fleet.clusters[c].tracked]:
            violations += running.predicted_s > running.slo_s * rules.slo_factor
    return violations / max(observed, 1), _cost(world.fleet, rules, replay.query.arrival_s)


@inner
def _judge_by_price(
    world: World, replay: _Replay, first: int, size: int, model: SimulationModel, rules: Record
) -> tuple[float, float, tuple[float, float]]:
    """The `risk` policy's lines 17 to 29: the router's own sum of expected violations and cost.

    Every size meets the same arrivals, so their costs compare: a whole window, but from μ to 2μ
    of them. Chances show the misses that a replay on the median path has none of.
    """
    count = min(max(len(replay.window), rules.min_completions), 2 * rules.min_completions)
    last, violations = min(first + count, MAX_COPIES * len(replay.window)), 0.0
    for i in range(first, last):
        collect_finished(world, _next_arrival(replay, i))
        c = submit(world, model, replay.query, MEDIAN_HAZARD, rules)
        violations += 1.0 if c == NO_CLUSTER else world.impacts[c, 0]
    cost = _cost(world.fleet, rules, replay.query.arrival_s)
    total = rules.violation_price * violations + cost
    if size != NO_SPINUP:
        # A spinup bills a minimum window, and starts cold. A gain within the noise is no reason.
        total = total * (1 + _MIN_GAIN) + rules.price_per_unit_s * size * rules.minimum_s
    return min(1.0, violations / max(1, last - first)), cost, (0.0, total)


@inner
def _trim(window: Records, width_s: float, now_s: float) -> tuple[int, float]:
    start = max(0, len(window) - MAX_WINDOW_QUERIES)
    if start:
        width_s = min(width_s, now_s - window[start - 1].arrival_s)
    while start < len(window) and window[start].arrival_s < now_s - width_s:
        start += 1
    return start, width_s


@inner
def _start_from(world: World, fleet: Fleet, now_s: float) -> None:
    copy_fleet(world.fleet, fleet)
    counts = world.counts[0]
    counts.routed = counts.backlog = counts.completions = 0
    for c in range(len(fleet.clusters)):
        cluster = world.fleet.clusters[c]
        # What was billed before now is the same for every action: count from here.
        cluster.billed_s = 0.0
        if is_paused(cluster, now_s):
            cluster.timer_start_s = cluster.timer_until_s
        else:
            cluster.timer_start_s = max(cluster.timer_start_s, now_s)
        for slot in range(cluster.tracked):
            schedule_end(world.fleet.running[c, slot], MEDIAN_HAZARD, now_s)


@inner
def _next_arrival(replay: _Replay, i: int) -> float:
    """Lines 3 and 4: make `replay.query` the i-th arrival, and return its time."""
    query, original = replay.query, replay.window[i % len(replay.window)]
    query.id, query.slo_s = original.id, original.slo_s
    query.template, query.writer_only = original.template, original.writer_only
    shift_s = (i // len(replay.window) + 1) * replay.width_s
    query.arrival_s = max(replay.start_s, original.arrival_s + shift_s)
    return float(query.arrival_s)


@inner
def _cost(fleet: Fleet, rules: Record, now_s: float) -> float:
    """The sum of ClusterCostUntilDrained."""
    cost = 0.0
    for c in range(len(fleet.clusters)):
        billed_s = billed_until(fleet.clusters[c], drained_at_s(fleet, c, now_s))
        cost += rules.price_per_unit_s * fleet.clusters[c].size * billed_s
    return cost

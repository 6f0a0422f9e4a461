"""When to scale: the teardown trigger (paper, section 6.2.1) and algorithm 2, MaybeSpinup."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from autoslo_core.compiler import Integers, Record, Records, compiled, inner, record_type, records
from autoslo_core.distribution import miss_chance
from autoslo_core.fleet import Fleet, is_empty, is_ready
from autoslo_core.knobs import MAX_CLUSTERS, RISK, Rules
from autoslo_core.routing import NO_CLUSTER

_TRIGGER_STATE = record_type(
    change_s=np.float64,  # t_change
    in_flight=np.bool_,  # f
    observed=np.int64,  # |R| + |D| at the last look
    violations=np.float64,
    # For `risk`: when it last fired, on how many clusters, and how often since one was added.
    fired_s=np.float64,
    clusters=np.int64,
    in_vain=np.int64,
)

_EARLY_MISSES = 2.0
_MAX_BACKOFFS = 3


class Trigger(NamedTuple):
    """What algorithm 2 remembers between calls."""

    known: Integers  # K: the ids of the ready clusters, padded with -1
    state: Records  # One record.


@dataclass(frozen=True)
class Teardown:
    cluster: int  # A row of the fleet.
    reason: str


def new_trigger() -> Trigger:
    state = records(_TRIGGER_STATE, 1, change_s=-math.inf, fired_s=-math.inf)
    return Trigger(np.full(MAX_CLUSTERS, -1), state)


def spinup_reason(trigger: Trigger) -> str:
    """Why `maybe_spinup` last fired."""
    state = trigger.state[0]
    return f"{state['violations']:.0f} of {state['observed']} recent queries missed or will miss"


@compiled
def maybe_spinup(
    trigger: Trigger, fleet: Fleet, completions: Records, rules: Record, now_s: float
) -> bool:
    """Algorithm 2: whether to run the size selector. `completions` is the completion window."""
    state = trigger.state[0]
    if _note_fleet(trigger.known, fleet, now_s):  # Lines 1 to 4
        state.change_s = max(state.change_s, now_s)
        state.in_flight = False
    if state.in_flight or not rules.autoscale:
        return False

    observed, violations = 0, 0.0
    for c in range(len(fleet.clusters)):  # Line 5
        for slot in range(fleet.clusters[c].tracked):
            if fleet.running[c, slot].arrival_s >= state.change_s:
                observed += 1
                violations += _will_miss(fleet.running[c, slot], rules, now_s)
    for done in completions:  # Line 6
        if done.arrival_s >= state.change_s and done.end_s > now_s - rules.window_s:
            observed += 1
            violations += done.failed or done.end_s - done.arrival_s > done.slo_s * rules.slo_factor
    state.observed, state.violations = observed, violations
    if rules.policy == RISK:
        return _fires_early(state, fleet, rules, now_s)

    enough = observed >= max(1, rules.min_observations)  # Lines 7 to 11
    state.in_flight = enough and violations / observed > rules.trigger_rate
    return bool(state.in_flight)


@inner
def _will_miss(running: Record, rules: Record, now_s: float) -> float:
    elapsed_s, slo_s = now_s - running.arrival_s, running.slo_s * rules.slo_factor
    if rules.policy == RISK:
        return miss_chance(running.forecast_location, running.forecast_scale, elapsed_s, slo_s)
    return 1.0 if max(running.predicted_s, elapsed_s) > slo_s else 0.0


@inner
def _fires_early(state: Record, fleet: Fleet, rules: Record, now_s: float) -> bool:
    """The `risk` policy's lines 7 to 11. It waits neither for θ queries to suffer, nor for a
    cluster that is on its way: the selector counts that one in, and may ask for another.

    While firing adds no cluster, each time needs twice the pause and twice the evidence.
    """
    clusters = 0
    for cluster in fleet.clusters:
        clusters += cluster.size > 0
    since_s = now_s - state.fired_s
    if clusters > state.clusters or since_s > 2 * rules.window_s:
        state.in_vain = 0
    patience = 2 ** min(state.in_vain, _MAX_BACKOFFS)

    excess = state.violations - max(rules.trigger_rate, rules.target) * state.observed
    is_sharp = excess >= _EARLY_MISSES * patience and since_s >= rules.window_s / 10 * patience
    is_lasting = excess > 0 and state.observed >= rules.min_observations
    if not (is_sharp or (is_lasting and since_s >= rules.window_s)):
        return False
    state.fired_s, state.clusters, state.change_s = now_s, clusters, max(state.change_s, now_s)
    state.in_vain += 1
    return True


@inner
def hold_off(trigger: Trigger, until_s: float) -> None:
    """No cluster is coming: the selector chose none (algorithm 3, lines 32 and 33), or the spinup
    failed. The trigger may fire again on queries that arrive from `until_s` on."""
    if trigger.state[0]["in_flight"]:
        trigger.state[0]["change_s"] = until_s
        trigger.state[0]["in_flight"] = False


@inner
def _note_fleet(known: Integers, fleet: Fleet, now_s: float) -> bool:
    changed, count = False, 0
    for cluster in fleet.clusters:
        if is_ready(cluster, now_s) and count < len(known):
            changed |= known[count] != cluster.id
            known[count] = cluster.id
            count += 1
    while count < len(known) and known[count] != -1:
        changed, known[count] = True, -1
        count += 1
    return changed


@inner
def teardown_due_s(cluster: Record, rules: Record) -> float:
    """When an empty cluster will have been idle long enough, and have served its minimum life."""
    idle_at_s = max(cluster.last_routed_s + rules.idle_s, cluster.last_completed_s)
    return float(max(idle_at_s, cluster.ready_at_s + rules.min_lifetime_s))


@compiled
def next_teardown(fleet: Fleet, rules: Record, now_s: float) -> int:
    """The cluster that has been due for teardown the longest, or NO_CLUSTER."""
    chosen, chosen_due_s, ready = NO_CLUSTER, math.inf, 0
    for c in range(len(fleet.clusters)):
        cluster = fleet.clusters[c]
        if not is_ready(cluster, now_s):
            continue
        ready += 1
        if is_empty(cluster) and not (cluster.writer or cluster.pinned):
            due_s = teardown_due_s(cluster, rules)
            if due_s <= now_s and due_s < chosen_due_s:
                chosen, chosen_due_s = c, due_s
    return chosen if rules.autoscale and ready > max(1, rules.min_clusters) else NO_CLUSTER


def clusters_to_tear_down(fleet: Fleet, rules: Rules, now_s: float) -> list[Teardown]:
    """Clusters that are empty, have been idle long enough and have served their minimum life."""
    left = fleet._replace(clusters=fleet.clusters.copy())
    teardowns = []
    while (c := next_teardown(left, rules.packed, float(now_s))) != NO_CLUSTER:
        idle_s = now_s - left.clusters[c]["last_routed_s"]
        teardowns.append(Teardown(c, f"no query for {idle_s:.0f} s"))
        left.clusters[c]["size"] = 0
    return teardowns

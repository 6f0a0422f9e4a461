"""When to scale: the teardown trigger (paper, section 6.2.1) and algorithm 2, MaybeSpinup."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from autoslo_core.compiler import Integers, Record, Records, compiled, inner, record_type, records
from autoslo_core.fleet import Fleet, is_empty, is_ready
from autoslo_core.knobs import MAX_CLUSTERS, Rules
from autoslo_core.routing import NO_CLUSTER

_TRIGGER_STATE = record_type(
    change_s=np.float64,  # t_change
    in_flight=np.bool_,  # f
    observed=np.int64,  # |R| + |D| at the last look
    violations=np.int64,
)


class Trigger(NamedTuple):
    """What algorithm 2 remembers between calls."""

    known: Integers  # K: the ids of the ready clusters, padded with -1
    state: Records  # One record.


@dataclass(frozen=True)
class Teardown:
    cluster: int  # A row of the fleet.
    reason: str


def new_trigger() -> Trigger:
    return Trigger(np.full(MAX_CLUSTERS, -1), records(_TRIGGER_STATE, 1, change_s=-math.inf))


def spinup_reason(trigger: Trigger) -> str:
    """Why `maybe_spinup` last fired."""
    state = trigger.state[0]
    return f"{state['violations']} of {state['observed']} recent queries missed or will miss"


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

    observed = violations = 0
    for c in range(len(fleet.clusters)):  # Line 5
        for slot in range(fleet.clusters[c].tracked):
            running = fleet.running[c, slot]
            if running.arrival_s >= state.change_s:
                latency_s = max(running.predicted_s, now_s - running.arrival_s)
                observed += 1
                violations += latency_s > running.slo_s * rules.slo_factor
    for done in completions:  # Line 6
        if done.arrival_s >= state.change_s and done.end_s > now_s - rules.window_s:
            observed += 1
            violations += done.failed or done.end_s - done.arrival_s > done.slo_s * rules.slo_factor
    state.observed, state.violations = observed, violations

    enough = observed >= max(1, rules.min_observations)  # Lines 7 to 11
    state.in_flight = enough and violations / observed > rules.trigger_rate
    return bool(state.in_flight)


@inner
def hold_off(trigger: Trigger, until_s: float) -> None:
    """No cluster is coming: the selector chose none (algorithm 3, lines 32 and 33), or the spinup
    failed. The trigger may fire again on queries that arrive from `until_s` on."""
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

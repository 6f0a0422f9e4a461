"""The rivals in the paper's section 8."""

import itertools
import math
from dataclasses import replace

from autoslo_core.objective import best_with_target
from autoslo_core.triggers import maybe_spinup
from tests.evaluation.control_loop import ControlLoop
from tests.evaluation.warehouse import Warehouse, run_round_robin

FORCED_AT = 0.2  # Section 8.5: the share of the workload after which scaling is forced.
QUEUE_LENGTH = 32

# What the rivals that need no model choose from.
SIZES, SLOTS = (8, 16, 32, 64), (1, 2, 3, 4, 5, 6, 8, 12)


class ForcedSpinup(ControlLoop):
    """The size selector runs once, at a set point."""

    def scale(self, i):
        if i == int(FORCED_AT * len(self.queries)):
            for size in self.choose_sizes(i):
                self.spin_up(size)


class OneForcedSpinup(ForcedSpinup):
    def choose_sizes(self, i):
        return super().choose_sizes(i)[:1]


class Horizontal(ForcedSpinup):
    def choose_sizes(self, i):
        return self.plan.initial_sizes[:1]


class Vertical(ForcedSpinup):
    """The selector picks the one cluster to have, and the first is left once that one is up."""

    def choose_sizes(self, i):
        fleet = self.fleet()
        outcomes = {None: self.select(fleet, i).outcomes[None]}
        fleet.clusters["ready_at_s"] = math.inf
        outcomes |= {s: o for s, o in self.select(fleet, i).outcomes.items() if s is not None}
        size = list(outcomes)[best_with_target(list(outcomes.values()), self.rules.target)]
        return [size] if size else []

    def place(self, query):
        if len(self.clusters) > 1 and not self.starting:
            del self.clusters[0]
        super().place(query)


class QueueTrigger(ControlLoop):
    """Fires at 32 outstanding queries, unless a cluster is on its way."""

    def wants_spinup(self, fleet):
        is_held = self.now_s < self.trigger.state[0]["change_s"]
        outstanding = sum(len(cluster.running) for cluster in self.clusters.values())
        fires = outstanding >= QUEUE_LENGTH and not self.starting and not is_held
        self.trigger.state[0]["in_flight"] = fires
        return fires


class ObservedTrigger(ControlLoop):
    """Algorithm 2 without line 5."""

    def wants_spinup(self, fleet):
        fleet.clusters["tracked"] = 0
        return maybe_spinup(self.trigger, fleet, self.window(), self.rules.packed, self.now_s)


def round_robin(scenario, sizes, first=0):
    warehouse = run_round_robin(scenario.arrival_s, scenario.templates, sizes, scenario.seed)
    return scenario.score(warehouse, first)


def floor(scenario, first=0):
    """The violation rate if every query had a warm 32-RPU cluster to itself. It has no cost."""
    warehouse = Warehouse(scenario.templates, scenario.seed)
    alone_s = warehouse.work_s * warehouse.figures.slowdown["32"] + warehouse.delay_s
    return (alone_s > scenario.slo_s)[first:].mean(), math.nan


def best_in_hindsight(outcomes, target):
    return outcomes[best_with_target(outcomes, target)]


def best_fixed_fleet(scenario, target):
    """Up to ten equal clusters and 256 RPU, by round robin or filled one after another."""
    counts = {size: range(1, min(10, 256 // size) + 1) for size in SIZES}
    fleets = [(size, count) for size in SIZES for count in counts[size]]
    outcomes = [round_robin(scenario, (size,) * count) for size, count in fleets]
    outcomes += [
        fill_slots(scenario, size, slots, count, count) for size, count in fleets for slots in SLOTS
    ]
    return best_in_hindsight(outcomes, target)


def queue_based_scaling(scenario, target):
    """Up to 128 RPU, with whichever cluster size and queue length turn out best."""
    knobs = itertools.product(SIZES, SLOTS)
    outcomes = [fill_slots(scenario, size, slots, 1, 128 // size) for size, slots in knobs]
    return best_in_hindsight(outcomes, target)


def fill_slots(scenario, size, slots, initial, most):
    """A query takes the first cluster with a free slot. If there is none, it takes the least busy
    one, and another cluster is requested. Idle clusters are free, so none is removed."""
    warehouse = Warehouse(scenario.templates, scenario.seed)
    outstanding = {warehouse.add_cluster(size, 0.0, standing=True): 0 for _ in range(initial)}
    for query, now_s in enumerate(scenario.arrival_s):
        for _, _, cluster in warehouse.advance(now_s):
            outstanding[cluster] -= 1
        ready = [c for c in outstanding if warehouse.is_ready(c, now_s)]
        free = [c for c in ready if outstanding[c] < slots]
        chosen = free[0] if free else min(ready, key=outstanding.get)
        if not free and len(ready) == len(outstanding) < most:
            outstanding[warehouse.add_cluster(size, now_s)] = 0
        outstanding[chosen] += 1
        warehouse.submit(query, chosen, now_s)
    warehouse.advance(math.inf)
    return scenario.score(warehouse)


def without_teardown(rules):
    return replace(rules, scaling=replace(rules.scaling, idle_s=math.inf))

"""The product's decision code in charge of the emulated warehouse.

It does what the router and the autoscaler do, in virtual time. It learns only of arrivals, of
completions and of clusters coming up.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from autoslo_core.budget import debt_after, steered
from autoslo_core.compiler import records
from autoslo_core.fleet import COMPLETION, Cluster, build_fleet, tracked_on
from autoslo_core.replay import MAX_WINDOW_QUERIES
from autoslo_core.routing import admit, route
from autoslo_core.simulator import build_workload
from autoslo_core.size_selector import find_best_spinup_size
from autoslo_core.triggers import clusters_to_tear_down, hold_off, maybe_spinup, new_trigger
from autoslo_model.states import STATE_WIDTH
from tests.evaluation.warehouse import Warehouse


@dataclass(frozen=True)
class Scenario:
    arrival_s: np.ndarray
    templates: np.ndarray
    slo_s: np.ndarray
    seed: int

    def score(self, warehouse, first=0):
        """The violation rate and cost, from one query on."""
        missed = (warehouse.end_s - self.arrival_s > self.slo_s)[first:]
        return missed.mean(), warehouse.cost(self.arrival_s[first] if first else -math.inf)


class ControlLoop:
    """Baselines override `wants_spinup`, `choose_sizes` or `scale`."""

    def __init__(self, scenario, knowledge, rules, plan):
        self.scenario, self.knowledge, self.rules, self.plan = scenario, knowledge, rules, plan
        self.warehouse = Warehouse(scenario.templates, scenario.seed)
        self.queries = build_workload(scenario.arrival_s, scenario.templates, scenario.slo_s)
        self.completions, self.completed = records(COMPLETION, len(self.queries)), 0
        self.clusters, self.starting, self.trigger = {}, set(), new_trigger()
        self.configured, self.debt, self.now_s = rules, 0.0, 0.0
        for position, size in enumerate(plan.initial_sizes):
            c = self.warehouse.add_cluster(size, 0.0, standing=True)
            self.clusters[c] = Cluster(c, size, 0.0, writer=position == 0, pinned=plan.standing)

    def run(self):
        """Returns the warehouse, once every query has ended."""
        scheduled = sorted(self.plan.spinups)
        for i, query in enumerate(self.queries):
            while scheduled and scheduled[0].at_s <= query["arrival_s"]:
                spinup = scheduled.pop(0)
                self.advance(spinup.at_s)
                self.spin_up(spinup.size)
            self.advance(query["arrival_s"])
            self.place(query)
            self.scale(i)
        self.warehouse.advance(math.inf)
        return self.warehouse

    def fleet(self):
        return build_fleet([*self.clusters.values()], self.rules.billing.minimum_s, STATE_WIDTH)

    def advance(self, now_s):
        self.now_s = now_s = float(now_s)
        for end_s, i, c in self.warehouse.advance(now_s):
            query = self.queries[i]
            self.completions[self.completed] = (i, query["arrival_s"], end_s, query["slo_s"], False)
            self.completed += 1
            missed = end_s - query["arrival_s"] > query["slo_s"]
            self.debt = debt_after(self.debt, missed, self.rules.target)
            if cluster := self.clusters.get(c):
                stays = cluster.running["id"] != i
                running, states = cluster.running[stays], cluster.states[stays]
                self.update(c, running=running, states=states, last_completed_s=end_s)
        self.rules = steered(self.configured, self.debt)
        for c in list(self.starting):
            if self.warehouse.is_ready(c, now_s):
                self.starting.remove(c)
                self.update(c, ready_at_s=self.warehouse.clusters[c].ready_at_s)
            else:
                self.update(c, ready_at_s=max(self.clusters[c].ready_at_s, now_s + 1))
        if self.rules.autoscale:
            ids = list(self.clusters)
            for teardown in clusters_to_tear_down(self.fleet(), self.rules, now_s):
                del self.clusters[ids[teardown.cluster]]

    def place(self, query):
        fleet, template = self.fleet(), self.knowledge.templates[query["template"]]
        predictions = self.knowledge.model.predict(template, fleet, self.now_s)
        row = route(fleet, query, predictions, self.rules, int(query["id"])).cluster
        admit(fleet, row, query, predictions, self.rules.packed)
        cluster, (running, states) = [*self.clusters.values()][row], tracked_on(fleet, row)
        if untracked := len(cluster.running) + 1 - len(running):
            running = np.concatenate([cluster.running[:untracked], running])
            states = np.concatenate([cluster.states[:untracked], states])
        timer_start_s = fleet.clusters[row]["timer_start_s"]
        changes = {"last_routed_s": self.now_s, "timer_start_s": timer_start_s}
        self.update(cluster.id, running=running, states=states, **changes)
        self.warehouse.submit(int(query["id"]), cluster.id, self.now_s)

    def scale(self, i):
        if self.rules.autoscale and self.wants_spinup(self.fleet()):
            sizes = self.choose_sizes(i)
            for size in sizes:
                self.spin_up(size)
            if not sizes:
                hold_off(self.trigger, self.now_s + self.rules.spinup_delay_s)

    def wants_spinup(self, fleet):
        return maybe_spinup(self.trigger, fleet, self.window(), self.rules.packed, self.now_s)

    def window(self):
        completions = self.completions[: self.completed]
        return completions[completions["end_s"] > self.now_s - self.rules.scaling.window_s]

    def choose_sizes(self, i):
        return self.select(self.fleet(), i).sizes

    def select(self, fleet, i):
        fleet, model = self.knowledge.model.simulation_fleet(fleet), self.knowledge.simulation_model
        return find_best_spinup_size(
            fleet,
            self.queries[max(0, i - MAX_WINDOW_QUERIES) : i + 1],
            model,
            self.rules,
            self.now_s,
        )

    def spin_up(self, size):
        if len(self.clusters) < self.rules.limits.max_clusters:
            c = self.warehouse.add_cluster(size, self.now_s)
            self.clusters[c] = Cluster(c, size, self.now_s + self.rules.spinup_delay_s)
            self.starting.add(c)

    def update(self, c, **changes):
        self.clusters[c] = replace(self.clusters[c], **changes)

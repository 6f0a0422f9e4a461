"""All that the policies know of the emulated warehouse: a model trained on its logs."""

import math
from dataclasses import dataclass

import numpy as np

from autoslo_core.network import SimulationModel
from autoslo_history.history import Execution, History, Status, Template
from autoslo_model.model import Model
from autoslo_model.template import LiveTemplate
from autoslo_sql.statement import analyze
from autoslo_warehouse.local import tpcds
from tests.evaluation.warehouse import Warehouse
from tests.evaluation.workloads import base_workload, phased_workload

TRAINED_SIZES = (4, 8, 16, 32)
TIMEOUT_S = 3600.0
TRAINING_SEED = 500


@dataclass(frozen=True)
class Knowledge:
    model: Model
    templates: list[LiveTemplate]
    simulation_model: SimulationModel

    @staticmethod
    def of(model):
        templates = [LiveTemplate(t.fingerprint, t.features) for t in tpcds_templates()]
        return Knowledge(model, templates, model.simulation_model(templates, TRAINED_SIZES))


def tpcds_templates():
    analyses = (analyze(sql) for _, sql in sorted(tpcds.queries().items()))
    return [Template(analysis.fingerprint, analysis.features) for analysis in analyses]


def training_log():
    """The paper's protocol (section 8.3.2): nine workloads on each size, with a timeout.

    Each run has a cluster of its own.
    """
    templates, executions = tpcds_templates(), []
    makers = [(base_workload, rate) for rate in (0.05, 0.1, 0.2, 0.5, 1.0)]
    makers += [(phased_workload, calm, rate) for calm in (40, 15) for rate in (0.2, 0.5)]
    runs = [(size, *maker) for size in TRAINED_SIZES for maker in makers]
    for seed, (size, make, *arguments) in enumerate(runs, TRAINING_SEED):
        arrival_s, chosen = make(*arguments, seed)
        latency_s = _run_with_timeout(arrival_s, chosen, size, seed)
        # One after another, as on one machine, but shuffled so that any span of time has each size.
        start_s = 30_000.0 * np.random.default_rng(0).permutation(len(runs))[seed - TRAINING_SEED]
        for i, (at_s, template, took_s) in enumerate(
            zip(arrival_s, chosen, latency_s, strict=True)
        ):
            status = Status.SUCCESS if took_s < TIMEOUT_S - 1e-6 else Status.TIMEOUT
            row = (start_s + at_s, f"run-{seed}", size, templates[template], took_s, status)
            executions.append(Execution(f"{seed}-{i}", *row))
    return History.of(executions)


def _run_with_timeout(arrival_s, templates, size, seed):
    warehouse = Warehouse(templates, seed)
    warehouse.add_cluster(size, -math.inf, standing=True)
    arrivals = [(at_s, False, query) for query, at_s in enumerate(arrival_s)]
    deadlines = [(at_s + TIMEOUT_S, True, query) for at_s, _, query in arrivals]
    for now_s, is_deadline, query in sorted(arrivals + deadlines):
        warehouse.advance(now_s)
        if not is_deadline:
            warehouse.submit(query, 0, now_s)
        elif np.isnan(warehouse.end_s[query]):
            warehouse.cancel(query, 0, now_s)
    return warehouse.end_s - arrival_s

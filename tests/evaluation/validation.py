"""How close the emulator comes to the paper's results that involve no model."""

import numpy as np

from tests.evaluation import published
from tests.evaluation.warehouse import run_round_robin
from tests.evaluation.workloads import COMPRESSION, base_workload, month

# By (λ or day, κ, fleet).
TABLE_CELLS = published.ROUND_ROBIN | published.NO_OP
DAY_CELLS = {
    (day, kappa, sizes): results[sizes]
    for (day, kappa), results in published.END_TO_END.items()
    for sizes in [(64,), (32, 32)]
}


def _workload(load, seed):
    if isinstance(load, str):
        arrival_s, templates = month(load, seed, days=0)[-1]
        return arrival_s / COMPRESSION, templates
    return base_workload(load, seed)


def errors(cells, figures, seeds):
    """The mean absolute error in violation rate, and the mean relative error in cost."""
    emulated = np.zeros((len(cells), 2))
    for total, (load, kappa, sizes) in zip(emulated, cells, strict=True):
        for seed in seeds:
            arrival_s, templates = _workload(load, seed)
            warehouse = run_round_robin(arrival_s, templates, sizes, seed, figures)
            missed = warehouse.end_s - arrival_s > kappa * np.array(figures.baseline_s)[templates]
            total += missed.mean(), warehouse.cost()
    emulated, real = emulated / len(seeds), np.array(list(cells.values()))
    return np.abs(emulated - real)[:, 0].mean(), np.abs(emulated[:, 1] / real[:, 1] - 1).mean()

"""Compiles the core once, so that the processes that tests start all find it in the cache."""

from autoslo_core.fleet import Cluster, build_fleet
from autoslo_core.knobs import Rules
from autoslo_core.network import state_width
from autoslo_core.simulator import FleetPlan, build_workload, simulate
from autoslo_core.size_selector import find_best_spinup_size
from autoslo_model.model import Model
from tests.support.networks import sharing_model

if __name__ == "__main__":
    Model.from_bytes(Model.starter().data)
    model, workload = sharing_model([1.0]), build_workload([0.0], 0, 1.0)
    fleet = build_fleet([Cluster(0, 8, 0.0)], 60, state_width(model))
    find_best_spinup_size(fleet, workload, model, Rules(), 1.0)
    simulate(workload, model, Rules(), FleetPlan((8,)))

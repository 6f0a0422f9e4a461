"""The short form of `make chaos`."""

import pytest

from tests.faults.chaos import faults
from tests.faults.chaos.clocks import CAN_SHIFT
from tests.faults.chaos.run import run

SHORT = [
    faults.predictors_frozen,
    faults.leader_frozen,
    faults.redis_returns_empty,
    *([faults.redis_clock_jumps_forward] if CAN_SHIFT else []),
]


@pytest.mark.timeout(900)
def test_faults_cost_no_read_no_write_and_no_cluster():
    # On a loaded machine a pause in the traffic must not make a cluster idle.
    report = run(SHORT, seed=0, idle_s=600)
    assert report.problems() == []
    assert len(report.trials) == len(SHORT)
    assert report.acknowledged_writes > 20

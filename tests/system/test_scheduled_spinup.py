"""From a history to a cluster, through the commands and the real autoscaler."""

import time
from datetime import datetime
from zoneinfo import ZoneInfo

from autoslo_cli.stack.local import local_stack
from autoslo_store.fleet import State
from tests.support.commands import autoslo
from tests.support.days import DAY_S, QUICK_TUNER, bursty_days, write_log
from tests.support.local_processes import eventually, run_sql


def test_the_cluster_is_up_before_a_recurring_burst_arrives(tmp_path, monkeypatch):
    zone = f"Etc/GMT{time.gmtime().tm_hour - 12:+d}"  # Where it is now about noon.
    overrides = {
        "redis": {"timeout": "60s"},
        "autoscaler": {"dead_after": "60s", "lease": "60s"},
        # Expected to be slow, a spinup that waits for the burst is of no use.
        "scaling": {
            "time_zone": zone,
            "sizes": [32],
            "idle": "20m",
            "spinup_delay": "5m",
            "spinup_timeout": "20m",
        },
        # The burst is ten minutes away, and so the spinup is due about now.
        "tuner": QUICK_TUNER | {"standing_fleets": [], "lead": "10m"},
    }
    with local_stack(overrides) as stack:
        monkeypatch.setenv("AUTOSLO_CONFIG", str(stack.config_path))
        burst_s = time.time() + 600
        times_s = bursty_days(3, first_s=burst_s - 3 * DAY_S, burst_s=0, trickle=0)
        autoslo("plan", "seed", write_log(tmp_path / "log.csv", times_s), "--slo", "12s")
        assert len(stack.fleet().clusters) == 1

        plan = autoslo("tune", "--day", datetime.now(ZoneInfo(zone)).date())["plan"]
        (spinup,) = plan["configuration"]["spinups"]
        assert abs(plan["start_s"] + spinup["at_s"] - (burst_s - 600)) < 60
        assert plan["configuration"]["initial_sizes"] == []

        def added():
            return [c for c in stack.fleet().clusters if c.state is State.READY and not c.writer]

        (cluster,) = eventually(added, 200)
        assert cluster.size == 32
        assert cluster.since_s < burst_s
        assert run_sql(stack.cluster(cluster.name), "select 1") == [(1,)]

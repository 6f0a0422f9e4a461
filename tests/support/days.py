"""Made-up days of queries, for tests of the tuner."""

from datetime import UTC, date, datetime

import numpy as np

from autoslo_core.knobs import Rules
from autoslo_core.simulator import build_workload
from autoslo_core.tuning.batch import Study
from autoslo_core.tuning.forecaster import Forecaster, split_into_hours
from autoslo_core.tuning.knobs import ForecastKnobs
from autoslo_history.history import Status
from autoslo_history.record import Record
from autoslo_history.writer import write_history
from tests.support.networks import sharing_model

DAY_S = 86400
MONDAY = date(2024, 5, 6)
MONDAY_S = datetime(2024, 5, 6, tzinfo=UTC).timestamp()
BURST_S = 9.5 * 3600

# The `tuner` section for a run of a second or so.
QUICK_TUNER = {
    "workers": 1,
    "forecast": {"training": 3, "validation": 2},
    "strategy": "random",
    "max_candidates": 2,
    "max_spinups": 1,
    "max_attempts": 1,
    "standing_fleets": [[32]],
    "violation_prices": [1.0],
}


def bursty_days(days, first_s=MONDAY_S, burst_s=BURST_S, burst=60, trickle=40):
    """Arrival times: a trickle all day, and each day a burst of one query every two seconds."""
    random = np.random.default_rng(0)
    times_s = [
        first_s + day * DAY_S + offsets_s
        for day in range(days)
        for offsets_s in (
            random.uniform(0, DAY_S, trickle),
            burst_s + np.sort(random.uniform(0, 2 * burst, burst)),
        )
    ]
    return np.sort(np.concatenate(times_s))


def burst_study(rules=None, training=4, validation=3, seed=0):
    """Alone, a query takes 5 s of its 12 on the writer. In the burst, the writer is swamped."""
    hours = split_into_hours(build_workload(bursty_days(3), 0, 12.0), UTC)
    knobs = ForecastKnobs(training=training, validation=validation)
    forecasts = Forecaster(hours, date(2024, 5, 9), UTC, knobs).draw(seed)
    return Study(sharing_model([40.0]), rules or Rules(), (8,), forecasts, seed)


def write_log(
    path, times_s=None, size=8, sql="select sum(a) from sales where b = {}", slo_s=np.nan
):
    """A log from one cluster, where a query takes 5 s alone and longer among others."""
    records, ends_s = [], []
    for i, start_s in enumerate(bursty_days(3) if times_s is None else times_s):
        ends_s = [end_s for end_s in ends_s if end_s > start_s]
        latency_s = 5.0 * (1 + len(ends_s)) ** 0.6
        ends_s.append(start_s + latency_s)
        records.append(
            Record(str(i), start_s, "main", size, latency_s, Status.SUCCESS, sql.format(i), slo_s)
        )
    write_history(path, records)
    return path

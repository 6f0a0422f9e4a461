"""The forecaster's hourly error on two weeks of real arrivals, beside "same as yesterday".

    python -m tests.benchmarks.forecast [snowset-arrivals.csv.gz]

Each whole day is forecast from the hours before it. The forecast is the mean of the default
twenty draws. An error is the sum over hours of |forecast − real|, over the sum of the real counts.
"""

import csv
import gzip
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np

from autoslo_core.simulator import build_workload
from autoslo_core.tuning.forecaster import HOUR_S, Forecaster, day_of, day_start_s, split_into_hours
from autoslo_core.tuning.knobs import ForecastKnobs, ForecastPolicy

SNOWSET = Path(__file__).parents[3] / "shared/data/traces/snowset-arrivals.csv.gz"
LOAD_DROPS = date(2018, 3, 1)


def hourly(times_s, start_s=0):
    return np.histogram(times_s, start_s + HOUR_S * np.arange(25))[0]


def main(path):
    if not path.exists():
        print(f"Skipped: {path} is absent.")
        return
    with gzip.open(path, "rt") as file:
        stamps = [datetime.fromisoformat(row["createdTime"]) for row in csv.DictReader(file)]
    times_s = np.sort([stamp.timestamp() for stamp in stamps])
    hours = split_into_hours(build_workload(times_s, 0, 1.0), UTC)

    # The first and last days are partial, and the second has no whole day before it.
    first, last = day_of(times_s[0], UTC) + timedelta(2), day_of(times_s[-1], UTC)
    rows = {}
    for day in (first + timedelta(i) for i in range((last - first).days)):
        start_s = day_start_s(day, UTC)
        past = [hour for hour in hours if hour.start_s < start_s]
        guesses = [hourly(times_s, start_s - 24 * HOUR_S)]
        for policy in ForecastPolicy:
            draws = Forecaster(past, day, UTC, ForecastKnobs(policy)).draw(seed=0)
            guesses.append(np.mean([hourly(draw["arrival_s"]) for draw in draws], axis=0))
        real = hourly(times_s, start_s)
        rows[day] = [real.sum(), *np.abs(np.array(guesses) - real).sum(axis=1)]

    groups = {f"{day:%a %d %b}": [day] for day in rows} | {
        "Before the drop": [day for day in rows if day < LOAD_DROPS],
        "From the drop on": [day for day in rows if day >= LOAD_DROPS],
        "All": list(rows),
    }
    print(f"| Day | Queries | Same as yesterday | {' | '.join(ForecastPolicy)} |")
    print("|---" * (3 + len(ForecastPolicy)) + "|")
    for name, days in groups.items():
        queries, *errors = np.sum([rows[day] for day in days], axis=0)
        print(f"| {name} | {queries:,.0f} | {' | '.join(f'{e / queries:.0%}' for e in errors)} |")


if __name__ == "__main__":
    main(Path(sys.argv[1]) if sys.argv[1:] else SNOWSET)

"""Writes warehouse.json: `python -m tests.evaluation.fit_warehouse FOLDER`.

FOLDER holds the paper's authors' isolated.csv and baseline-16rpu.csv. Work, sizes and noise are
fitted to those. They hold no concurrent runs, so the contention and the concurrency limit are
chosen on the paper's model-free cells, with development seeds. Cold caches are an assumption.
The figures are frozen: refitting them changes every result of the evaluation.
"""

import itertools
import json
import sys
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pandas as pd

from tests.evaluation.validation import DAY_CELLS, TABLE_CELLS, errors
from tests.evaluation.warehouse import FIGURES_PATH, Figures

CREDIT = (
    "Fitted to TPC-DS measurements on Redshift Serverless by Markos Markakis"
    " (mmarkakis/autoslo, MIT licence)."
)
DELAY_S = 0.15  # About the quickest run on any size.
DEVELOPMENT_SEEDS = range(8)


def fit_isolated(folder):
    runs = pd.read_csv(folder / "isolated.csv")
    baseline = pd.read_csv(folder / "baseline-16rpu.csv").set_index("template").sort_index()
    work_s = baseline["median_s"] - DELAY_S
    runs["work_s"] = work_s[runs["template"]].to_numpy()
    runs["ratio"] = (runs["latency_s"] - DELAY_S).clip(lower=0.01) / runs["work_s"]
    by_size = runs.groupby("rpu")["ratio"].median()
    slowdown = {str(size): ratio / by_size[16] for size, ratio in by_size.items()}
    # Beyond the measured sizes, each doubling gains what the last measured one did.
    slowdown |= {"64": slowdown["32"] ** 2, "128": slowdown["32"] ** 3}

    # Each run against the median of the same query on the same size, where there are enough.
    same = runs.groupby(["template", "variant", "rpu"])["latency_s"]
    runs = runs.assign(usual_s=same.transform("median"))[same.transform("size") >= 4]
    log_ratio = np.log(runs["latency_s"] / runs["usual_s"])
    stalled = log_ratio > np.log(2)
    log_stall = np.log((runs["latency_s"] - runs["usual_s"])[stalled])
    return Figures(
        work_s=work_s.round(3).tolist(),
        baseline_s=baseline["max_s"].round(2).tolist(),
        delay_s=DELAY_S,
        slowdown={size: round(ratio, 3) for size, ratio in slowdown.items()},
        noise=round(log_ratio[log_ratio.abs() <= np.log(2)].std(), 3),
        stall_chance=round(stalled.mean(), 3),
        stall_median_s=round(np.exp(log_stall.median()), 3),
        stall_spread=round(log_stall.std(), 3),
        contention=1.0,
        concurrency_limit=16,
        cold_slowdown=1.0,
        cold_queries=10.0,
        spinup_s={"4": [80, 185], "other": [57, 88]},
    )


def main(folder):
    isolated, tried = fit_isolated(folder), []
    for contention, limit in itertools.product([0.7, 0.8, 0.9, 1.0], [4, 6, 8, 16]):
        figures = replace(isolated, contention=contention, concurrency_limit=limit)
        rate_error, cost_error = errors(TABLE_CELLS | DAY_CELLS, figures, DEVELOPMENT_SEEDS)
        print(f"{contention} {limit:2}: {rate_error:.3f} {cost_error:.1%}")
        tried.append((rate_error / 0.06 + cost_error / 0.12, figures))
    best = min(tried, key=lambda entry: entry[0])[1]
    lines = [f' "{k}": {json.dumps(v)}' for k, v in ({"credit": CREDIT} | asdict(best)).items()]
    FIGURES_PATH.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main(Path(sys.argv[1]))

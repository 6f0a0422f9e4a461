"""`make evaluate`: the paper's section 8 on the emulated warehouse. Writes tables and plots."""

import argparse
import functools
import itertools
import json
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from autoslo_model.model import Model
from autoslo_model.stage_fit import fit_starter
from tests.evaluation import components, plots, published, tables, validation, whole_days
from tests.evaluation.knowledge import Knowledge, training_log
from tests.evaluation.warehouse import Figures

# Seeds under 1000 are for development, and these are for reporting.
SEEDS = (1001, 1002, 1003, 1004, 1005)
TUNING_SEEDS = SEEDS[:3]
SNOWSET_DAYS = ("2018-02-28", "2018-03-01", "2018-03-02", "2018-03-05")

EXPERIMENTS = {
    "router": components.router,
    "size_selector": components.size_selector,
    "trigger": components.trigger,
    "tuner": whole_days.tuner,
    "snowset": whole_days.snowset,
}


def list_jobs(quick, snowset):
    if quick:
        overloaded, day = (0.2, 4, (16,)), ("May 27", 4)
        cells = [("router", (0.2, 4, (32, 16))), ("size_selector", overloaded)]
        cells += [("trigger", overloaded), ("tuner", (*day, 0)), ("tuner", (*day, 30))]
        return [(name, cell, 0) for name, cell in cells]
    days = [(*cell, history) for history in (30, 0, 1, 7) for cell in published.END_TO_END]
    real = [(str(snowset), day, 4) for day in SNOWSET_DAYS if snowset]
    return [
        *itertools.product(["router"], published.ROUND_ROBIN, SEEDS),
        *itertools.product(["size_selector", "trigger"], published.NO_OP, SEEDS),
        *itertools.product(["tuner"], days, TUNING_SEEDS),
        *itertools.product(["snowset"], real, SEEDS[:1]),
    ]


def train_model(quick):
    log = training_log()
    if quick:
        return fit_starter(log.take(np.flatnonzero(log.cluster % 6 == 0)))
    from autoslo_model.training.train import train

    return train(log).model


@functools.cache
def _knowledge(model_path):
    return Knowledge.of(Model.load(model_path))


def run_job(model_path, quick, job):
    name, cell, seed = job
    options = {"search": whole_days.QUICK_SEARCH} if quick and name == "tuner" else {}
    return EXPERIMENTS[name](_knowledge(model_path), cell, seed, **options)


def run_jobs(jobs, out, quick, workers):
    """Each result is saved as it comes, so that `--resume` loses nothing."""
    saved = out / "results.jsonl"
    done = dict(map(json.loads, saved.read_text().splitlines())) if saved.exists() else {}
    left = [job for job in jobs if repr(job) not in done]
    run = functools.partial(run_job, out / "emulator.model", quick)
    with ProcessPoolExecutor(workers, multiprocessing.get_context("spawn")) as pool:
        for job, result in zip(left, (pool.map if workers > 1 else map)(run, left), strict=True):
            done[repr(job)] = result
            with saved.open("a") as file:
                print(json.dumps([repr(job), result]), file=file)
            print(f"{len(done)} of {len(jobs)}: {job}", file=sys.stderr)
    results = {name: {} for name in EXPERIMENTS}
    for name, cell, seed in jobs:
        results[name].setdefault(cell, {})[seed] = done[repr((name, cell, seed))]
    return results


def write_report(results, out, seeds):
    sections = {}
    for title, cells in (("tables", validation.TABLE_CELLS), ("days", validation.DAY_CELLS)):
        rate, cost = validation.errors(cells, Figures.load(), seeds)
        sections[f"Emulator against the paper's {len(cells)} model-free cells ({title})"] = (
            f"Mean absolute error in violation rate {rate:.3f}; mean error in cost {cost:.1%}."
        )
    for name in ("router", "size_selector", "trigger"):
        title = name.replace("_", " ").capitalize()
        sections[title] = tables.component(name, results[name])
        labels = [f"λ={r}, κ={k}, {list(sizes)}" for r, k, sizes in results[name]]
        plots.trade_offs(out / f"{name}.png", results[name], labels, title)
    sections["Tuner"] = tables.tuner(results["tuner"])

    days = {cell: result for cell, result in results["tuner"].items() if cell[2] == 30}
    labels = [f"{day}, κ={kappa}" for day, kappa, _ in days]
    theirs = [published.END_TO_END[cell[:2]]["autoslo"] for cell in days]
    sections["End to end"] = f"{tables.by_scenario(days, labels, theirs)}\n\n{tables.savings(days)}"
    plots.trade_offs(out / "end_to_end.png", days, labels, "End to end")
    if real := results["snowset"]:
        labels = [day for _, day, _ in real]
        sections["Snowset arrivals"] = (
            f"{tables.by_scenario(real, labels)}\n\n{tables.savings(real)}"
        )
    text = "".join(f"## {title}\n\n{body}\n\n" for title, body in sections.items())
    (out / "tables.md").write_text(text, encoding="utf-8")
    return text


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("build/evaluation"))
    parser.add_argument("--quick", action="store_true", help="one scenario each, and no training")
    parser.add_argument("--resume", action="store_true", help="keep the model and results in --out")
    parser.add_argument("--snowset", type=Path, help="a CSV of createdTime and durationTotal")
    parser.add_argument("--workers", type=int, default=2)
    options = parser.parse_args(arguments)

    options.out.mkdir(parents=True, exist_ok=True)
    model_path = options.out / "emulator.model"
    if not (options.resume and model_path.exists()):
        (options.out / "results.jsonl").unlink(missing_ok=True)
        model_path.write_bytes(train_model(options.quick).data)
    jobs = list_jobs(options.quick, options.snowset)
    results = run_jobs(jobs, options.out, options.quick, options.workers)
    print(write_report(results, options.out, [0] if options.quick else SEEDS))


if __name__ == "__main__":
    main()

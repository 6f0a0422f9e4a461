"""A calibration from start to end: clear up, estimate, ask, run, and write the results."""

import asyncio
import signal
import sys
from collections.abc import Mapping
from contextlib import closing
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import typer

from autoslo_cli.calibration.clusters import OwnClusters, existing_clusters
from autoslo_cli.calibration.job import Job
from autoslo_cli.calibration.journal import Journal, open_journal
from autoslo_cli.calibration.meter import Meter
from autoslo_cli.calibration.results import Results, write_results
from autoslo_cli.calibration.runner import Ending, Runner
from autoslo_cli.output import progress_bar, stderr
from autoslo_core.errors import InputError
from autoslo_core.knobs import Billing
from autoslo_runtime.settings import Settings
from autoslo_warehouse.factory import make_provider
from autoslo_warehouse.pool import Pools, Target


@dataclass(frozen=True)
class Outcome:
    ending: Ending
    cost: float
    results: Results


def run_calibration(
    settings: Settings, job: Job, folder: Path, *, max_cost: float | None, confirmed: bool
) -> Outcome:
    provider = make_provider(settings)
    billing = Billing(settings.billing.price_per_unit_hour, settings.billing.minimum_s)
    with open_journal(folder) as journal, closing(OwnClusters(settings, provider, journal)) as own:
        if journal.clusters:
            _say(f"Removing what the last attempt left: {', '.join(sorted(journal.clusters))}.")
            asyncio.run(own.remove_all())
            _check_removed(own)
        if journal.measurements and journal.recipe != job.recipe:
            raise InputError(
                f"{folder} holds a calibration with other queries, --copies, --speedup or --seed: "
                "give the same ones to resume it, or choose another --out."
            )
        existing = existing_clusters(provider, job.sizes)
        ending, error = Ending.COMPLETE, None
        if any(job.remaining_runs(size, journal.measurements) for size in job.sizes):
            _show_estimate(job, journal, billing, existing, max_cost)
            if not own.autoscaler_can_know and settings.warehouse.provider != "static":
                _say("Redis is out of reach: a running autoscaler would delete these clusters.")
            if not confirmed:
                _ask()
            if journal.recipe != job.recipe:
                journal.begin(job.recipe)
            pools = Pools(
                provider, settings.router.max_connections, settings.router.connect_timeout_s
            )
            meter = Meter(billing, journal.spent, max_cost)
            runner = Runner(job, journal, meter, pools, own, existing)
            asyncio.run(_run_until_signal(runner))
            ending, error = runner.ending, runner.error
        results = write_results(folder, job, journal)
        if error is not None:
            _say("What was measured is saved: run the same command to resume.")
        _check_removed(own)
        if error is not None:
            raise error
        return Outcome(ending, journal.spent, results)


async def _run_until_signal(runner: Runner) -> None:
    def interrupt() -> None:
        runner.stop(Ending.INTERRUPTED)
        _say("Stopping the queries and removing the clusters, which can take minutes.")

    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        # `nohup` asks to outlive the terminal.
        if number != signal.SIGHUP or signal.getsignal(number) is not signal.SIG_IGN:
            asyncio.get_running_loop().add_signal_handler(number, interrupt)
    with progress_bar() as report:
        await runner.run(report)


def _show_estimate(
    job: Job,
    journal: Journal,
    billing: Billing,
    existing: Mapping[int, Target],
    max_cost: float | None,
) -> None:
    estimates = [job.estimate(size, journal.measurements, billing) for size in job.sizes]
    if journal.measurements:
        _say(
            f"Resuming after ${journal.spent:,.2f}. Queries so far: {len(journal.measurements):,}."
        )
    for estimate in estimates:
        target = existing.get(estimate.size)
        where = f"{target[0]}, which is in use" if target else "a cluster of its own"
        if estimate.queries:
            amount = f"{estimate.queries:,} queries, ${estimate.cost:,.2f}"
            _say(f"Size {estimate.size}: {amount}, on {where}.")
    duration = timedelta(seconds=round(max(estimate.duration_s for estimate in estimates)))
    cost = sum(estimate.cost for estimate in estimates)
    _say(f"Estimated time {duration} and cost ${cost:,.2f}. An overloaded size takes more of both.")
    if max_cost is None:
        _say("There is no spending cap: --max-cost sets one.")
    else:
        _say(f"It stops before it has spent ${max_cost:,.2f} in all.")


def _ask() -> None:
    if not sys.stdin.isatty():
        raise InputError("Calibration costs money, and there is no terminal to ask on: pass --yes.")
    typer.confirm("Start?", abort=True, err=True)


def _check_removed(own: OwnClusters) -> None:
    if own.left:
        reasons = " ".join(f"{name}: {reason}" for name, reason in own.left.items())
        raise InputError(
            f"Clusters are left that could not be removed. Run the same command again. {reasons}"
        )


def _say(text: str) -> None:
    stderr.print(text, soft_wrap=True)

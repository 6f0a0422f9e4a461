"""`autoslo calibrate`: collects training data and SLO baselines on the user's warehouse."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli.output import JsonFlag, print_json, stderr
from autoslo_core.errors import InputError

app = typer.Typer()

_PAPER_BASELINE_SIZE = 16
_INTERRUPTED_EXIT_CODE = 130


@app.command(
    epilog="Example: autoslo calibrate queries.sql --config autoslo.yaml --out calibration "
    "--max-cost 200"
)
def calibrate(
    sources: Annotated[
        list[Path],
        typer.Argument(metavar="QUERIES...", help="SQL files, folders of them, or query logs."),
    ],
    out: Annotated[Path, typer.Option(help="A folder for the results. The same one resumes.")],
    config: Annotated[
        Path | None,
        typer.Option(envvar="AUTOSLO_CONFIG", help="YAML file that names the warehouse."),
    ] = None,
    sizes: Annotated[
        str | None, typer.Option(help="Cluster sizes, like 8,16. By default scaling.sizes.")
    ] = None,
    baseline_size: Annotated[
        int | None, typer.Option(help="The size of the baselines. By default the nearest to 16.")
    ] = None,
    max_cost: Annotated[
        float | None, typer.Option(help="Dollars not to exceed, earlier attempts included.")
    ] = None,
    templates: Annotated[
        int, typer.Option(min=1, max=1000, help="At most this many templates.")
    ] = 100,
    copies: Annotated[
        int, typer.Option(min=1, max=100, help="How often each run sends each template.")
    ] = 3,
    speedup: Annotated[
        float, typer.Option(help="Multiplies the arrival rates, which suit 10-second queries.")
    ] = 1.0,
    timeout: Annotated[str, typer.Option(help="A query is stopped after this long.")] = "1h",
    seed: Annotated[int, typer.Option(help="For the order and times of arrivals.")] = 0,
    yes: Annotated[bool, typer.Option("--yes", help="Start without asking.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Run your queries on each cluster size, for training data and SLO baselines."""
    from autoslo_cli.calibration.job import Job
    from autoslo_cli.calibration.queries import pick_queries
    from autoslo_cli.calibration.results import HISTORY_NAME, RULES_NAME
    from autoslo_cli.calibration.runner import Ending
    from autoslo_cli.calibration.session import run_calibration
    from autoslo_history.reader import describe_skipped
    from autoslo_runtime.settings import load_settings
    from autoslo_runtime.settings.duration import parse_duration

    timeout_s = parse_duration(timeout)
    for flag, value in (("--max-cost", max_cost), ("--speedup", speedup), ("--timeout", timeout_s)):
        if value is not None and not 1e-6 <= value < math.inf:
            raise InputError(f"{flag} is {value:g}, expected a number above zero.")
    settings = load_settings(config)
    chosen = sorted(set(settings.scaling.sizes if sizes is None else _parse_sizes(sizes)))
    if baseline_size is None:
        baseline_size = min(chosen, key=lambda size: abs(size - _PAPER_BASELINE_SIZE))
    elif baseline_size not in chosen:
        raise InputError(f"--baseline-size is {baseline_size}: add it to --sizes.")
    queries, left_out = pick_queries(sources, templates)
    detail = f" Left out: {describe_skipped(left_out)}." if left_out else ""
    stderr.print(f"Templates: {len(queries):,}.{detail}", soft_wrap=True)

    job = Job(queries, chosen, baseline_size, copies, speedup, timeout_s, seed)
    outcome = run_calibration(settings, job, out, max_cost=max_cost, confirmed=yes)
    results = outcome.results
    if outcome.ending is Ending.COMPLETE and not results.queries:
        states = ", ".join(sorted(set(results.failed.values())))
        raise InputError(
            f"Every query failed (SQLSTATE {states}). Check that they run on this warehouse, "
            "then start again with another --out."
        )
    if as_json:
        print_json({"ending": outcome.ending, "cost": outcome.cost, **asdict(results)})
    else:
        typer.echo(f"Measured {results.queries:,} queries, for ${outcome.cost:,.2f}.")
        for fingerprint, sqlstate in results.failed.items():
            typer.echo(f"Template {fingerprint} failed with SQLSTATE {sqlstate}, and is left out.")
        if results.queries:
            typer.echo(f"To train: autoslo train {out / HISTORY_NAME} --out MODEL")
        if results.baselines:
            typer.echo(f"Baselines for the config's slo section: {out / RULES_NAME}")
        if outcome.ending is Ending.CAP:
            typer.echo("Stopped at the cap. The same command with a higher --max-cost resumes.")
        elif outcome.ending is Ending.INTERRUPTED:
            typer.echo("Interrupted. The same command resumes.")
    if outcome.ending is Ending.INTERRUPTED:
        raise typer.Exit(_INTERRUPTED_EXIT_CODE)


def _parse_sizes(text: str) -> list[int]:
    try:
        return [int(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"--sizes is {text!r}, expected whole numbers like 8,16.") from None

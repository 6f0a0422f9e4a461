"""`autoslo tune`: one tuning run, from logs or from the reservoir."""

import json
from contextlib import closing
from datetime import date, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from autoslo_cli import tuning
from autoslo_cli.output import JsonFlag, print_json, progress_bar
from autoslo_core.errors import InputError

if TYPE_CHECKING:
    from autoslo_core.tuning.plan import Plan
    from autoslo_runtime.settings import Settings

app = typer.Typer()


@app.command(epilog="Example: autoslo tune history.csv.gz --slo 30s --out plan.json")
def tune(
    logs: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[LOG...]", help="Query logs. With none, the reservoir in Redis."),
    ] = None,
    model: tuning.ModelOption = None,
    out: Annotated[Path | None, typer.Option(help="Write the plan here, as JSON.")] = None,
    day: Annotated[
        datetime | None,
        typer.Option(formats=["%Y-%m-%d"], help="The day to plan. By default, the one ahead."),
    ] = None,
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="From the reservoir, but publish nothing.")
    ] = False,
    clusters: Annotated[
        str | None,
        typer.Option(help="Sizes that are always there, the writer first. By default, the log's."),
    ] = None,
    slo: tuning.SloOption = None,
    sizes: tuning.SizesOption = None,
    target: tuning.TargetOption = None,
    size: tuning.SizeOption = None,
    workers: tuning.WorkersOption = None,
    seed: tuning.SeedOption = None,
    time_budget: tuning.BudgetOption = None,
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Plan a day. From logs, it only prints the plan. From the reservoir, it publishes it too."""
    adopted, slo_s = tuning.parse_sizes(clusters, "--clusters"), tuning.parse_span(slo, "--slo")
    budget_s = tuning.parse_span(time_budget, "--time-budget")
    settings = tuning.settings_with(
        config,
        slo={"target": target},
        scaling={"sizes": tuning.parse_sizes(sizes, "--sizes")},
        tuner={"workers": workers, "seed": seed, "time_budget": budget_s},
    )
    if day and not 1971 <= day.year <= 4000:
        raise InputError(f"--day is in the year {day.year}, expected 1971 to 4000.")
    if out:
        tuning.check_writable(out, [*(logs or ()), model, config])

    plan: Plan | None
    if logs:
        from autoslo_tuner import offline

        with progress_bar() as progress:
            history = tuning.read_logs(logs, size, progress, needs_latency=model is None)
            progress("Preparing the model", 0.0)
            fitted, rules = offline.model_for(history, model), offline.rules_for(history, settings)
            adopted = adopted or offline.logged_fleet(history)[:1]
            tuning.warn_of_unseen(offline.unseen_sizes(fitted, [*rules.limits.sizes, *adopted]))
            workload, when = offline.workload_of(history, settings, slo_s), day and day.date()
            plan = offline.tune_log(
                history, workload, fitted, rules, adopted, when, settings, progress
            )
        version, outcome = None, ""
    elif model or clusters or slo or size:
        raise InputError("--model, --clusters, --slo and --size go with logs: name one.")
    else:
        plan, version, outcome = _tune_live(settings, day and day.date(), dry_run)

    if plan and out:
        out.write_text(plan.to_json() + "\n", encoding="utf-8")
    if as_json:
        document = json.loads(plan.to_json()) if plan else None
        print_json({"plan": document, "version": version, "message": outcome})
    else:
        described = tuning.describe_plan(plan, settings.scaling.time_zone) if plan else ""
        typer.echo(f"{described}\n{outcome}".strip())


def _tune_live(
    settings: "Settings", day: date | None, dry_run: bool
) -> tuple["Plan | None", int | None, str]:
    from autoslo_store.connection import connect
    from autoslo_tuner import live_run

    # Only the tuner's own pod may create Jobs, and this may be any pod, or a laptop.
    tuner = settings.tuner.model_copy(update={"worker_job_file": None})
    settings = settings.model_copy(update={"tuner": tuner})
    with (
        closing(connect(settings.redis)) as store,
        live_run.take_turn(store, tuner.lease_s) as turn,
        progress_bar() as progress,
    ):
        past, day = live_run.read_past(store, settings), day or live_run.day_ahead(store, settings)
        if not past.hours:
            return None, None, f"{live_run.NO_HISTORY} `autoslo plan seed` adds a log."
        if (plan := live_run.plan_day(store, settings, past, day, progress, turn.check)) is None:
            return None, None, f"No query is expected on {day}. Nothing was changed."
        if dry_run:
            return plan, None, "Not published."
        version = live_run.publish(store, settings, plan, turn)
    state = "waits for `autoslo plan apply`" if tuner.require_approval else "is in force"
    return plan, version, f"Plan {version} {state}."

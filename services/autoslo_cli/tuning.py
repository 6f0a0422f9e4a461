"""What `simulate`, `tune`, `advise` and `plan` share: their options, and how a plan is shown."""

import json
import os
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any
from zoneinfo import ZoneInfo

import typer

from autoslo_cli.output import stderr
from autoslo_core.errors import InputError
from autoslo_core.knobs import MAX_CLUSTERS

if TYPE_CHECKING:
    from autoslo_core.tuning.plan import Plan, Score
    from autoslo_history.history import History
    from autoslo_runtime.settings import Settings

_MAX_SIZE = 1_000_000
_MAX_PLAN_BYTES = 1 << 20

LogsArgument = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="Query logs, in any format `import` reads.")
]
ConfigOption = Annotated[
    Path | None,
    typer.Option(envvar="AUTOSLO_CONFIG", help="YAML file. AUTOSLO_* variables override it."),
]
ModelOption = Annotated[
    Path | None,
    typer.Option(help="From `autoslo train`. By default, the starter model, fitted to the logs."),
]
SloOption = Annotated[
    str | None,
    typer.Option(help="Every query's SLO, like 30s. By default the log's own, else the config's."),
]
SizeOption = Annotated[
    int | None,
    typer.Option(min=1, max=_MAX_SIZE, help="The cluster's size, for a log that gives none."),
]
SizesOption = Annotated[
    str | None,
    typer.Option(
        help="Sizes that may be spun up, like 8,16,32. By default the config's, else the log's "
        "with half and twice its writer's."
    ),
]
TargetOption = Annotated[
    float | None, typer.Option(help="The share of queries that may miss their SLO, like 0.1.")
]
SeedOption = Annotated[
    int | None, typer.Option(min=0, max=2**62, help="The same seed gives the same result.")
]
WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=256, help="Worker processes. By default, one a core.")
]
BudgetOption = Annotated[
    str | None, typer.Option(help="End the search after about so long, like 10m.")
]


def parse_sizes(text: str | None, flag: str) -> tuple[int, ...] | None:
    if text is None:
        return None
    parts = [part.strip() for part in text.split(",")]
    sizes = tuple(int(part) if part.isdecimal() and len(part) < 10 else 0 for part in parts)
    if not 0 < min(sizes) <= max(sizes) <= _MAX_SIZE or len(sizes) > MAX_CLUSTERS:
        raise InputError(
            f"{flag} is {text[:60]!r}, expected up to {MAX_CLUSTERS} positive sizes, like 16,32."
        )
    return sizes


def parse_span(text: str | None, flag: str) -> float | None:
    from autoslo_runtime.settings.duration import parse_duration

    try:
        seconds = None if text is None else parse_duration(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if seconds == 0:
        raise InputError(f"{flag} must be longer than zero.")
    return seconds


def settings_with(config: Path | None, **sections: Mapping[str, object]) -> "Settings":
    """The config, with the flags that were given in place of their keys."""
    from autoslo_runtime.settings import load_settings, parse_settings

    settings = load_settings(config)
    for name, flags in sections.items():
        given = {key: value for key, value in flags.items() if value is not None}
        checked = getattr(parse_settings({name: given}, "the command line"), name)
        update = {field: getattr(checked, field) for field in checked.model_fields_set}
        section = getattr(settings, name).model_copy(update=update)
        settings = settings.model_copy(update={name: section})
    return settings


def read_logs(
    logs: list[Path], size: int | None, progress: Any, *, needs_latency: bool
) -> "History":
    from autoslo_history.reader import describe_skipped, read_history

    history = read_history(
        logs, size=size, outcomes="required" if needs_latency else "optional", progress=progress
    )
    if history.skipped:
        stderr.print(f"Skipped: {describe_skipped(history.skipped)}.", soft_wrap=True)
    return history


def read_plan_file(path: Path) -> "Plan":
    from autoslo_core.tuning.plan import Plan

    with path.open("rb") as file:
        data = file.read(_MAX_PLAN_BYTES)
    text = data.decode(json.detect_encoding(data), errors="replace")  # Editors add BOMs.
    try:
        return Plan.from_json(text)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def check_writable(out: Path, inputs: Iterable[Path | None]) -> None:
    """Before minutes of work, not after."""
    if out.is_dir():
        raise InputError(f"--out {out} is a folder: name a file.")
    if out.exists() and any(path and path.exists() and out.samefile(path) for path in inputs):
        raise InputError(f"--out {out} would overwrite an input: choose another name.")
    out.parent.mkdir(parents=True, exist_ok=True)
    if not os.access(out if out.exists() else out.parent, os.W_OK):
        raise InputError(f"--out {out} cannot be written to.")


def warn_of_unseen(sizes: list[int]) -> None:
    if sizes:
        listed = ", ".join(map(str, sizes))
        stderr.print(f"The model never saw size {listed}: its speed is a guess.", soft_wrap=True)


def describe_plan(plan: "Plan", time_zone: str) -> str:
    from autoslo_runtime.settings.duration import format_duration

    chosen, knobs, checked = plan.configuration, plan.configuration.scaling, plan.validation

    def clock(at_s: float) -> str:
        return f"{datetime.fromtimestamp(plan.start_s + at_s, ZoneInfo(time_zone)):%H:%M}"

    def score(of: "Score") -> str:
        bound = f"{of.violation_bound:.1%} with an allowance for luck"
        return f"{of.violation_rate:.1%} missed ({bound}), ${of.cost:,.2f}"

    spinups = [f"size {spinup.size} at {clock(spinup.at_s)}" for spinup in chosen.spinups]
    rows = {
        "Day": f"{plan.day:%A} {plan.day}, about {checked.forecast_queries:,} queries",
        "Validated": f"{score(checked.plan)}; the target is {checked.target:.1%}",
        "Before": score(checked.previous),
        "Standing" if chosen.standing else "Initial": (
            ", ".join(map(str, chosen.initial_sizes)) or "no cluster"
        )
        + " besides the writer and other adopted clusters",
        "Spinups": ", ".join(spinups) or "none",
        "Risk price": f"${chosen.violation_price:g} a violation",
        "Scaling": f"idle {format_duration(knobs.idle_s)}, "
        f"min_lifetime {format_duration(knobs.min_lifetime_s)}, "
        f"trigger_rate {knobs.trigger_rate:g}, min_observations {knobs.min_observations}, "
        f"min_completions {knobs.min_completions}, window {format_duration(knobs.window_s)}",
    }
    lines = [f"{name:<12}{value}" for name, value in rows.items()]
    if checked.plan.violation_bound > checked.target:
        lines.append("Nothing tried is sure to meet the target: this comes closest.")
    if not checked.complete:
        lines.append("The time budget cut the search short: this is the best so far.")
    return "\n".join(lines)

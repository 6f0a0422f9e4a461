"""`autoslo model`: the models in Redis, and which of them the predictors serve."""

from contextlib import AbstractContextManager, closing
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from autoslo_cli import tuning
from autoslo_cli.output import JsonFlag, print_json

if TYPE_CHECKING:
    from autoslo_store.connection import Store

app = typer.Typer()
group = typer.Typer(
    help="List, push and roll back latency models.",
    epilog="Example: autoslo model push warehouse.model --config autoslo.yaml",
    no_args_is_help=True,
)
app.add_typer(group, name="model")


def _store(config: Path | None) -> AbstractContextManager["Store"]:
    from autoslo_store.connection import connect

    return closing(connect(tuning.settings_with(config).redis))


@group.command("list", epilog="Example: autoslo model list --config autoslo.yaml")
def list_(config: tuning.ConfigOption = None, as_json: JsonFlag = False) -> None:
    """List the models that are kept, newest first."""
    from autoslo_store.models import STARTER, current_version, list_models

    with _store(config) as store:
        in_force, models = current_version(store) or STARTER, list_models(store)
    pushed = [datetime.fromtimestamp(round(model.pushed_at_s), UTC) for model in models]
    if as_json:
        rows = [
            {
                "version": m.version,
                "pushed_at": at.isoformat(),
                "queries": m.trained_on,
                "note": m.note,
            }
            for m, at in zip(models, pushed, strict=True)
        ]
        print_json({"in_force": in_force, "models": rows})
        return
    lines = [("", "VERSION", "PUSHED (UTC)", "QUERIES", "NOTE")]
    for model, at in zip(models, pushed, strict=True):
        note = "".join(c if c.isprintable() else "?" for c in model.note)
        mark = "*" * (model.version == in_force)
        lines.append((mark, model.version, f"{at:%Y-%m-%d %H:%M}", f"{model.trained_on:,}", note))
    lines.append(("*" * (in_force == STARTER), STARTER, "", "", "Comes with AutoSLO."))
    typer.echo("\n".join("{:<2}{:<14}{:<18}{:>8}  {}".format(*line) for line in lines))


@group.command(epilog="Example: autoslo model push warehouse.model --config autoslo.yaml")
def push(
    file: Annotated[Path, typer.Argument(help="From `autoslo train`.")],
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Check a model and put it in force. Predictors take it up within seconds."""
    from autoslo_model.model import Model
    from autoslo_store.models import push_model

    model = Model.load(file)
    with _store(config) as store:
        push_model(store, model, file.name.encode(errors="replace").decode())
    _report(model.version, as_json)


@group.command(epilog="Example: autoslo model rollback --config autoslo.yaml")
def rollback(
    version: Annotated[
        str | None,
        typer.Argument(help="One from `model list`. By default, what the current one replaced."),
    ] = None,
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Put an earlier model back in force."""
    from autoslo_store.models import roll_back

    with _store(config) as store:
        _report(roll_back(store, version), as_json)


def _report(version: str, as_json: bool) -> None:
    if as_json:
        print_json({"in_force": version})
    else:
        typer.echo(f"Model {version} is in force.")

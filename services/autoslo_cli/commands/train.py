"""`autoslo train`: a latency model from query logs, or from the routers' training log."""

import tempfile
from contextlib import closing
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli import tuning
from autoslo_cli.accuracy_table import describe_accuracy
from autoslo_cli.output import JsonFlag, print_json, progress_bar
from autoslo_core.errors import InputError

app = typer.Typer()


class Loss(StrEnum):
    TWO_HEADS = "two-heads"
    PAPER = "paper"


@app.command(epilog="Example: autoslo train history.csv.gz --out warehouse.model")
def train(
    out: Annotated[Path, typer.Option(help="Where to write the model.")],
    logs: Annotated[
        list[Path] | None,
        typer.Argument(
            metavar="[LOG...]", help="Query logs. With none, the training log in Redis."
        ),
    ] = None,
    size: tuning.SizeOption = None,
    seed: Annotated[
        int, typer.Option(min=0, max=2**62, help="The same logs and seed give the same model.")
    ] = 0,
    loss: Annotated[
        Loss, typer.Option(help="The paper's is for comparison: it is worse at arrival.")
    ] = Loss.TWO_HEADS,
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Train a latency model, and test it on the latest queries. `model push` puts it in force."""
    if size and not logs:
        raise InputError("--size goes with logs: name one.")
    tuning.check_writable(out, [*(logs or ()), config])
    from autoslo_model.training.train import train as train_model

    with progress_bar() as progress:
        if logs:
            history = tuning.read_logs(logs, size, progress, needs_latency=True)
        else:
            from autoslo_store.connection import connect
            from autoslo_store.training_log import read_training_log

            progress("Reading the training log", 0.0)
            with closing(connect(tuning.settings_with(config).redis)) as store:
                history = read_training_log(store)
        trained = train_model(
            history, seed=seed, use_paper_loss=loss is Loss.PAPER, progress=progress
        )
    model = trained.model
    _write_whole(out, model.data)

    results = {
        "arrival": trained.at_arrival,
        "replay": trained.replay,
        "stage": trained.stage_alone,
    }
    queries, sizes = model.parts.trained_on, list(model.stage.sizes)
    if as_json:
        held_out = {name: result and asdict(result) for name, result in results.items()}
        print_json(
            {"version": model.version, "queries": queries, "sizes": sizes, "held_out": held_out}
        )
        return
    names = ("At arrival", "In replay", "Stage alone")
    typer.echo(
        f"Wrote model {model.version} to {out}: {queries:,} queries on size "
        f"{', '.join(map(str, sizes))}.\nOn the latest queries, while they were held out:\n\n"
        + describe_accuracy(dict(zip(names, results.values(), strict=True)))
    )


def _write_whole(out: Path, data: bytes) -> None:
    """A full disk must not cost the user the model that was there."""
    if out.exists() and not out.is_file():
        out.write_bytes(data)
        return
    with tempfile.TemporaryDirectory(prefix=".autoslo-", dir=out.resolve().parent) as folder:
        draft = Path(folder, "draft")
        draft.write_bytes(data)
        draft.replace(out.resolve())

"""`autoslo predict`: a model's latency for each query of a log."""

import csv
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli import tuning
from autoslo_cli.accuracy_table import describe_accuracy
from autoslo_cli.output import JsonFlag, print_json, progress_bar, stderr
from autoslo_core.errors import InputError

app = typer.Typer()


class Mode(StrEnum):
    ARRIVAL = "arrival"
    REPLAY = "replay"


@app.command(
    epilog="Example: autoslo predict today.csv --model warehouse.model --mode replay --out p.csv"
)
def predict(
    logs: tuning.LogsArgument,
    out: Annotated[Path, typer.Option(help="Where to write query_id,predicted_s,p90_s, as CSV.")],
    model: Annotated[
        Path | None, typer.Option(help="From `autoslo train`. By default, the starter model.")
    ] = None,
    mode: Annotated[
        Mode,
        typer.Option(
            help="arrival: knowing what was really running as each query arrived. "
            "replay: knowing only the arrivals."
        ),
    ] = Mode.ARRIVAL,
    size: tuning.SizeOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Predict each query's latency. If the log has latencies, show the Q-errors too."""
    from autoslo_history.reader import describe_skipped, read_history
    from autoslo_history.record import to_csv_text
    from autoslo_model import evaluation
    from autoslo_model.model import Model

    tuning.check_writable(out, [*logs, model])
    loaded = Model.load(model)
    with progress_bar() as progress:
        if mode is Mode.ARRIVAL:
            history = tuning.read_logs(logs, size, progress, needs_latency=True)
            progress("Predicting", 0.0)
            forecast = evaluation.predict_at_arrival(loaded, history)
        else:
            history = read_history(logs, size=size, outcomes="ignored", progress=progress)
            if history.skipped:
                stderr.print(f"Skipped: {describe_skipped(history.skipped)}.", soft_wrap=True)
            progress("Replaying", 0.0)
            forecast = evaluation.predict_in_replay(loaded, history)
            # Only now, with the predictions made, are the outcomes read to score them.
            try:
                scored = read_history(logs, size=size, outcomes="optional", progress=progress)
                history = evaluation.with_outcomes(history, scored)
            except InputError as error:
                stderr.print(f"No Q-errors. {error}", soft_wrap=True)

    with out.open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.writer(file)
        writer.writerow(["query_id", "predicted_s", "p90_s"])
        writer.writerows(
            (to_csv_text(query_id), f"{predicted_s:.6g}", f"{p90_s:.6g}")
            for query_id, predicted_s, p90_s in zip(history.query_id, *forecast, strict=True)
        )
    if not loaded.stage.sizes:
        stderr.print("The starter model knows none of these queries: `autoslo train` one.")
    else:
        tuning.warn_of_unseen(sorted(set(history.size.tolist()) - set(loaded.stage.sizes)))

    result = evaluation.accuracy(history, forecast)
    if as_json:
        print_json({"queries": len(history), "mode": mode, "q_error": result and asdict(result)})
        return
    typer.echo(f"Wrote {len(history):,} predictions to {out}.")
    if result:
        name = "At arrival" if mode is Mode.ARRIVAL else "In replay"
        typer.echo(f"\n{describe_accuracy({name: result})}")

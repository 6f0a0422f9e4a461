"""`autoslo serve`: runs one service in the foreground."""

import gc
import importlib
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer()


class Service(StrEnum):
    ROUTER = "router"
    PREDICTOR = "predictor"
    AUTOSCALER = "autoscaler"
    TUNER = "tuner"
    WORKER = "worker"


@app.command(epilog="Example: autoslo serve router --config autoslo.yaml")
def serve(
    service: Annotated[Service, typer.Argument(help="A worker runs simulations for the tuner.")],
    config: Annotated[
        Path | None,
        typer.Option(envvar="AUTOSLO_CONFIG", help="YAML file. AUTOSLO_* variables override it."),
    ] = None,
) -> None:
    """Run one service until SIGTERM or SIGINT. The tuner exits when its run is over."""
    from autoslo_runtime.settings import load_settings
    from autoslo_runtime.telemetry.startup import telemetry

    settings = load_settings(config)
    is_worker = service is Service.WORKER
    module = "autoslo_tuner.worker" if is_worker else f"autoslo_{service}.service"
    with telemetry(service, settings.telemetry, None if is_worker else getattr(settings, service)):
        importlib.import_module(module).serve(settings)
    # Otherwise the interpreter spends over half a second collecting numba's objects as it exits.
    gc.freeze()

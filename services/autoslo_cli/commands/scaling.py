"""`autoslo scaling`: pauses, rehearses and caps the autoscaler."""

from typing import Annotated

import typer

from autoslo.v1 import autoscaler_pb2 as pb
from autoslo_cli.controls import call, fields_of, read_status, report, with_server
from autoslo_cli.output import JsonFlag
from autoslo_cli.remote import Remote
from autoslo_cli.status_view import describe_caps
from autoslo_core.errors import InputError

app = typer.Typer()
group = typer.Typer(
    help="Pause, resume, rehearse or cap the autoscaler.",
    epilog="Example: autoslo scaling pause",
    no_args_is_help=True,
)
app.add_typer(group, name="scaling")


@group.command(epilog="Example: autoslo scaling pause")
@with_server
def pause(server: Remote, as_json: JsonFlag = False) -> None:
    """Start and drain no cluster except by hand. What is under way is finished."""
    call(server, "SetScalingMode", mode=pb.SCALING_MODE_PAUSED)
    report(as_json, "Scaling is paused.", mode="paused")


@group.command("dry-run", epilog="Example: autoslo scaling dry-run")
@with_server
def dry_run(server: Remote, as_json: JsonFlag = False) -> None:
    """Only record what would be done. `autoslo status` shows it."""
    call(server, "SetScalingMode", mode=pb.SCALING_MODE_DRY_RUN)
    report(as_json, "Scaling only records what it would do.", mode="dry-run")


@group.command(epilog="Example: autoslo scaling resume")
@with_server
def resume(server: Remote, as_json: JsonFlag = False) -> None:
    """End a pause or a dry run."""
    call(server, "SetScalingMode", mode=pb.SCALING_MODE_ACTIVE)
    report(as_json, "Scaling is active.", mode="active")


@group.command(epilog="Example: autoslo scaling caps --max-clusters 4 --max-daily-spend 200")
@with_server
def caps(
    server: Remote,
    max_clusters: Annotated[
        int | None, typer.Option(min=1, max=2**31, help="The number of clusters.")
    ] = None,
    max_total_size: Annotated[
        int | None, typer.Option(min=1, max=2**31, help="The sum of their sizes.")
    ] = None,
    max_daily_spend: Annotated[float | None, typer.Option(help="Dollars in a day.")] = None,
    reset: Annotated[bool, typer.Option("--reset", help="Go back to the config's caps.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Show the caps, or set them in place of the config's. Clusters over a cap are drained."""
    wanted = pb.Caps(
        max_clusters=max_clusters, max_total_size=max_total_size, max_daily_spend=max_daily_spend
    )
    if reset or wanted.ListFields():
        in_force = call(server, "SetCaps", caps=wanted, reset=reset).caps
    else:
        status = read_status(server, decisions=0)
        if status.partial:
            raise InputError(f"The caps cannot be read. {status.warnings[0]}")
        in_force = status.caps
    report(as_json, f"Capped at {describe_caps(in_force)}.", **fields_of(in_force))

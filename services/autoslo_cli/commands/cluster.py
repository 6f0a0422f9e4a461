"""`autoslo cluster`: adds, drains and pins clusters by hand."""

from typing import Annotated

import typer

from autoslo_cli.controls import call, report, with_server
from autoslo_cli.output import JsonFlag
from autoslo_cli.remote import Remote

app = typer.Typer()
group = typer.Typer(
    help="Add, drain or pin a cluster.",
    epilog="Example: autoslo cluster add 16",
    no_args_is_help=True,
)
app.add_typer(group, name="cluster")

_Name = Annotated[str, typer.Argument(help="As `autoslo status` shows it.")]


@group.command(epilog="Example: autoslo cluster add 16 --pin")
@with_server
def add(
    server: Remote,
    size: Annotated[int, typer.Argument(min=1, max=2**31, help="Its size, such as its RPUs.")],
    pin: Annotated[bool, typer.Option("--pin", help="Keep it however idle it is.")] = False,
    as_json: JsonFlag = False,
) -> None:
    """Start a cluster, within the caps. It gets queries once it is ready."""
    name = call(server, "AddCluster", size=size, pinned=pin).cluster
    report(as_json, f"{name} is starting.", cluster=name, size=size)


@group.command(epilog="Example: autoslo cluster drain replica-2")
@with_server
def drain(server: Remote, name: _Name, as_json: JsonFlag = False) -> None:
    """Give a cluster no more queries, and delete it when those that it has are done."""
    call(server, "DrainCluster", cluster=name)
    report(as_json, f"{name} is draining, and will then be deleted.", cluster=name)


@group.command(epilog="Example: autoslo cluster pin replica-2")
@with_server
def pin(server: Remote, name: _Name, as_json: JsonFlag = False) -> None:
    """Keep a cluster however idle it is."""
    call(server, "PinCluster", cluster=name, pinned=True)
    report(as_json, f"{name} is pinned.", cluster=name, pinned=True)


@group.command(epilog="Example: autoslo cluster unpin replica-2")
@with_server
def unpin(server: Remote, name: _Name, as_json: JsonFlag = False) -> None:
    """Let the autoscaler remove a pinned cluster again."""
    call(server, "PinCluster", cluster=name, pinned=False)
    report(as_json, f"{name} is not pinned.", cluster=name, pinned=False)

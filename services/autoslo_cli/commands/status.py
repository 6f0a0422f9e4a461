"""`autoslo status` and `autoslo audit`."""

from contextlib import suppress
from typing import Annotated

import typer

from autoslo_cli import status_view
from autoslo_cli.controls import call, fields_of, read_status, with_server
from autoslo_cli.output import JsonFlag, print_json, stdout
from autoslo_cli.remote import Remote

app = typer.Typer()


@app.command(epilog="Example: autoslo status --watch")
@with_server
def status(
    server: Remote,
    watch: Annotated[
        bool, typer.Option("--watch", help="Refresh every second. With --json, one line each time.")
    ] = False,
    decisions: Annotated[
        int, typer.Option(min=0, max=1000, help="How many of the latest decisions to show.")
    ] = 10,
    as_json: JsonFlag = False,
) -> None:
    """Show the fleet, today's attainment and spend, and the latest scaling decisions."""
    first = read_status(server, decisions)
    if watch:
        with suppress(KeyboardInterrupt):
            status_view.watch(first, lambda: read_status(server, decisions), as_json)
    elif as_json:
        print_json(status_view.document(first))
    else:
        stdout.print(status_view.render(first))


@app.command(epilog="Example: autoslo audit --count 100")
@with_server
def audit(
    server: Remote,
    count: Annotated[int, typer.Option(min=1, max=1000, help="How many of the latest.")] = 20,
    as_json: JsonFlag = False,
) -> None:
    """Show what operators have changed, when and from where."""
    entries = call(server, "ListAuditEntries", count=count).entries
    if as_json:
        print_json([fields_of(entry) for entry in entries])
        return
    lines = [f"{status_view.local_time(e.time_s)}  {e.caller}  {e.command}" for e in entries]
    stdout.print("\n".join(lines) or "Nothing has been changed.", soft_wrap=True)

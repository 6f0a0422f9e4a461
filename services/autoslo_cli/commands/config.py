"""`autoslo config check`: tries a config before a service depends on it."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli.output import JsonFlag, print_json

app = typer.Typer()
group = typer.Typer(
    help="Work with the config file.",
    epilog="Example: autoslo config check --config autoslo.yaml",
    no_args_is_help=True,
)
app.add_typer(group, name="config")

_COLORS = {"ok": "green", "warning": "yellow", "failed": "red", "skipped": None}


@group.command(epilog="Example: autoslo config check --config autoslo.yaml")
def check(
    config: Annotated[
        Path | None,
        typer.Option(envvar="AUTOSLO_CONFIG", help="YAML file. AUTOSLO_* variables override it."),
    ] = None,
    no_sql: Annotated[
        bool, typer.Option("--no-sql", help="Skip the datashare, so that nothing is billed.")
    ] = False,
    as_json: JsonFlag = False,
) -> None:
    """Validate the config, then try Redis, the credentials, each endpoint and the datashare.

    Checking a datashare sends SQL to the producer, which bills a minute if it is idle.
    """
    from autoslo_cli.checks import run_checks
    from autoslo_core.errors import InputError

    findings = []
    for found in run_checks(config, sql=not no_sql, notify=lambda n: typer.echo(n, err=True)):
        findings.append(found)
        if not as_json:
            status = typer.style(found.status.ljust(8), fg=_COLORS[found.status])
            typer.echo(f"{status} {found.check}: {found.detail}")
    failed = [found.check for found in findings if found.status == "failed"]
    if as_json:
        print_json({"ok": not failed, "checks": [asdict(found) for found in findings]})
    if failed:
        raise InputError(f"These checks failed: {', '.join(failed)}.")

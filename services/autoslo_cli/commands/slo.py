"""`autoslo slo`: changes SLO classes and rules with no restart."""

import json
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli.controls import call, report, with_server
from autoslo_cli.output import JsonFlag, print_json
from autoslo_cli.remote import Remote
from autoslo_core.errors import InputError

app = typer.Typer()
group = typer.Typer(
    help="Show or change SLO classes and rules, with no restart.",
    epilog="Example: autoslo slo apply autoslo.yaml",
    no_args_is_help=True,
)
app.add_typer(group, name="slo")


@group.command(epilog="Example: autoslo slo show > slo.yaml")
@with_server
def show(server: Remote, as_json: JsonFlag = False) -> None:
    """Print the `slo` section in force, in the form that `apply` takes. Durations are seconds."""
    import yaml

    reply = call(server, "GetSloRules")
    document = {"slo": json.loads(reply.slo_json)}
    if as_json:
        print_json(document)
    else:
        origin = "`autoslo slo apply`" if reply.applied else "the config"
        typer.echo(f"# From {origin}.\n{yaml.safe_dump(document, sort_keys=False)}", nl=False)


@group.command(epilog="Example: autoslo slo apply slo.yaml")
@with_server
def apply(
    server: Remote,
    file: Annotated[Path, typer.Argument(help="YAML with an `slo` section. The rest is ignored.")],
    as_json: JsonFlag = False,
) -> None:
    """Put a file's `slo` section in place of the config's, whole, until `reset`."""
    from autoslo_runtime.settings import parse_settings
    from autoslo_runtime.settings.yaml_file import decode, parse_yaml, read_file

    document = parse_yaml(decode(read_file(file), str(file)), str(file))
    if not isinstance(document, dict) or not document.get("slo"):
        raise InputError(f"{file} has no `slo:` section. `autoslo slo show` prints one.")
    slo = parse_settings({"slo": document["slo"]}, str(file)).slo
    call(server, "SetSloRules", slo_json=slo.model_dump_json(exclude_none=True))
    counts = {"classes": len(slo.classes), "rules": len(slo.rules)}
    report(as_json, "In force. Classes: {classes}. Rules: {rules}.".format(**counts), **counts)


@group.command(epilog="Example: autoslo slo reset")
@with_server
def reset(server: Remote, as_json: JsonFlag = False) -> None:
    """Go back to the config's `slo` section."""
    call(server, "SetSloRules", slo_json="")
    report(as_json, "The config's SLO classes and rules are in force.", applied=False)

"""`autoslo state`: backs up what Redis holds, and restores it."""

import os
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager, nullcontext
from dataclasses import asdict
from pathlib import Path
from typing import IO, TYPE_CHECKING, Annotated

import typer

from autoslo_cli import tuning
from autoslo_cli.output import JsonFlag, print_json
from autoslo_core.errors import InputError

if TYPE_CHECKING:
    from autoslo_store.backup import Summary

app = typer.Typer()
group = typer.Typer(
    help="Back up and restore models, plans and history.",
    epilog="Example: autoslo state export backup.jsonl.gz --config autoslo.yaml",
    no_args_is_help=True,
)
app.add_typer(group, name="state")

_PIPE = Path("-")


@group.command(epilog="Example: autoslo state export backup.jsonl.gz")
def export(
    file: Annotated[Path, typer.Argument(help="The file to write, or - for standard output.")],
    replace: Annotated[bool, typer.Option("--replace", help="Replace an existing file.")] = False,
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Write models, plans, history and operators' settings to a file. Services may keep running."""
    from autoslo_store.backup import export_state
    from autoslo_store.connection import connect

    if file == _PIPE and (as_json or sys.stdout.isatty()):
        raise InputError("With -, redirect standard output to a file, and leave --json out.")
    target = nullcontext(sys.stdout.buffer) if file == _PIPE else _whole_file(file, replace)
    with closing(connect(tuning.settings_with(config).redis)) as store, target as out:
        summary = export_state(store, out)
    _report("Exported", summary, as_json, err=file == _PIPE)


@group.command("import", epilog="Example: autoslo state import backup.jsonl.gz")
def import_(
    file: Annotated[Path, typer.Argument(help="From `state export`, or - for standard input.")],
    replace: Annotated[
        bool, typer.Option("--replace", help="Discard the models, plans and history in Redis.")
    ] = False,
    config: tuning.ConfigOption = None,
    as_json: JsonFlag = False,
) -> None:
    """Restore a backup into a fresh Redis, whole or not at all."""
    from autoslo_store.backup import import_state
    from autoslo_store.connection import connect
    from autoslo_store.journal import record_audit

    with (
        nullcontext(sys.stdin.buffer) if file == _PIPE else file.open("rb") as source,
        closing(connect(tuning.settings_with(config).redis)) as store,
    ):
        summary = import_state(store, source, replace=replace)
        record_audit(store, "redis", "state import" + " --replace" * replace)
    _report("Imported", summary, as_json)


@contextmanager
def _whole_file(path: Path, replace: bool) -> Iterator[IO[bytes]]:
    """The file appears only once all of it is on disk, readable by its owner alone."""
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file.")
    # A scheduled export of a Redis that has just lost its data must not replace the good backup.
    if path.exists() and not replace:
        raise InputError(f"{path} exists: choose another name, or pass --replace.")
    path = path.resolve()
    try:
        with tempfile.TemporaryDirectory(prefix=".autoslo-", dir=path.parent) as folder:
            draft = Path(folder, "draft")
            draft.touch(0o600)
            with draft.open("wb") as file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            draft.replace(path)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def _report(verb: str, summary: "Summary", as_json: bool, err: bool = False) -> None:
    if as_json:
        print_json(asdict(summary))
        return
    rows = {
        "Models": f"{summary.models:,}",
        "Plans": f"{summary.plans:,}",
        "Templates": f"{summary.templates:,}",
        "Reservoir hours": f"{summary.reservoir_hours:,}",
        "Training log": f"{summary.training_queries:,}",
        "SLO rules": "applied" if summary.slo_applied else "the config's",
    }
    lines = [f"{verb}:", *(f"  {name:<17}{value}" for name, value in rows.items())]
    typer.echo("\n".join(lines), err=err)

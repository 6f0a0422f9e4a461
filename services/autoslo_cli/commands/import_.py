"""`autoslo import`: any supported export to the history format."""

from collections import Counter
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from autoslo_cli.output import JsonFlag, print_json, progress_bar
from autoslo_core.errors import InputError

app = typer.Typer()


class _DateOrder(StrEnum):
    DMY = "dmy"
    MDY = "mdy"


@app.command("import", epilog="Example: autoslo import export.csv --size 32 --out history.csv.gz")
def import_logs(
    logs: Annotated[
        list[Path],
        typer.Argument(
            metavar="LOG...", help="Exports as CSV, JSON Lines or Parquet, gzipped or not."
        ),
    ],
    out: Annotated[
        Path, typer.Option(help="Ends in .csv, .csv.gz, .jsonl, .jsonl.gz or .parquet.")
    ],
    size: Annotated[
        int | None, typer.Option(help="The cluster's size (RPUs), for a log that gives none.")
    ] = None,
    date_order: Annotated[
        _DateOrder | None, typer.Option(help="Whether 01/02/2024 has the day or the month first.")
    ] = None,
    timezone: Annotated[
        str, typer.Option(help="The zone of times that give none, such as Europe/Berlin.")
    ] = "UTC",
    encoding: Annotated[
        str | None, typer.Option(help="For text that is not UTF-8 or UTF-16, such as cp1252.")
    ] = None,
    as_json: JsonFlag = False,
) -> None:
    """Merge query logs from Redshift, Snowflake or AutoSLO into one history file."""
    from autoslo_history.reader import describe_skipped, read_records
    from autoslo_history.rows import MAX_SIZE, ReadOptions
    from autoslo_history.times import BadValue, zone_named
    from autoslo_history.writer import write_history

    if size is not None and not 1 <= size <= MAX_SIZE:
        raise InputError(f"--size is {size}, expected a whole number from 1 to {MAX_SIZE}.")
    if out.exists() and any(out.samefile(log) for log in logs):
        raise InputError(f"--out {out} would overwrite one of the logs: choose another name.")
    try:
        zone = zone_named(timezone)
    except BadValue as problem:
        raise InputError(f'--timezone is "{timezone}", {problem}.') from None
    options = ReadOptions(
        size=size,
        date_order=date_order.value if date_order else None,
        zone=zone,
        encoding=encoding,
    )
    skipped: Counter[str] = Counter()
    with progress_bar() as progress:
        queries = write_history(out, read_records(logs, options, skipped, progress), progress)
    if as_json:
        print_json({"out": out, "queries": queries, "skipped": dict(skipped)})
        return
    typer.echo(f"Wrote {queries:,} {'query' if queries == 1 else 'queries'} to {out}.")
    if skipped:
        typer.echo(f"Skipped: {describe_skipped(skipped)}.")

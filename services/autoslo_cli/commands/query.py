"""`autoslo query` and `autoslo explain`."""

import json
import math
import sys
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from datetime import date, time, timedelta
from decimal import Decimal
from itertools import chain
from typing import Annotated

import typer

import autoslo
from autoslo_cli import remote
from autoslo_cli.output import JsonFlag, print_json, stderr, stdout
from autoslo_core.errors import InputError

app = typer.Typer()

_Sql = Annotated[str, typer.Argument(metavar="SQL", help="The statement, or - to read stdin.")]
_Slo = Annotated[str | None, typer.Option("--slo", help="The latency SLO, such as 2s or 500ms.")]
_SloClass = Annotated[str | None, typer.Option("--slo-class", help="A configured SLO, by name.")]
_Writer = Annotated[bool, typer.Option("--writer", help="Use the writer even for a plain read.")]

# Columns are sized by the first rows, so that the rest can be printed as they come.
_SIZING_ROWS = 1000
_MAX_PADDING = 60
_EXPLAIN_TIMEOUT_S = 30.0
# A cell must not move the cursor or recolour the terminal.
_CONTROL_CHARACTERS = {code: repr(chr(code))[1:-1] for code in [*range(32), *range(127, 160)]}


@app.command(epilog='Example: autoslo query "select count(*) from item" --slo 2s')
def query(
    sql: _Sql,
    slo: _Slo = None,
    slo_class: _SloClass = None,
    timeout: Annotated[str | None, typer.Option(help="Cancel it after this long.")] = None,
    writer: _Writer = False,
    as_json: JsonFlag = False,
    address: remote.AddressOption = remote.DEFAULT_ADDRESS,
    token: remote.TokenOption = None,
    tls: remote.TlsOption = False,
    ca_file: remote.CaFileOption = None,
    cert_file: remote.CertFileOption = None,
    key_file: remote.KeyFileOption = None,
) -> None:
    """Run a statement, and say where it ran and whether it met its SLO."""
    slo_s, timeout_s = _seconds("--slo", slo), _seconds("--timeout", timeout)
    with remote.Remote(address, token, tls, ca_file, cert_file, key_file).connect() as connection:
        try:
            cursor = connection.execute(
                _text(sql), slo=slo_s, slo_class=slo_class, timeout=timeout_s, writer=writer
            )
            (_print_as_json if as_json else _print_as_table)(cursor)
        except autoslo.Error as error:
            if error.sqlstate is None:
                raise
            raise InputError(f"[{error.sqlstate}] {error}") from None


@app.command(epilog='Example: autoslo explain "select count(*) from item" --slo 2s')
def explain(
    sql: _Sql,
    slo: _Slo = None,
    slo_class: _SloClass = None,
    writer: _Writer = False,
    as_json: JsonFlag = False,
    address: remote.AddressOption = remote.DEFAULT_ADDRESS,
    token: remote.TokenOption = None,
    tls: remote.TlsOption = False,
    ca_file: remote.CaFileOption = None,
    cert_file: remote.CertFileOption = None,
    key_file: remote.KeyFileOption = None,
) -> None:
    """Show where a statement would go now, and why. Nothing is run."""
    from google.protobuf.json_format import MessageToDict

    from autoslo._statement import build_statement
    from autoslo.v1 import router_pb2, router_pb2_grpc

    statement = build_statement(
        _text(sql), None, slo=_seconds("--slo", slo), slo_class=slo_class, writer=writer
    )
    router = remote.Remote(address, token, tls, ca_file, cert_file, key_file)
    with router.channel() as channel:
        reply = router_pb2_grpc.RouterServiceStub(channel).Explain(
            router_pb2.ExplainRequest(statement=statement),
            timeout=_EXPLAIN_TIMEOUT_S,
            metadata=router.metadata,
        )
    if as_json:
        print_json(
            MessageToDict(
                reply, always_print_fields_with_no_presence=True, preserving_proto_field_name=True
            )
        )
        return
    stdout.print(f"Would run on {reply.cluster}. {reply.reason}")
    stdout.print(f"Template {reply.fingerprint}, SLO {reply.slo_s:g} s, policy {reply.policy}.\n")
    names = ["cluster", "size", "running", "predicted", "miss chance", "added misses", "added cost"]
    rows = [
        [
            candidate.cluster + (" *" if candidate.cluster == reply.cluster else ""),
            str(candidate.size),
            str(candidate.running),
            f"{candidate.predicted_s:.3f} s",
            f"{candidate.miss_probability:.1%}",
            f"{candidate.added_violations:.3f}",
            f"${candidate.added_cost:.4f}",
        ]
        for candidate in reply.candidates
    ]
    _print_rows(names, rows, [])


def _text(sql: str) -> str:
    try:
        return sys.stdin.buffer.read().decode("utf-8-sig") if sql == "-" else sql
    except UnicodeDecodeError:
        raise InputError("The statement on stdin is not UTF-8.") from None


def _seconds(flag: str, text: str | None) -> float | None:
    if text is None:
        return None
    from autoslo_runtime.settings.duration import parse_duration

    try:
        seconds = parse_duration(text)
    except InputError as error:
        raise InputError(f"{flag}: {error}") from None
    if seconds == 0:
        raise InputError(f"{flag} must be more than zero.")
    return seconds


def _print_as_table(cursor: autoslo.Cursor) -> None:
    if cursor.description is not None:
        names = [_cell(column.name) for column in cursor.description]
        first = [[*map(_cell, row)] for row in cursor.fetchmany(_SIZING_ROWS)]
        _print_rows(names, first, ([*map(_cell, row)] for row in cursor))
    report, count = cursor.report, cursor.rowcount
    rows = "Done" if count < 0 else f"{count:,} row{'' if count == 1 else 's'}"
    stderr.print(
        f"{rows} on {report.cluster} in {report.latency_s:.3f} s (predicted "
        f"{report.predicted_s:.3f} s). SLO of {report.slo_s:g} s "
        f"{'met' if report.slo_met else 'missed'}.",
        soft_wrap=True,
    )


def _print_rows(names: list[str], first: list[list[str]], rest: Iterable[Sequence[str]]) -> None:
    widths = [min(max(map(len, cells)), _MAX_PADDING) for cells in zip(names, *first, strict=True)]
    for row in chain([names, ["-" * width for width in widths]], first, rest):
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    sys.stdout.flush()


def _cell(value: object) -> str:
    if value is None:
        return "NULL"
    plain = _plain(value)
    text = plain if isinstance(plain, str) else json.dumps(plain, ensure_ascii=False)
    return text.translate(_CONTROL_CHARACTERS)


def _print_as_json(cursor: autoslo.Cursor) -> None:
    """A row at a time, so that a result of any size can be piped."""
    names = [column.name for column in cursor.description or ()]
    print(f'{{"columns": {json.dumps(names)}, "rows": [', end="")
    for number, row in enumerate(cursor if cursor.description is not None else ()):
        print(",\n  " if number else "\n  ", json.dumps(_plain(row)), sep="", end="")
    print(f'\n], "rowcount": {cursor.rowcount}, "report": {json.dumps(asdict(cursor.report))}}}')


def _plain(value: object) -> object:
    """What JSON cannot hold exactly becomes text."""
    match value:
        case list() | tuple():
            return [_plain(item) for item in value]
        case float() if not math.isfinite(value):
            return json.dumps(value)
        case Decimal():
            return f"{value:f}"
        case bytes():
            return "\\x" + value.hex()
        case date() | time():
            return value.isoformat()
        case timedelta():
            return str(value)
    return value

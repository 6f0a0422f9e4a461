"""The file of `autoslo state export`: gzipped JSON Lines, with a header, pieces and a trailer.

Gzip's checksum shows damage, and the trailer shows that the export ran to its end.
"""

import gzip
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import IO, Literal, TypeVar

from autoslo_core.errors import InputError
from autoslo_core.tuning import plan
from autoslo_model import model_file, template
from autoslo_sql import features
from autoslo_store import connection, documents

FORMAT_VERSION = 1

# Values travel as Redis holds them, so the header names the versions that they can have.
_CONTENTS = {
    "layout": connection.FORMAT_VERSION,
    "model": model_file.FORMAT_VERSION,
    "plan": plan.FORMAT_VERSION,
    "features": features.FORMAT_VERSION,
    "runs": template.FORMAT_VERSION,
}
_MAX_LINE_BYTES = 2 * model_file.MAX_FILE_BYTES  # The largest model fits, in base64.
_PIECE_BYTES = 1 << 20

Line = TypeVar("Line")


@dataclass(frozen=True)
class Piece:
    """Some of one key's rows: a field and its value, a member and its score, or a stream entry."""

    key: str
    rows: list[list[str]]


@dataclass(frozen=True)
class _Kind:
    format: Literal["autoslo-state"]
    version: int


@dataclass(frozen=True)
class _Header(_Kind):
    exported_s: float
    contents: Mapping[str, int]


@dataclass(frozen=True)
class _Trailer:
    totals: Mapping[str, int]  # Of rows, by key.


class DamagedBackupError(InputError):
    def __init__(self, why: str) -> None:
        super().__init__(f"The backup is damaged: {why}. Nothing was imported.")


def write_backup(file: IO[bytes], exported_s: float, pieces: Iterable[Piece]) -> Counter[str]:
    """Returns the number of rows of each key."""
    totals: Counter[str] = Counter()
    with gzip.GzipFile("", "wb", compresslevel=3, fileobj=file, mtime=0) as out:
        header = _Header("autoslo-state", FORMAT_VERSION, exported_s, _CONTENTS)
        out.write(documents.dump(_Header, header) + b"\n")
        for piece in pieces:
            for rows in _bounded(piece.rows):
                out.write(documents.dump(Piece, Piece(piece.key, rows)) + b"\n")
                totals[piece.key] += len(rows)
        out.write(documents.dump(_Trailer, _Trailer(totals)) + b"\n")
    return totals


def _bounded(rows: list[list[str]]) -> Iterator[list[list[str]]]:
    start = size = 0
    for end, row in enumerate(rows, start=1):
        size += sum(map(len, row))
        if size >= _PIECE_BYTES or end == len(rows):
            yield rows[start:end]
            start, size = end, 0


def read_backup(file: IO[bytes]) -> tuple[float, Iterator[Piece]]:
    """When it was exported, and its pieces. They are sound only if their iteration ends well."""
    lines = _lines(file)
    try:
        first = next(lines, b"")
        version = documents.load(_Kind, first).version
    except InputError:
        raise InputError(
            "This is not a backup from `autoslo state export`, or its start is damaged. "
            "It must be as it was written, still compressed."
        ) from None
    _check_version("format", version, FORMAT_VERSION)
    header = _parse(_Header, first, 1)
    for name, version in header.contents.items():
        _check_version(f"{name[:40]} format", version, _CONTENTS.get(name, 0))
    return header.exported_s, _pieces(lines)


def _check_version(what: str, version: int, known: int) -> None:
    if version > known:
        raise InputError(
            f"The backup has {what} {version}, and this release reads up to {known}: "
            "upgrade AutoSLO."
        )


def _lines(file: IO[bytes]) -> Iterator[bytes]:
    try:
        with gzip.GzipFile(fileobj=file, mode="rb") as text:
            while line := text.readline(_MAX_LINE_BYTES):
                if len(line) == _MAX_LINE_BYTES:
                    raise DamagedBackupError(f"a line is over {_MAX_LINE_BYTES >> 20} MB")
                yield line
    except EOFError:
        raise DamagedBackupError("it is cut short") from None
    except (gzip.BadGzipFile, zlib.error):
        raise DamagedBackupError("it fails its checksum") from None


def _pieces(lines: Iterator[bytes]) -> Iterator[Piece]:
    totals: Counter[str] = Counter()
    for number, line in enumerate(lines, start=2):
        if line.startswith(b'{"totals"'):
            if next(lines, None) is not None or _parse(_Trailer, line, number).totals != totals:
                raise DamagedBackupError("its rows do not add up to its totals")
            return
        piece = _parse(Piece, line, number)
        totals[piece.key] += len(piece.rows)
        yield piece
    raise DamagedBackupError("it is cut short")


def _parse(kind: type[Line], line: bytes, number: int) -> Line:
    try:
        return documents.load(kind, line)
    except InputError:
        raise DamagedBackupError(f"line {number} cannot be read") from None

"""Writes the history format, as CSV, JSON Lines or Parquet."""

import gzip
import json
import math
import os
import struct
import tempfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import IO, cast

from autoslo_core.errors import InputError
from autoslo_history.history import Status, arrival_order
from autoslo_history.record import COLUMNS, Record, to_csv_text
from autoslo_history.times import format_time

_Row = dict[str, str | int | float | None]
_Writer = Callable[[IO[bytes], list[str], Iterator[_Row]], None]

_BATCH_ROWS = 8192
_BATCH_LENGTH = 16 << 20
_STATUS_NAMES = [status.name.lower() for status in Status]
# Size, latency, status and SLO, then the length of the features, which precede the SQL.
_SPOOLED = struct.Struct("<idbdI")


def write_history(
    path: Path, records: Iterable[Record], progress: Callable[[str, float], None] | None = None
) -> int:
    """Writes the records in order of arrival, and counts them. `path` changes whole or not at all.

    Its name picks the format. The records wait on disk to be sorted, so SQL costs no memory.
    """
    write = writer_for(path)
    with tempfile.TemporaryDirectory(prefix=".autoslo-", dir=path.parent) as folder:
        with Path(folder, "spool").open("w+b") as file:
            spool = _Spool(file, records)
            draft = Path(folder, "draft")
            with draft.open("wb") as raw, _compressing(raw, path) as out:
                write(out, spool.columns, spool.rows(progress))
        draft.replace(path)
    return len(spool.index)


def writer_for(path: Path) -> _Writer:
    """Refuses a path that cannot take a history, so that a command can ask before its work."""
    if not path.parent.is_dir():
        raise InputError(f"Cannot write {path}: there is no folder {path.parent}.")
    if path.exists() and not path.is_file():
        raise InputError(f"Cannot write {path}: it is not a regular file.")
    if not os.access(path.parent, os.W_OK):
        raise InputError(f"Cannot write {path}: no permission to write in {path.parent}.")
    for ending, write in _WRITERS.items():
        if path.name.lower().endswith(ending):
            return write
    raise InputError(f"Cannot tell the format of {path}: end its name in {', '.join(_WRITERS)}.")


class _Spool:
    def __init__(self, file: IO[bytes], records: Iterable[Record]) -> None:
        self._file = file
        self.index: list[tuple[float, int, str, str, int, int]] = []
        has_slo = has_features = False
        offset = 0
        for r in records:
            has_slo = has_slo or not math.isnan(r.slo_s)
            has_features = has_features or bool(r.plan_features)
            numbers = _SPOOLED.pack(r.size, r.latency_s, r.status, r.slo_s, len(r.plan_features))
            length = file.write(numbers + (r.plan_features + r.query_text).encode(errors="replace"))
            self.index.append((*arrival_order(r.start_s, r.query_id), r.cluster, offset, length))
            offset += length
        file.flush()
        self.index.sort()
        self.columns = [*COLUMNS, *["slo_s"] * has_slo, *["plan_features"] * has_features]

    def rows(self, progress: Callable[[str, float], None] | None) -> Iterator[_Row]:
        for done, (start_s, _, query_id, cluster, offset, length) in enumerate(self.index):
            if progress and done % _BATCH_ROWS == 0:
                progress("Writing", done / len(self.index))
            data = os.pread(self._file.fileno(), length, offset)
            size, latency_s, status, slo_s, features_length = _SPOOLED.unpack_from(data)
            text = data[_SPOOLED.size :].decode()
            ended = not math.isnan(latency_s)
            yield {
                "query_id": _encodable(query_id),
                "start_time": format_time(start_s),
                "cluster": _encodable(cluster),
                "size": size,
                "latency_s": latency_s if ended else None,
                "status": _STATUS_NAMES[status] if ended else None,
                "query_text": text[features_length:],
                "slo_s": None if math.isnan(slo_s) else slo_s,
                "plan_features": text[:features_length] or None,
            }


def _encodable(text: str) -> str:
    """JSON can spell half of a surrogate pair, which UTF-8 cannot."""
    return text if text.isascii() else text.encode(errors="replace").decode()


def _compressing(raw: IO[bytes], path: Path) -> IO[bytes]:
    if path.suffix.lower() != ".gz":
        return raw
    # No name and no time, so that the same rows give the same bytes.
    return cast(IO[bytes], gzip.GzipFile("", "wb", compresslevel=1, fileobj=raw, mtime=0))


def _batches(rows: Iterator[_Row]) -> Iterator[list[_Row]]:
    batch: list[_Row] = []
    length = 0
    for row in rows:
        batch.append(row)
        length += len(str(row["query_text"]))
        if len(batch) == _BATCH_ROWS or length > _BATCH_LENGTH:
            yield batch
            batch, length = [], 0
    if batch:
        yield batch


def _csv_cell(value: str | float | None) -> str:
    # The csv module looks at each character in turn, which is slow on long SQL.
    if not isinstance(value, str):
        return "" if value is None else repr(value)
    text = to_csv_text(value)
    if "," in text or '"' in text or "\n" in text or "\r" in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def _write_csv(out: IO[bytes], columns: list[str], rows: Iterator[_Row]) -> None:
    out.write(f"{','.join(columns)}\n".encode())
    for batch in _batches(rows):
        lines = [",".join([_csv_cell(row[name]) for name in columns]) + "\n" for row in batch]
        out.write("".join(lines).encode())


def _write_json_lines(out: IO[bytes], columns: list[str], rows: Iterator[_Row]) -> None:
    for batch in _batches(rows):
        lines = [json.dumps({name: row[name] for name in columns}) + "\n" for row in batch]
        out.write("".join(lines).encode())


def _write_parquet(out: IO[bytes], columns: list[str], rows: Iterator[_Row]) -> None:
    import pyarrow
    import pyarrow.parquet

    types = {
        "start_time": pyarrow.timestamp("us", "UTC"),
        "size": pyarrow.int32(),
        "latency_s": pyarrow.float64(),
        "slo_s": pyarrow.float64(),
    }
    schema = pyarrow.schema([(name, types.get(name, pyarrow.string())) for name in columns])
    with pyarrow.parquet.ParquetWriter(out, schema, compression="zstd") as writer:
        for batch in _batches(rows):
            table = pyarrow.table({name: [row[name] for row in batch] for name in columns})
            writer.write_table(table.cast(schema))


_WRITERS: dict[str, _Writer] = {
    ".csv": _write_csv,
    ".csv.gz": _write_csv,
    ".jsonl": _write_json_lines,
    ".jsonl.gz": _write_json_lines,
    ".parquet": _write_parquet,
}

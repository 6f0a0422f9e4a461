"""Opens a CSV, JSON Lines or Parquet file, gzipped or not, as rows of text. Content decides."""

import codecs
import csv
import gzip
import io
import json
import re
import stat
import zlib
from collections.abc import Collection, Generator, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache, partial
from itertools import islice
from operator import itemgetter
from pathlib import Path
from typing import IO, Any, cast

from autoslo_core.errors import InputError

# Room for a 16 MB statement with its quotes doubled.
MAX_ROW_LENGTH = 40 * 1024 * 1024
_HEADER_SEARCH_LINES = 50
_KEY_SEARCH_LINES = 1000
_BATCH_ROWS = 2048

# UTF-32 first: its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_ARCHIVES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x28\xb5\x2f\xfd", b"\xfd7zXZ", b"BZh9")

# A row's number, as an editor or a spreadsheet shows it, and its cells. A cell that is absent is
# empty. The cells are None for a note between the rows, such as psql's "(12 rows)".
Row = tuple[int, Sequence[str] | None]


class Table:
    """`columns` holds the names in lower case. Each call of `rows` reads the file anew."""

    def __init__(self, path: Path, known_columns: Collection[str], encoding: str | None) -> None:
        status = path.stat()
        if not stat.S_ISREG(status.st_mode):
            raise InputError(f"{path} is not a regular file: name each log file itself.")
        self.path = path
        self.delimiter = ""
        self._size = status.st_size
        self._header_line = 0
        self._files: list[IO[bytes]] = []
        with self._bytes() as file:
            head = file.read(4096)
        if head.startswith(_ARCHIVES):
            raise InputError(
                f"{path} is a spreadsheet or an archive: save it as CSV, JSON Lines or Parquet."
            )
        self._encoding = _encoding_of(head, encoding)
        start = head.decode(self._encoding, errors="ignore").lstrip()
        if head.startswith(b"PAR1"):
            self.columns, self._read = self._parquet_columns(), self._parquet_rows
        elif start.startswith("{"):
            self.columns, self._read = self._json_columns(), self._json_rows
        elif re.match(r"\[\s*[{\]]", start):
            raise InputError(f"{path} is one JSON array: save it as JSON Lines, one query a line.")
        elif not start and len(head) < 4096:
            raise InputError(f"{path} is empty.")
        else:
            self.columns, self._read = self._csv_columns(known_columns), self._csv_rows

    def rows(self, wanted: Sequence[str]) -> Generator[Row, None, None]:
        for name in wanted:
            if self.columns.count(name) > 1:
                raise InputError(f"{self.path} has two columns named {name}: remove one.")
        return self._read(wanted)

    @property
    def fraction_read(self) -> float:
        return self._files[0].tell() / self._size if self._files else 1.0

    def error(self, row: int, problem: str) -> InputError:
        return InputError(f"{self.path}, row {row}: {problem}")

    @contextmanager
    def _bytes(self) -> Iterator[IO[bytes]]:
        with self.path.open("rb") as raw:
            self._files.append(raw)
            try:
                zipped = raw.peek(2)[:2] == b"\x1f\x8b"
                yield cast(IO[bytes], gzip.GzipFile(fileobj=raw)) if zipped else raw
            except (gzip.BadGzipFile, EOFError, zlib.error):
                raise InputError(f"{self.path}: the gzip data is damaged or cut short.") from None
            finally:
                self._files.remove(raw)

    def _lines(self) -> Iterator[str]:
        with self._bytes() as file, io.TextIOWrapper(file, self._encoding) as text:
            try:
                for line in iter(partial(text.readline, MAX_ROW_LENGTH), ""):
                    if len(line) == MAX_ROW_LENGTH:
                        raise InputError(f"{self.path} has a line over {MAX_ROW_LENGTH >> 20} MB.")
                    yield line
            except UnicodeError:
                raise InputError(
                    f"{self.path} is not {self._encoding.removesuffix('-sig').upper()} text: name "
                    "its encoding, as in `autoslo import --encoding cp1252`."
                ) from None

    def _csv_columns(self, known: Collection[str]) -> list[str]:
        """The header is the first line with the most known names, under any delimiter."""
        csv.field_size_limit(MAX_ROW_LENGTH)
        best: list[str] = []
        most = 0
        for number, line in enumerate(islice(self._lines(), _HEADER_SEARCH_LINES)):
            for delimiter in ",;\t|":
                cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
                names = [_column_name(cell[:100]) for cell in cells]
                if (count := sum(name in known for name in names)) > most:
                    best, most, self.delimiter, self._header_line = names, count, delimiter, number
        return best

    def _csv_rows(self, wanted: Sequence[str]) -> Generator[Row, None, None]:
        width = len(self.columns)
        places = [self.columns.index(name) if name in self.columns else width for name in wanted]
        # With one place more, the getter gives a tuple even for one column.
        pick = itemgetter(*places, width)
        # Some tools drop a row's last cells when they are empty. A row's text is never empty.
        shortest = self.columns.index("query_text") + 1
        lines = islice(self._lines(), self._header_line, None)
        reader = csv.reader(lines, delimiter=self.delimiter, skipinitialspace=True, strict=True)
        number = self._header_line
        try:
            for cells in reader:
                number += 1
                if not any(cells[1:]):
                    if cells and cells[0].strip():
                        yield number, None
                    continue
                if len(cells) != width and (len(cells) < shortest or any(cells[width:])):
                    raise self.error(
                        number,
                        f"{len(cells)} cells under {width} columns. Is the file cut short, or "
                        "is SQL missing its quotes?",
                    )
                # The header comes again where exports were joined end to end.
                if len(text := cells[shortest - 1]) < 20 and _column_name(text) == "query_text":
                    continue
                cells += [""] * (width + 1 - len(cells))
                yield number, pick(cells)[:-1]
        except csv.Error as error:
            raise self.error(number + 1, f"broken quotes or a cut-off file ({error}).") from None

    def _json_objects(self) -> Iterator[tuple[int, dict[str, Any]]]:
        decode = json.JSONDecoder(parse_float=str, parse_int=str, parse_constant=str).decode
        for number, line in enumerate(self._lines(), start=1):
            if line.isspace():
                continue
            try:
                fields = decode(line.lstrip("\ufeff"))
            except (ValueError, RecursionError):
                fields = None
            if not isinstance(fields, dict):
                raise self.error(number, "expected one whole JSON object on each line.")
            yield number, {_column_name(key[:100]): value for key, value in fields.items()}

    def _json_columns(self) -> list[str]:
        objects = islice(self._json_objects(), _KEY_SEARCH_LINES)
        return list(dict.fromkeys(key for _, fields in objects for key in fields))

    def _json_rows(self, wanted: Sequence[str]) -> Generator[Row, None, None]:
        for number, fields in self._json_objects():
            values = [fields.get(name) for name in wanted]
            if any(isinstance(value, list | dict) for value in values):
                raise self.error(number, "a list or an object stands where one value belongs.")
            yield number, ["" if value is None else str(value) for value in values]

    @contextmanager
    def _parquet(self) -> Iterator[Any]:
        # Importing pyarrow takes longer than reading most CSV files.
        import pyarrow.parquet

        with self._bytes() as file:
            try:
                yield pyarrow.parquet.ParquetFile(file, buffer_size=1 << 20, pre_buffer=False)
            except (pyarrow.ArrowException, OSError, UnicodeError) as error:
                raise InputError(f"{self.path} cannot be read as Parquet: {error}") from None

    def _parquet_columns(self) -> list[str]:
        with self._parquet() as file:
            return [_column_name(name) for name in file.schema_arrow.names]

    def _parquet_rows(self, wanted: Sequence[str]) -> Generator[Row, None, None]:
        import pyarrow

        with self._parquet() as file:
            fields = dict(zip(self.columns, file.schema_arrow, strict=True))
            present = {name: fields[name] for name in wanted if name in fields}
            for name, field in present.items():
                if pyarrow.types.is_duration(field.type):
                    raise InputError(f"{self.path}: {name} is a duration, expected a number.")
            names = [field.name for field in present.values()]
            number = 0
            for batch in file.iter_batches(_BATCH_ROWS, columns=names, use_threads=False):
                columns = [
                    batch[present[name].name].cast(pyarrow.string()).fill_null("").to_pylist()
                    if name in present
                    else [""] * len(batch)
                    for name in wanted
                ]
                for cells in zip(*columns, strict=True):
                    number += 1
                    yield number, cells


@lru_cache(maxsize=1024)
def _column_name(title: str) -> str:
    return "_".join(title.lower().replace("-", " ").replace("\ufeff", "").split()).strip("\"'")


def _encoding_of(head: bytes, named: str | None) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    if named is not None:
        try:
            b"\0".decode(named, errors="ignore")
        except (LookupError, ValueError):
            raise InputError(f"Unknown text encoding {named!r}: try cp1252 or latin-1.") from None
        return named
    # Without a mark, UTF-16 shows by the zero half of each ASCII character.
    for half, encoding in ((head[1::2], "utf-16-le"), (head[::2], "utf-16-be")):
        if half.count(0) > len(half) / 2:
            return encoding
    return "utf-8"

"""Each kind of export, saved in each way that people save files, imports to the same rows."""

import csv
import gzip
import io
import json
from datetime import UTC, datetime, timedelta, timezone
from decimal import Decimal

import pyarrow
import pyarrow.parquet
import pytest

from autoslo_history.history import Status
from autoslo_history.reader import read_history

PACIFIC = timezone(timedelta(hours=-7))
# Id, start, milliseconds, failed, text.
QUERIES = [
    ("9", datetime(2024, 5, 2, 0, 0, 1, 250_000, UTC), 1234, False, "select 'é;', \"a,b\" from t"),
    ("10", datetime(2024, 5, 2, 0, 0, 1, 250_000, UTC), 80, True, "-- it's\nselect 1\n\n\tfrom u"),
    ("11", datetime(2024, 5, 27, 13, 5, 0, 0, UTC), 1_500_500, False, "delete from 表"),
]
EXPECTED = [
    (name, start.timestamp(), 8, ms / 1000, Status.FAILED if failed else Status.SUCCESS, text)
    for name, start, ms, failed, text in QUERIES
]


def history_row(name, start, ms, failed, text):
    return {
        "query_id": name,
        "start_time": start,
        "cluster": "main",
        "size": 8,
        "latency_s": ms / 1000,
        "status": "failed" if failed else "success",
        "query_text": text,
    }


def redshift_row(name, start, ms, failed, text):
    return {
        "query_id": int(name),
        "start_time": start.replace(tzinfo=None),
        "elapsed_time": ms * 1000,
        "status": ("failed" if failed else "success").ljust(10),
        "result_cache_hit": False,
        "query_text": text.replace("\n", "\\n"),
    }


def snowflake_row(name, start, ms, failed, text):
    return {
        "QUERY_ID": name,
        "QUERY_TEXT": text,
        "START_TIME": start.astimezone(PACIFIC),
        "TOTAL_ELAPSED_TIME": Decimal(ms),
        "EXECUTION_STATUS": "FAIL" if failed else "SUCCESS",
        "WAREHOUSE_NAME": "WH",
        "CLUSTER_NUMBER": 1,
        "WAREHOUSE_SIZE": "Large",
    }


def as_csv(rows, delimiter=",", header=str, number=str, time=str, **dialect):
    def cell(key, value):
        if isinstance(value, datetime):
            return time(value)
        is_latency = key.lower() in ("latency_s", "elapsed_time", "total_elapsed_time")
        return number(value) if is_latency else value

    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, **{"lineterminator": "\n"} | dialect)
    writer.writerow(map(header, rows[0]))
    writer.writerows([cell(*item) for item in row.items()] for row in rows)
    return text.getvalue()


def as_json_lines(rows, time=str):
    def plain(value):
        return time(value) if isinstance(value, datetime) else float(value)

    return "".join(json.dumps(row, default=plain, ensure_ascii=False) + "\n" for row in rows)


def as_parquet(rows):
    file = io.BytesIO()
    pyarrow.parquet.write_table(pyarrow.Table.from_pylist(rows), file)
    return file.getvalue()


def utc(moment):
    return moment.astimezone(UTC) if moment.tzinfo else moment.replace(tzinfo=UTC)


def spelled(pattern, zone=UTC):
    return lambda rows: as_csv(rows, time=lambda t: utc(t).astimezone(zone).strftime(pattern))


def european(number):
    return f"{number:,}".translate(str.maketrans(",.", ".,"))


NOT_SUMMED = ("start_time", "query_text")
SAVED = {
    "csv": as_csv,
    "gzip": lambda rows: gzip.compress(as_csv(rows).encode()),
    "parquet": as_parquet,
    "json lines": as_json_lines,
    "gzipped json lines": lambda rows: gzip.compress(as_json_lines(rows).encode()),
    "json lines with a bom": lambda rows: ("\n" + as_json_lines(rows)).encode("utf-16"),
    "epoch milliseconds": lambda rows: as_json_lines(rows, lambda t: int(utc(t).timestamp() * 1e3)),
    **{
        encoding: lambda rows, encoding=encoding: as_csv(rows).encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
    },
    "windows line ends": lambda rows: as_csv(rows).replace("\n", "\r\n"),
    "tabs": lambda rows: as_csv(rows, "\t"),
    "pipes": lambda rows: as_csv(rows, "|"),
    "all quoted": lambda rows: as_csv(rows, quoting=csv.QUOTE_ALL),
    "semicolons": lambda rows: as_csv(rows, ";"),
    "decimal commas": lambda rows: as_csv(rows, ";", number=lambda n: str(n).replace(".", ",")),
    "grouped with dots": lambda rows: as_csv(rows, ";", number=european),
    "grouped with commas": lambda rows: as_csv(rows, number="{:,}".format),
    "upper case": lambda rows: as_csv(rows, header=str.upper),
    "titles": lambda rows: as_csv(rows, header=lambda name: f" {name.replace('_', ' ').title()} "),
    "title row": lambda rows: 'Queries of "May, by status\n\n' + as_csv(rows),
    "excel's hint": lambda rows: "sep=;\n" + as_csv(rows, ";"),
    "blank rows": lambda rows: "\n" + as_csv(rows).replace("\n", "\n,,,,\n \n", 1) + "\n\n",
    "row count at the end": lambda rows: as_csv(rows) + "(3 rows)\n",
    "row of totals": lambda rows: as_csv(
        [*rows, {key: "" if key.lower() in NOT_SUMMED else 9 for key in rows[0]}]
    ),
    "extra columns": lambda rows: as_csv([{"": 0, **row, "note": "x"} for row in rows]),
    "other column order": lambda rows: as_csv([dict(reversed(row.items())) for row in rows]),
    "unsorted": lambda rows: as_csv(rows[::-1]),
    "overlapping, joined": lambda rows: as_csv(rows[:2]) + "\ufeff" + as_csv(rows[1:]),
    "all at once": lambda rows: (
        "Export\n" + as_csv(rows[::-1], ";", str.upper, european, lineterminator="\r\n")
    ).encode("utf-16"),
    "iso with z": spelled("%Y-%m-%dT%H:%M:%S.%fZ"),
    "snowflake's zone": spelled("%Y-%m-%d %H:%M:%S.%f %z", PACIFIC),
    "postgres's zone": spelled("%Y-%m-%d %H:%M:%S.%f-07", PACIFIC),
    "abbreviated zone": spelled("%Y-%m-%d %H:%M:%S.%f PDT", PACIFIC),
    "named zone": spelled("%Y/%m/%d %H:%M:%S.%f000 America/Los_Angeles", PACIFIC),
    "month first": spelled("%m/%d/%Y %I:%M:%S.%f %p"),
    "day first": spelled("%d/%m/%y %H:%M:%S.%f"),
    "dots": spelled("%d.%m.%Y %H:%M:%S,%f"),
    "month's name": spelled("%B %d, %Y, %I:%M:%S.%f%p UTC"),
    "mail date": spelled("%a, %d %b %Y %H:%M:%S.%f %z", PACIFIC),
}


@pytest.mark.parametrize("way", SAVED)
@pytest.mark.parametrize("export", [history_row, redshift_row, snowflake_row])
def test_every_export_saved_in_every_way_gives_the_same_rows(tmp_path, export, way):
    content = SAVED[way]([export(*query) for query in QUERIES])
    path = tmp_path / "log"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    history = read_history([path], size=8)
    texts = [history.templates[i].sample_sql for i in history.template]
    columns = (history.query_id, history.start_s, history.size, history.latency_s, history.status)
    assert list(zip(*columns, texts, strict=True)) == EXPECTED
    assert len(history.cluster_names) == 1

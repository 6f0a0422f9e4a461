"""The SDK beside psycopg2, on one database."""

import math
from datetime import UTC, date, datetime, time, timedelta, timezone
from decimal import Decimal
from uuid import UUID

import psycopg2
import pytest
from hypothesis import given
from hypothesis import strategies as st

import autoslo

VALUES = {
    "bool": ["t", "f"],
    "int2": ["-32768"],
    "int4": ["2147483647"],
    "int8": ["-9223372036854775808"],
    "oid": ["4294967295"],
    "float4": ["1.1", "NaN"],
    "float8": ["0.1", "1e308", "5e-324", "-0", "NaN", "Infinity", "-Infinity"],
    "numeric": ["123456789012345678901234567890.1200", "NaN", "-Infinity", "1e-30"],
    "numeric(10,2)": ["1.5"],
    "text": ["", " ", "NULL", 'a"b\\c,{d}\n\t', "ünï 日本語 🦆 \u2028 \ufeff"],
    "varchar(10)": ["x"],
    "char(3)": ["x"],
    "name": ["x"],
    "bytea": ["", "\\x00ff5c27"],
    "date": ["2024-02-29", "0001-01-01", "infinity", "-infinity"],
    "time": ["00:00", "23:59:59.999999", "12:00:00.5", "24:00"],
    "timetz": ["12:00+05:30", "01:02:03.04-08", "24:00+00"],
    "timestamp": ["2024-02-29 01:02:03.00045", "0099-01-01", "infinity", "-infinity"],
    "timestamptz": ["2024-02-29 01:02:03+09", "infinity", "-infinity"],
    "interval": ["0", "1 year 2 mons 3 days 04:05:06.07", "-1 day +2 hours", "-0.5 s", "999 h"],
    "uuid": ["a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"],
    "json": ['{"a": [1, 2.5, null, "é"]}', "null", '"text"'],
    "jsonb": ['{"b": {"c": 12345678901234567890}}'],
    "inet": ["10.0.0.1/8"],
    "money": ["1.5"],
    "point": ["(1,2)"],
    "bit(3)": ["101"],
}


def exact(value):
    """A form in which 1, 1.0 and True differ, NaN equals NaN, and time zones count."""
    if isinstance(value, list | tuple):
        return type(value)(map(exact, value))
    return repr(bytes(value) if isinstance(value, memoryview) else value)


def assert_same(conn, direct, sql, parameters=None):
    direct.execute(sql, parameters)
    cursor = conn.execute(sql, parameters)
    assert exact(cursor.fetchall()) == exact(direct.fetchall())
    assert [tuple(column) for column in cursor.description] == list(map(tuple, direct.description))
    assert cursor.rowcount == direct.rowcount


@pytest.mark.parametrize("kind", VALUES)
def test_values_and_their_arrays_are_psycopg2s(conn, direct, kind):
    texts = [*VALUES[kind], None]
    assert_same(conn, direct, f"select t::{kind} from unnest(%s) t", (texts,))
    # psycopg2 cannot read an infinite date inside an array.
    texts = [text for text in texts if text not in ("infinity", "-infinity")]
    arrays = f"select a, array[a, a], a[1:0] from (select %s::{kind}[] a) s"
    assert_same(conn, direct, arrays, (texts,))


@pytest.mark.parametrize(
    "sql",
    [
        "select 1 as a, 2 as a, 3 as \"é x\", null, '100%'",
        "select 1 where false",
        "select from generate_series(1, 9)",
        "select '[0:1]={5,6}'::int[], row(1, 'a b')",
        "select i, nullif(i % 3, 0), repeat('é', i % 50) from generate_series(1, 15001) i",
        "select i from generate_series(1, 99999) i; select 'only the last result counts'",
        "set time zone 'Asia/Tehran'; select timestamptz '1900-01-01', timestamptz '2024-07-01'",
        "set bytea_output = escape; select '\\x00ff5c2741'::bytea",
    ],
)
def test_results_are_psycopg2s(conn, direct, sql):
    assert_same(conn, direct, sql)


_zones = st.sampled_from([None, UTC, timezone(timedelta(hours=-3, minutes=-30))])
_text = st.text(st.sampled_from("'\\\"%s;-/*$ \n{},é🦆"))
_scalars = [
    st.booleans(),
    st.integers(-(2**70), 2**70),
    st.floats(),
    st.decimals(-(10**30), 10**30, places=4),
    _text,
    st.binary(),
    st.dates(),
    st.times(timezones=_zones),
    st.datetimes(datetime(2, 1, 1), datetime(9998, 1, 1), timezones=_zones),  # noqa: DTZ001
    st.timedeltas(timedelta(days=-(10**6)), timedelta(days=10**6)),
]
_lists = [st.lists(st.none() | scalar, max_size=3) for scalar in _scalars]


def test_parameters_are_bound_as_psycopg2_binds_them(conn, direct):
    @given(st.lists(st.one_of(st.none(), *_scalars, *_lists), min_size=1, max_size=8))
    def check(values):
        assert_same(conn, direct, "select " + ", ".join(["%s"] * len(values)), values)

    check()


@pytest.mark.parametrize(
    ("sql", "parameters"),
    [
        ("select 2 in %s, 'x' in %s", ((1, 2), ("x", None))),
        ("select %(a)s, %(b c)s, %(a)s, '%%(unused)s'", {"a": 1, "b c": "x", "unused": object()}),
        ("select 5-%s, 5-%s, 5-%s", (-1, -1.5, Decimal(-1))),
        ("select '100%%'", ()),
        ("select 1 = any(%s), %s::int[], %s", ([], [[None], [None]], [[1], [None]])),
        ("select %s, %s, %s", (math.nan, -math.inf, Decimal("NaN"))),
        ("select %s, %s", (bytearray(b"\0'"), memoryview(b"\\"))),
        ("select %s, %s", (date.max, time.max)),
        ("select %s", ("\\'; drop table item; --",)),
    ],
)
def test_placeholders_work_as_in_psycopg2(conn, direct, sql, parameters):
    assert_same(conn, direct, sql, parameters)


def test_uuids_and_dicts_are_parameters_too(conn):
    uuid = UUID(int=5)
    row = conn.execute("select %s, %s::jsonb", (uuid, {"a": ["it's\\"]})).fetchone()
    assert row == (str(uuid), {"a": ["it's\\"]})


@pytest.mark.parametrize(
    "sql",
    [
        "select 1 / 0",
        "select * from no_such_table",
        "selec 1",
        "select 'x'::int",
        "create temp table u (n int primary key); insert into u values (1), (1)",
        "do $$ begin raise exception 'é'; end $$",
        "select count(*) from item for update of nothing",
        "select pg_read_file('postgresql.conf')",
    ],
)
def test_errors_have_psycopg2s_class_message_and_sqlstate(conn, direct, routed, sql):
    with pytest.raises(psycopg2.Error) as expected:
        direct.execute(sql)
    with pytest.raises(autoslo.Error) as raised:
        conn.execute(sql)
    assert raised.value.sqlstate == expected.value.pgcode
    assert str(raised.value) == str(expected.value).strip()
    assert isinstance(expected.value, getattr(psycopg2, type(raised.value).__name__))


@pytest.mark.parametrize(
    "value",
    ["date '0044-03-15 BC'", "timestamptz '0044-03-15 BC'", "date '10000-01-01'",
     "interval '170000000 years'"],
)  # fmt: skip
def test_a_value_that_python_cannot_hold_is_an_error(conn, value):
    with pytest.raises(autoslo.DataError, match="cast it to text"):
        conn.execute(f"select {value}").fetchall()

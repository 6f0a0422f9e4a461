"""Any input gives a parser of ours a result or a clear error.

Each parser's own tests try short random text. These try sound documents with one part replaced,
and long runs of one piece, on which a parser that backtracks would pass the suite's time limit.
"""

import contextlib
import gzip
import json
import math
import re

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from autoslo_core.errors import InputError
from autoslo_core.knobs import Rules
from autoslo_core.tuning.plan import Plan
from autoslo_history.reader import read_history
from autoslo_model.template import runs_from_json
from autoslo_runtime.settings.duration import parse_duration
from autoslo_sql.features import QueryFeatures
from autoslo_sql.plans import plan_features
from autoslo_sql.statement import analyze, fingerprint
from tests.formats.write import STORED

EXTREMES = (0, -1, 2**31, 2**63, 10**400, 1e308, 5e-324, math.nan, math.inf, "", "\ud800", [], {})
values = st.sampled_from(EXTREMES) | st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner),
    max_leaves=3,
)


def _places(node):
    for key in node if isinstance(node, dict) else range(len(node)):
        yield node, key
        if isinstance(node[key], dict | list):
            yield from _places(node[key])


@st.composite
def altered(draw, text):
    """The JSON document with one part, at any depth, replaced or taken out."""
    document = json.loads(text)
    places = list(_places(document))
    node, key = places[draw(st.integers(0, len(places) - 1))]
    if draw(st.integers(0, 9)) == 9:
        del node[key]
    else:
        node[key] = draw(values)
    return json.dumps(document)


def stored(name):
    return (STORED / name).read_text()


@contextlib.contextmanager
def or_a_clear_error():
    try:
        yield
    except InputError as error:
        assert 10 < len(str(error)) < 1000


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("logs")

    def read(name, data):
        (folder / name).write_bytes(data)
        history = read_history([folder / name])
        assert all(map(math.isfinite, (*history.start_s, *history.latency_s)))
        assert min(history.size) > 0 <= min(history.latency_s)

    return read


@given(st.text() | st.text("'\"$e\\-/*\n\0\ud800 (1.)"))
def test_a_fingerprint(sql):
    with or_a_clear_error():
        assert re.fullmatch("[0-9a-f]{32}", fingerprint(sql))
        assert fingerprint(sql) == analyze(sql).fingerprint


@settings(max_examples=200)
@given(altered(stored("plan-1.json")) | st.binary())
def test_a_tuners_plan(text):
    with or_a_clear_error():
        plan = Plan.from_json(text)
        assert all(math.isfinite(spinup.at_s) for spinup in plan.schedule)
        assert plan.apply(Rules()).packed is not None
        assert Plan.from_json(plan.to_json()).configuration == plan.configuration


@settings(max_examples=100)
@given(altered(stored("features-1.json")), altered(stored("runs-1.json")))
def test_a_templates_features_and_runs(features, runs):
    with or_a_clear_error():
        parsed = QueryFeatures.from_json(features)
        assert QueryFeatures.from_json(parsed.to_json()) == parsed
    with or_a_clear_error():
        assert all(run.is_valid for run in runs_from_json(runs))


@given(values)
def test_a_duration_of_any_type(value):
    with or_a_clear_error():
        assert 0 <= parse_duration(value) < math.inf


@settings(max_examples=200)
@given(line=altered(stored("history-1.jsonl").splitlines()[0]))
def test_a_history_row_with_any_value(read, line):
    with or_a_clear_error():
        read("log.jsonl", line.encode())


@pytest.mark.parametrize("name", ["log.parquet", "log.csv.gz"])
@given(place=st.floats(0, 1, exclude_max=True), bits=st.integers(0, 255))
def test_a_binary_history_with_any_byte_changed_or_cut_short(read, name, place, bits):
    packed = gzip.compress(stored("history-1.csv").encode(), mtime=0)
    data = bytearray(packed if name.endswith("gz") else (STORED / "history-1.parquet").read_bytes())
    at = int(place * len(data))
    data[at] ^= bits
    with or_a_clear_error():
        read(name, data if bits else data[:at])


PIECES = [
    "'",
    '"',
    "\\",
    "$a",
    "/*",
    "(",
    " ",
    "1",
    "1.",
    "a.",
    "->  ",
    " on ",
    "(cost=",
    ",",
    "1s",
]


@pytest.mark.parametrize("piece", PIECES)
def test_a_long_run_of_one_piece(read, piece):
    text = piece * (200_000 // len(piece))
    row = json.loads(stored("history-1.jsonl").splitlines()[1])
    attempts = (
        lambda: analyze(f"select {text}!"),
        lambda: plan_features([f"{text}!", f"Seq Scan on {text}  (cost=0.0..1.0 rows=1 width=4)"]),
        lambda: parse_duration(f"{text}!"),
        lambda: Plan.from_json(text),
        lambda: read("log.csv", text.encode()),
        lambda: read("log.jsonl", json.dumps(row | {"start_time": f"{text}!"}).encode()),
        lambda: read("log.jsonl", json.dumps(row | {"latency_s": f"{text}!"}).encode()),
    )
    for attempt in attempts:
        with or_a_clear_error():
            attempt()

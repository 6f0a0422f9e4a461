import gzip
import io
import json
import subprocess
import sys
from contextlib import closing
from dataclasses import replace

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from autoslo_core.errors import InputError
from autoslo_store import backup
from autoslo_store.backup import KEYS, export_state, import_state
from autoslo_store.connection import StoreUnavailableError, connect
from autoslo_store.fleet import Controls, Day, FleetState, Ledger, Mode, commit_fleet, read_fleet
from autoslo_store.journal import read_audit
from autoslo_store.plans import publish_plan
from tests.formats import raw_redis, sample
from tests.support.commands import autoslo
from tests.support.control_plane import make_settings


def open_store(url, prefix):
    return closing(connect(make_settings(url, redis={"prefix": prefix}).redis))


@pytest.fixture
def source(redis_url):
    with open_store(redis_url, "autoslo") as store:
        sample.fill(store, make_settings(redis_url))
        yield store


@pytest.fixture
def target(redis_url):
    with open_store(redis_url, "target") as store:
        yield store


def exported(store):
    export_state(store, file := io.BytesIO())
    return file.getvalue()


def carried_keys(store):
    rows = map(json.loads, raw_redis.dump(store.redis).splitlines())
    values = {key: value for key, _, value in rows}
    return {name: values.get(store.key(name)) for name in KEYS}


def add_to_training_log(store, count):
    ((_, fields),) = store.redis.xrevrange(store.key("training"), count=1)
    writing = store.redis.pipeline()
    for _ in range(count):
        writing.xadd(store.key("training"), fields)
    writing.execute()


def test_every_key_arrives_as_it_was_and_for_good(source, target):
    import_state(target, io.BytesIO(exported(source)))
    sample.check_what_a_backup_carries(target)
    assert carried_keys(target) == carried_keys(source)
    assert all(carried_keys(target).values())
    assert {target.redis.ttl(key) for key in target.redis.keys("target:*")} == {-1}


def test_a_new_key_is_either_carried_or_left_on_purpose(source):
    left = ("fleet", "load:", "running:", "placed", "leases", "revisions", "events")
    left += ("decisions", "audit", "reservoir:cursor")
    names = {
        key.decode().removeprefix(source.key("")) for key in source.redis.keys(source.key("*"))
    }
    assert {name for name in names if not name.startswith(left)} == KEYS.keys()


def test_an_export_ends_while_queries_keep_coming(source, target, monkeypatch):
    add_to_training_log(source, 1200)
    real = backup._piece

    def piece_under_load(name, rows):
        if name == "training":
            add_to_training_log(source, 600)
        return real(name, rows)

    monkeypatch.setattr(backup, "_piece", piece_under_load)
    assert import_state(target, io.BytesIO(exported(source))).training_queries == 1202
    assert target.redis.xlen(target.key("training")) == 1202


def test_an_export_fails_if_redis_loses_its_data_meanwhile(source, monkeypatch):
    monkeypatch.setattr(backup, "_training_log", lambda store: store.redis.flushall() and ())
    with pytest.raises(InputError, match="lost its data"):
        exported(source)


def test_a_target_with_state_is_left_alone_unless_it_is_to_be_replaced(source, target):
    data = exported(source)
    for _ in range(5):
        publish_plan(target, sample.PLAN)
    before = raw_redis.dump(target.redis)
    with pytest.raises(InputError, match=r"already holds.*\(plans\).*--replace"):
        import_state(target, io.BytesIO(data))
    assert raw_redis.dump(target.redis) == before
    import_state(target, io.BytesIO(data), replace=True)
    assert carried_keys(target) == carried_keys(source)


@pytest.mark.parametrize(
    ("meanwhile", "problem"),
    [
        (lambda store: publish_plan(store, sample.PLAN), "already holds"),
        (lambda store: store.redis.delete(*store.redis.keys("*:import:*")), "lost part"),
    ],
)
def test_nothing_is_imported_if_redis_changes_at_the_last_moment(
    source, target, monkeypatch, meanwhile, problem
):
    monkeypatch.setattr(backup, "carry_in", lambda store, _: meanwhile(store))
    with pytest.raises(InputError, match=problem):
        import_state(target, io.BytesIO(exported(source)))
    assert not target.redis.keys("target:*:models:*")


def test_a_full_redis_can_be_exported_and_takes_no_import(own_valkey):
    with open_store(own_valkey.url, "autoslo") as store:
        sample.fill(store, make_settings(own_valkey.url))
        before = raw_redis.dump(store.redis)
        store.redis.config_set("maxmemory", 1)
        with open_store(own_valkey.url, "autoslo") as later:
            data = exported(later)
        with pytest.raises(StoreUnavailableError, match="refuses writes"):
            import_state(store, io.BytesIO(data), replace=True)
        assert raw_redis.dump(store.redis) == before


def test_a_running_fleet_gets_the_caps_back_and_keeps_what_was_set_since(source, target):
    since = FleetState(sample.CLUSTERS[:1], Controls(Mode.ACTIVE), Ledger(day=Day("2024-05-28")))
    commit_fleet(target, since)
    import_state(target, io.BytesIO(exported(source)))
    state = read_fleet(target)
    assert (state.clusters, state.ledger.day) == (since.clusters, since.ledger.day)
    assert state.controls == replace(sample.CONTROLS, mode=Mode.ACTIVE)
    assert state.ledger.scheduled == sample.LEDGER.scheduled


def test_the_autoscalers_first_step_keeps_a_restored_pause(source, target):
    import_state(target, io.BytesIO(exported(source)))
    state = read_fleet(target)
    assert (state.version, state.clusters) == (0, ())
    commit_fleet(target, replace(state, clusters=sample.CLUSTERS))
    assert read_fleet(target).controls == sample.CONTROLS


def refusal(target, data):
    """The message, once it is certain that the import changed nothing."""
    before = set(target.redis.keys())
    with pytest.raises(InputError) as error:
        import_state(target, io.BytesIO(data))
    assert set(target.redis.keys()) == before
    return str(error.value)


def test_a_damaged_file_is_refused_and_leaves_nothing(source, target):
    data = exported(source)
    header, *pieces, trailer = gzip.decompress(data).splitlines(keepends=True)

    def of(*lines):
        return gzip.compress(b"".join(lines), 1)

    def with_piece(key, *row):
        return of(header, json.dumps({"key": key, "rows": [row]}).encode() + b"\n")

    cases = [
        (b"", "not a backup"),
        (header, "still compressed"),
        (of(b'{"query_id": 1}\n'), "not a backup"),
        (data[:-1], "cut short"),
        (of(header, *pieces), "cut short"),
        (data[:-8] + bytes(8), "checksum"),
        (of(header, *pieces[1:], trailer), "totals"),
        (data + data, "totals"),
        (of(header, b"[" * 100_000), "line 2"),
        (of(header, b" " * (33 << 20)), "over 32 MB"),
        (with_piece("lease:autoscaler", "", "x"), "unknown key"),
        (with_piece("plans", "1"), "malformed"),
        (with_piece("training", "no id", "a", "b"), "malformed"),
        (with_piece("templates:used", "a", "nan"), "malformed"),
        (with_piece("fleet", "", "[]"), "mode and caps"),
    ]
    for damaged, problem in cases:
        assert problem in refusal(target, damaged)


def test_any_changed_byte_is_refused_or_harmless(source, target):
    data, whole = exported(source), carried_keys(source)

    @settings(suppress_health_check=list(HealthCheck))
    @given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
    def check(place, bits):
        changed = bytearray(data)
        changed[int(place * len(data))] ^= bits
        try:
            import_state(target, io.BytesIO(changed), replace=True)
        except InputError as error:
            assert "damaged" in str(error) or "upgrade" in str(error)
        assert carried_keys(target) == whole

    import_state(target, io.BytesIO(data))
    check()


def test_the_commands_never_cost_a_good_backup(source, target, redis_url, tmp_path, monkeypatch):
    monkeypatch.setenv("AUTOSLO_REDIS__URL", redis_url)
    path = tmp_path / "backup.jsonl.gz"
    summary = autoslo("state", "export", path)
    assert list(summary.values())[1:] == [1, 2, 1, 1, 2, True]
    good = path.read_bytes()
    assert path.stat().st_mode & 0o777 == 0o600

    monkeypatch.setenv("AUTOSLO_REDIS__PREFIX", "target")
    for arguments, problem in [([path], "exists"), ([tmp_path / "no" / "x"], "Cannot write")]:
        with pytest.raises(InputError, match=problem):
            autoslo("state", "export", *arguments)
    with monkeypatch.context() as failing, pytest.raises(InputError, match="lost its data"):
        failing.setattr(backup, "_training_log", lambda store: store.redis.flushall() and ())
        autoslo("state", "export", path, "--replace")
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == good

    assert autoslo("state", "import", path) == summary
    sample.check_what_a_backup_carries(target)
    assert [entry.command for entry in read_audit(target)] == ["state import"]


def test_a_backup_goes_through_a_pipe(source, target, redis_url, monkeypatch):
    monkeypatch.setenv("AUTOSLO_REDIS__URL", redis_url)
    command = [sys.executable, "-m", "autoslo_cli", "state"]
    data = subprocess.run([*command, "export", "-"], capture_output=True, check=True).stdout
    monkeypatch.setenv("AUTOSLO_REDIS__PREFIX", "target")
    subprocess.run([*command, "import", "-"], input=data, capture_output=True, check=True)
    assert carried_keys(target) == carried_keys(source)

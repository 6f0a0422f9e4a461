"""The local stack's handle, and the whole path from the SDK to rows."""

import os
import signal

import pytest

import autoslo
from autoslo_cli.stack.local import local_stack
from autoslo_core.errors import InputError
from tests.support.local_processes import eventually, run_sql


def test_each_router_gives_the_rows_that_the_database_gives(stack):
    sql = "select n, n / 3.0, 'é' || n, nullif(n, 2) from generate_series(1, 3) n"
    for name in ("router", "router-2"):
        with autoslo.connect(stack.services[name].address) as connection:
            cursor = connection.execute(sql, slo=30)
            assert cursor.fetchall() == run_sql(stack.writer, sql)
        assert stack.fleet().cluster(cursor.report.cluster)


def test_a_killed_autoscaler_is_reported_and_its_successor_keeps_its_replica(stack):
    autoscaler = stack.services["autoscaler"]
    names = [record.name for record in stack.fleet().clusters]
    pids = [stack.cluster(name).process.pid for name in names]
    assert len(names) == 2

    def terms():
        return autoscaler.process.log_path.read_text().count("leads now")

    before = terms()

    os.kill(autoscaler.process.pid, signal.SIGKILL)
    eventually(lambda: not autoscaler.process.is_running())
    try:
        with pytest.raises(InputError, match=r"(?s)autoscaler has ended.*signal 9"):
            stack.check()
    finally:
        assert stack.revive() == [autoscaler.process]
        autoscaler.start()
    eventually(lambda: terms() > before)
    assert [record.name for record in stack.fleet().clusters] == names
    assert [stack.cluster(name).process.pid for name in names] == pids


def test_a_bad_override_is_refused_before_anything_is_made(tmp_path):
    state = tmp_path / "state"
    overrides = {"scaling": {"idel": "1s"}}
    with pytest.raises(InputError, match='mean "idle"'), local_stack(overrides, state=state):
        pass
    assert not state.exists()


def test_a_bad_login_to_the_users_own_database_is_refused_at_once(postgres):
    server = {"name": "mine", "host": "127.0.0.1", "port": postgres.endpoint.port}
    static = {"password": "wrong", "endpoints": [server | {"size": 8, "writer": True}]}
    overrides = {"warehouse": {"provider": "static", "static": static}}
    with pytest.raises(InputError, match=r"mine cannot be used.*password"), local_stack(overrides):
        pass

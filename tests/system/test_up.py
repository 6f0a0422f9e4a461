"""`autoslo up`, as a user runs it."""

import json
import os
import pty
import pwd
import shutil
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psutil
import pytest

import autoslo
from autoslo_warehouse.local.folder import StateFolder
from autoslo_warehouse.local.process import free_port
from tests.support.local_processes import eventually, living, run_sql

UP = ["-m", "autoslo_cli", "up", "--scale", "0"]


@contextmanager
def up(*flags, python=sys.executable, **options):
    """Yields the process. On leaving, all that it had started when it was last seen must end."""
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options
    command = [python, *UP, "--port", "0", *map(str, flags)]
    with subprocess.Popen(command, start_new_session=True, **options) as process:
        process.started = []
        try:
            yield process
        finally:
            process.kill()
    eventually(lambda: not living(process.started))


def wait_until_ready(process):
    line = process.stdout.readline()
    assert line.startswith("ready: 127.0.0.1:"), process.stderr.read()
    note_children(process)
    return line.split()[1]


def note_children(process):
    process.started += psutil.Process(process.pid).children(recursive=True)


def query(address, sql):
    with autoslo.connect(address) as connection:
        cursor = connection.execute(sql, slo=30)
        return cursor.fetchall() if cursor.description else None


def refusal(*flags):
    result = subprocess.run([sys.executable, *UP, *map(str, flags)], capture_output=True, text=True)
    assert (result.returncode, result.stdout) == (2, "")
    assert "Traceback" not in result.stderr
    return result.stderr


def test_a_state_folder_survives_sigkill_and_a_killed_service_comes_back(tmp_path):
    state, port = tmp_path / "my state", free_port()
    # A production Redis in the user's shell must not be used.
    env = os.environ | {"AUTOSLO_REDIS__URL": f"redis://127.0.0.1:{free_port()}"}
    env["AUTOSLO_SCALING__INITIAL"] = "[16]"
    with up("--state", state, "--port", port, env=env) as process:
        assert wait_until_ready(process) == f"127.0.0.1:{port}"
        query(f"127.0.0.1:{port}", "create table kept as select 7 as n")
        assert "in use by another AutoSLO stack" in refusal("--state", state, "--port", 0)

    with up("--state", state, "--port", port) as process:
        address = wait_until_ready(process)
        assert query(address, "select n from kept") == [(7,)]
        command = [sys.executable, "-m", "autoslo_cli", "status", "--json", "--address", address]
        status = json.loads(subprocess.check_output(command))
        assert [cluster["name"] for cluster in status["clusters"]] == ["writer"]

        predictor = StateFolder(state).process("predictor")
        killed = predictor.pid
        os.kill(killed, signal.SIGKILL)
        eventually(lambda: predictor.pid not in (None, killed))
        assert query(address, "select n from kept") == [(7,)]

        note_children(process)
        process.terminate()
        assert process.wait() == 0
        assert "The predictor ended and was started again" in process.stderr.read()
        assert not [p for p in living(process.started) if p.name() == "postgres"]


def test_it_serves_the_users_own_database_and_ends_with_its_terminal(tmp_path, postgres):
    server = {"name": "mine", "host": "127.0.0.1", "port": postgres.endpoint.port}
    static = {"database": "autoslo", "user": "autoslo"}
    static["endpoints"] = [server | {"size": 8, "writer": True}]
    config = tmp_path / "autoslo.yaml"
    config.write_text(json.dumps({"warehouse": {"provider": "static", "static": static}}))
    env = os.environ | {"AUTOSLO_WAREHOUSE__STATIC__PASSWORD": postgres.credentials.password}
    run_sql(postgres, "create table the_users_own as select 'mine' as word")

    terminal, its_end = pty.openpty()
    name = os.ttyname(its_end)

    def attach_to_terminal():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        os.close(os.open(name, os.O_RDWR))

    flags = ("--config", config, "--state", tmp_path / "state")
    assert "Endpoint mine cannot be used" in refusal("--port", 0, *flags)
    with up(*flags, env=env, stdin=its_end, preexec_fn=attach_to_terminal) as process:
        os.close(its_end)
        assert query(wait_until_ready(process), "select word from the_users_own") == [("mine",)]
        assert "postgres" not in {child.name() for child in living(process.started)}
        os.close(terminal)
        assert process.wait() == 0
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert postgres.credentials.password.encode() not in kept


def test_ctrl_c_while_it_starts_is_a_clean_stop(tmp_path):
    with up("--state", tmp_path) as process:
        eventually(lambda: (tmp_path / "writer").exists())
        note_children(process)
        os.killpg(process.pid, signal.SIGINT)
        assert process.communicate() == ("", "")
        assert process.returncode == 0


def test_a_port_in_use_is_refused_before_anything_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        message = refusal("--port", port, "--state", tmp_path / "state")
    assert f"127.0.0.1:{port}: Address already in use" in message
    assert not (tmp_path / "state").exists()


@pytest.fixture
def plain_user():
    """Options for `up` that make it run as `nobody`, on the packages under test."""
    if os.geteuid() != 0:
        pytest.skip("every other test already runs as a plain user")
    from autoslo_core import compiler

    nobody = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="plain user ") as home:
        cache = Path(compiler._CACHE_FOLDER)
        if cache.exists():  # Saves compiling the core again.
            shutil.copytree(cache, Path(home, cache.name))
        for path in (Path(home), *Path(home).rglob("*")):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        packages = [path for path in sys.path if not path.startswith(sys.base_prefix)]
        env = dict.fromkeys(("HOME", "TMPDIR", "NUMBA_CACHE_DIR"), home)
        env |= {"PATH": os.defpath, "PYTHONPATH": os.pathsep.join(packages)}
        options = {
            "user": nobody.pw_uid,
            "group": nobody.pw_gid,
            "extra_groups": [],
            "cwd": home,
            "env": env,
        }
        for python in (sys.executable, "/usr/bin/python{}.{}".format(*sys.version_info)):
            try:
                check = [python, "-c", "import autoslo_cli, psutil"]
                subprocess.run(check, check=True, capture_output=True, **options)
            except (OSError, subprocess.CalledProcessError):
                continue
            yield {"python": python, **options}
            return
    pytest.skip("only root can reach this Python or its packages")


def test_it_runs_as_a_plain_user_and_ctrl_c_leaves_nothing(plain_user):
    plain_user["env"]["AUTOSLO_SCALING__INITIAL"] = "[16]"
    with up(**plain_user) as process:
        address = wait_until_ready(process)
        assert query(address, "select 6 * 7") == [(42,)]
        note_children(process)
        os.killpg(process.pid, signal.SIGINT)
        assert process.wait() == 0
    assert not list(Path(plain_user["cwd"]).glob("autoslo-*/autoslo-state.json"))

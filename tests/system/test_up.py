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
import sysconfig
import tempfile
import warnings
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


def copy_python(target):
    """For an interpreter in root's home, as pyenv installs it."""
    stdlib = Path(sysconfig.get_path("stdlib"))
    unused = shutil.ignore_patterns("site-packages", "test", "config-*", "*.opt-?.pyc")
    shutil.copytree(stdlib, target / "lib" / stdlib.name, ignore=unused)
    for library in stdlib.parent.glob("libpython*.so.*"):
        shutil.copy(library, target / "lib")
    (target / "bin").mkdir()
    return shutil.copy(sys.executable, target / "bin" / "python")


def can_import(python, **options):
    try:
        check = [python, "-c", "import autoslo_cli, psutil"]
        return subprocess.run(check, capture_output=True, **options).returncode == 0
    except OSError:
        return False


@pytest.fixture
def plain_user(tmp_path):
    """Options for `up`. Under root they make it run as `nobody`, on the packages under test."""
    as_is = {"cwd": tmp_path, "env": dict(os.environ)}
    if os.geteuid() != 0:
        yield as_is
        return
    from autoslo_core import compiler

    nobody = pwd.getpwnam("nobody")
    with tempfile.TemporaryDirectory(dir="/tmp", prefix="plain user ") as home:
        env = dict.fromkeys(("HOME", "TMPDIR", "NUMBA_CACHE_DIR"), home)
        options = {"python": sys.executable, "cwd": home, "env": env}
        options |= {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}
        os.chown(home, nobody.pw_uid, nobody.pw_gid)
        if not can_import(**options):
            options["python"] = copy_python(Path(home))
            packages = [path for path in sys.path if not path.startswith(sys.base_prefix)]
            env["PYTHONPATH"] = os.pathsep.join(packages)
            env["LD_LIBRARY_PATH"] = f"{home}/lib"
        cache = Path(compiler._CACHE_FOLDER)
        if cache.exists():  # Saves compiling the core again.
            shutil.copytree(cache, Path(home, cache.name))
        for path in Path(home).rglob("*"):
            os.chown(path, nobody.pw_uid, nobody.pw_gid)
        if not can_import(**options):
            warnings.warn("Only root can reach the packages: running as root.", stacklevel=1)
            options = as_is
        yield options


def test_a_plain_users_state_survives_sigkill_and_a_killed_service_comes_back(plain_user):
    state, port = Path(plain_user["cwd"], "my state"), free_port()
    # A production Redis in the user's shell must not be used.
    plain_user["env"]["AUTOSLO_REDIS__URL"] = f"redis://127.0.0.1:{free_port()}"
    plain_user["env"]["AUTOSLO_SCALING__INITIAL"] = "[16]"
    with up("--state", state, "--port", port, **plain_user) as process:
        assert wait_until_ready(process) == f"127.0.0.1:{port}"
        assert len(list(StateFolder(state).replicas.iterdir())) == 1
        query(f"127.0.0.1:{port}", "create table kept as select 7 as n")

    with up("--state", state, "--port", port, **plain_user) as process:
        address = wait_until_ready(process)
        command = [sys.executable, "-m", "autoslo_cli", "status", "--json", "--address", address]
        status = json.loads(subprocess.check_output(command))
        assert [cluster["name"] for cluster in status["clusters"]] == ["writer"]

        predictor = StateFolder(state).process("predictor")
        killed = predictor.pid
        os.kill(killed, signal.SIGKILL)
        eventually(lambda: predictor.pid not in (None, killed))
        assert query(address, "select n from kept") == [(7,)]

        note_children(process)
        os.killpg(process.pid, signal.SIGINT)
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
    with up(*flags, env=env, stdin=its_end, preexec_fn=attach_to_terminal) as process:
        os.close(its_end)
        assert query(wait_until_ready(process), "select word from the_users_own") == [("mine",)]
        assert "postgres" not in {child.name() for child in living(process.started)}
        os.close(terminal)
        assert process.wait() == 0
    kept = b"".join(path.read_bytes() for path in tmp_path.rglob("*") if path.is_file())
    assert postgres.credentials.password.encode() not in kept


def test_sigterm_while_it_starts_is_a_clean_stop(tmp_path):
    with up("--state", tmp_path) as process:
        eventually(lambda: (tmp_path / "writer").exists())
        note_children(process)
        process.terminate()
        assert process.communicate() == ("", "")
        assert process.returncode == 0


def test_a_port_in_use_is_refused_before_anything_is_made(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        port = taken.getsockname()[1]
        with up("--port", port, "--state", tmp_path / "state") as process:
            printed, message = process.communicate()
    assert (process.returncode, printed, message.count("\n")) == (2, "", 1)
    assert f"127.0.0.1:{port}: Address already in use" in message
    assert not (tmp_path / "state").exists()

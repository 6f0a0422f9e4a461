"""Waiting on real processes and databases."""

import time
from contextlib import closing, suppress

import psutil

BUSY_SQL = "select count(*) from generate_series(1, 1e5::int) a, generate_series(1, 1e5::int) b"


def eventually(condition, timeout_s=90):
    """Polls until the condition gives something true, and returns that."""
    deadline_s = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline_s, "the condition never held"
        time.sleep(0.02)
    return result


def living(processes):
    """Zombies do not count: a container's first process may never reap them."""
    alive = []
    for process in processes:
        with suppress(psutil.NoSuchProcess):
            if process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                alive.append(process)
    return alive


def run_sql(server, sql, admin=False):
    with closing(server.connect(admin=admin)) as connection, connection.cursor() as cursor:
        cursor.execute(sql)
        return cursor.fetchall() if cursor.description else None

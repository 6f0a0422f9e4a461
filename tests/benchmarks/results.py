"""Large results through the SDK and through psycopg2: python -m tests.benchmarks.results

Targets: a million rows take at most 4× as long as with psycopg2, the router stays under 300 MB,
and ten million rows need no more. Also shows what a 16 MB statement does to other callers.
"""

import argparse
import statistics
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import psutil

import autoslo
from autoslo_cli.stack.local import local_stack

MILLION = 1_000_000
TABLE = f"""
    create table sales as
    select n as id, 'customer ' || n % 50000 as name, (n % 9999 / 100.0)::numeric(7, 2) as price,
           timestamp '2024-01-01' + n * interval '1 s' as sold_at, nullif(n % 10, 0) / 7::float as x
    from generate_series(1, {MILLION}) n"""
SHAPES = {"one integer": "select id from sales", "five mixed columns": "select * from sales"}
# The database gets a whole core, so that it hides none of the router's cost.
OVERRIDES = {"warehouse": {"local": {"cores_per_unit": 0.125}}, "scaling": {"enabled": False}}


def fetch_s(cursor, sql):
    start_s = time.perf_counter()
    cursor.execute(sql)
    rows = cursor.fetchall()
    elapsed_s = time.perf_counter() - start_s
    assert len(rows) == MILLION
    return elapsed_s


def peak_mb(process, action):
    peak, done = process.memory_info().rss, threading.Event()

    def watch():
        nonlocal peak
        while not done.wait(0.02):
            peak = max(peak, process.memory_info().rss)

    with ThreadPoolExecutor(1) as threads:
        threads.submit(watch)
        try:
            action()
        finally:
            done.set()
    return peak / 1e6


def stream(conn, millions, pause_s=0.0):
    cursor = conn.execute(f"select sales.* from generate_series(1, {millions}), sales")
    time.sleep(pause_s)
    assert sum(map(len, iter(lambda: cursor.fetchmany(10_000), []))) == millions * MILLION


def latencies_beside(conn, sql):
    latencies_s = []
    with ThreadPoolExecutor(1) as threads:
        other = threads.submit(conn.execute, sql)
        while not other.done():
            start_s = time.perf_counter()
            conn.execute("select 1")
            latencies_s.append(time.perf_counter() - start_s)
            time.sleep(0.005)
        other.result()
    median_s, max_s = statistics.median(latencies_s), max(latencies_s)
    return f"median {median_s * 1e3:.1f} ms, max {max_s * 1e3:.0f} ms"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    with (
        local_stack(OVERRIDES) as stack,
        closing(stack.writer.connect()) as direct,
        autoslo.connect(stack.address) as conn,
    ):
        direct.cursor().execute(TABLE)
        direct.cursor().execute("vacuum analyze sales")
        router = psutil.Process(stack.services["router"].process.pid)
        print(f"A million rows, best of {repeats}, on local PostgreSQL")
        for shape, sql in SHAPES.items():
            cpu_before_s = sum(router.cpu_times()[:2])
            pairs = [
                (fetch_s(direct.cursor(), sql), fetch_s(conn.cursor(), sql)) for _ in range(repeats)
            ]
            cpu_s = (sum(router.cpu_times()[:2]) - cpu_before_s) / repeats
            direct_s, sdk_s = map(min, zip(*pairs, strict=True))
            print(
                f"  {shape}: psycopg2 {direct_s:.2f} s, SDK {sdk_s:.2f} s, "
                f"{sdk_s / direct_s:.2f}× (router CPU {cpu_s:.2f} s)"
            )
        print("The router's peak resident memory")
        for name, action in {
            "1 million rows": lambda: stream(conn, 1),
            "10 million rows": lambda: stream(conn, 10),
            "1 million rows, reader pausing 5 s": lambda: stream(conn, 1, pause_s=5),
        }.items():
            print(f"  {name}: {peak_mb(router, action):.0f} MB")
        print("Latency of `select 1`")
        print(f"  beside a sleeping statement: {latencies_beside(conn, 'select pg_sleep(2)')}")
        huge = "select 1 where 1 in (" + "123456789012345," * MILLION + "1)"
        print(f"  beside a 16 MB statement: {latencies_beside(conn, huge)}")


if __name__ == "__main__":
    main()

"""What it takes to fingerprint and classify SQL: python -m tests.benchmarks.statements

"Stall" is the longest that another thread had to wait meanwhile.
"""

import time
from concurrent.futures import ThreadPoolExecutor

from autoslo_sql.lexer import MAX_SQL_BYTES
from autoslo_sql.statement import analyze, fingerprint
from autoslo_warehouse.local import tpcds

# The start, the part that repeats, and the end.
SHAPES = {
    "one string": ("select '", "x", "'"),
    "doubled quotes": ("select '", "''", "'"),
    "escaped quotes": ("select '", "\\'", "'"),
    "IN list": ("select a in (", "123456, ", "1)"),
    "IN list of casts": ("select a in (", "'2024-01-01'::date, ", "1)"),
    "VALUES": ("insert into t values ", "(123456, 'some text'), ", "(1, 'a')"),
    "comments": ("select 1", "/**/", ""),
    "nested comments": ("select 1", "/* ", ""),
    "columns": ("select ", "a + 1, ", "1"),
}


def measure(sql):
    """CPU seconds, and the stall."""
    stall_s, started_s = 0.0, time.process_time()
    with ThreadPoolExecutor(1) as pool:
        last_s = time.perf_counter()
        work = pool.submit(analyze, sql)
        while not work.done():
            time.sleep(0.005)
            stall_s, last_s = max(stall_s, time.perf_counter() - last_s), time.perf_counter()
    work.result()
    return time.process_time() - started_s, stall_s


def main():
    queries = list(tpcds.queries().values())
    for function in (fingerprint, analyze):
        started_s = time.process_time()
        for sql in queries:
            function(sql)
        mean_ms = 1000 * (time.process_time() - started_s) / len(queries)
        print(f"TPC-DS, {function.__name__}: {mean_ms:.2f} ms of CPU a query")
    print(f"\n{'':18}{'CPU s, 1.6 MB':>14}{'CPU s, 16 MB':>14}{'stall s':>9}")
    for name, (start, part, end) in SHAPES.items():
        repeats = (MAX_SQL_BYTES - 100) // len(part)
        small_s, _ = measure(start + part * (repeats // 10) + end)
        large_s, stall_s = measure(start + part * repeats + end)
        print(f"{name:18}{small_s:14.2f}{large_s:14.2f}{stall_s:9.2f}")


if __name__ == "__main__":
    main()

"""Time and memory of `autoslo import`, at two sizes: python -m tests.benchmarks.history_import

The log is made up: a shuffled Redshift export in which no two statements have the same text.
"""

import gzip
import os
import random
import subprocess
import sys
import tempfile
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter

ROWS = (100_000, 1_000_000)
MAX_S, MAX_MB = 60, 2000
SQL = (
    "select l_orderkey, sum(l_extendedprice * (1 - l_discount)) as revenue, o_orderdate\\n"
    "from customer_{table}, orders_{table}, lineitem_{table}\\nwhere c_mktsegment = 'BUILDING'"
    + " and c_custkey = o_custkey and l_orderkey = o_orderkey\\n" * 5
    + "and o_totalprice > {price}\\ngroup by l_orderkey, o_orderdate order by revenue desc limit 10"
)


def write_export(path, rows):
    draw = random.Random(0)
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("query_id,start_time,elapsed_time,status,result_cache_hit,query_text\n")
        for n in draw.sample(range(rows), rows):
            start = datetime.fromtimestamp(1.7e9 + n * 0.731, UTC).replace(tzinfo=None)
            text = SQL.format(table=n % 500, price=n)
            file.write(f'{n},{start},{draw.randrange(10**7)},success   ,f,"{text}"\n')


def main():
    met = True
    print(f"{'rows':>10} {'output':>8} {'wall s':>7} {'CPU s':>6} {'peak MB':>8}")
    with tempfile.TemporaryDirectory() as folder:
        export = Path(folder, "export.csv.gz")
        for rows in ROWS:
            write_export(export, rows)
            for ending in ("csv.gz", "parquet"):
                out = Path(folder, f"history.{ending}")
                command = ["-m", "autoslo_cli", "import", export, "--size", "8", "--out", out]
                started_s = perf_counter()
                process = subprocess.Popen([sys.executable, *command], stdout=subprocess.DEVNULL)
                _, status, usage = os.wait4(process.pid, 0)
                wall_s, cpu_s = perf_counter() - started_s, usage.ru_utime + usage.ru_stime
                peak_mb = usage.ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
                print(f"{rows:>10,} {ending:>8} {wall_s:>7.1f} {cpu_s:>6.1f} {peak_mb:>8.0f}")
                met &= status == 0 and wall_s <= MAX_S and peak_mb <= MAX_MB
    sys.exit(0 if met else f"Missed the target of {MAX_S} s and {MAX_MB} MB.")


if __name__ == "__main__":
    main()

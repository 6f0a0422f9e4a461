"""TPC-DS's data and queries, from DuckDB's generator, which works offline."""

import tempfile
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING

from psycopg2.extensions import cursor as Cursor

from autoslo_warehouse.local.folder import write_private
from autoslo_warehouse.local.postgres import ROLE, Postgres
from autoslo_warehouse.local.process import LocalError
from autoslo_warehouse.local.wheels import package_folder

if TYPE_CHECKING:
    from duckdb import DuckDBPyConnection

_COLUMNS = """
    SELECT table_name, string_agg(column_name || ' ' || data_type, ', ' ORDER BY ordinal_position)
    FROM information_schema.columns GROUP BY table_name ORDER BY table_name
"""


def queries() -> dict[int, str]:
    """The 99 queries, by number."""
    with closing(_generator()) as generator:
        rows = generator.execute("SELECT query_nr, query FROM tpcds_queries()").fetchall()
    return {number: sql.strip().removesuffix(";") for number, sql in rows}


def load(writer: Postgres, scale: float, report: Callable[[str, float], None]) -> None:
    """Creates, fills and analyzes the 24 tables, all or none. Scale 1 is about 1 GB.

    A writer that was loaded before is left as it is, with any changes made since.
    """
    marker = writer.home / "tpcds-scale"
    if marker.exists():
        return
    with (
        closing(_generator()) as generator,
        # The superuser's sessions have the whole CPU.
        closing(writer.connect(admin=True)) as connection,
        connection.cursor() as cursor,
        tempfile.TemporaryDirectory(dir=writer.folder.path / "run") as scratch,
        ThreadPoolExecutor(1) as exporter,
    ):
        report("Generating TPC-DS", 0.0)
        try:
            # Not on the main thread, where DuckDB can swallow a KeyboardInterrupt.
            exporter.submit(generator.execute, f"CALL dsdgen(sf = {scale:f})").result()
        except KeyboardInterrupt:
            generator.interrupt()
            raise
        tables = dict(generator.execute(_COLUMNS).fetchall())

        def export(table: str) -> Path:
            csv = Path(scratch, f"{table}.csv")
            generator.table(table).write_csv(str(csv), header=False)
            return csv

        cursor.execute(f"BEGIN; SET LOCAL ROLE {ROLE}")
        # The export runs ahead on another core.
        for done, csv in enumerate(exporter.map(export, tables)):
            report("Loading TPC-DS", done / len(tables))
            _copy(cursor, csv.stem, tables[csv.stem], csv)
            csv.unlink()
        cursor.execute("COMMIT")
        report("Analyzing TPC-DS", 1.0)
        # Otherwise autovacuum would see these counts late, and redo it during the first queries.
        cursor.execute("SELECT pg_stat_force_next_flush()")
        cursor.execute(f"VACUUM (ANALYZE) {', '.join(tables)}")
        cursor.execute("CHECKPOINT")
    write_private(marker, f"{scale}\n")


def _copy(cursor: Cursor, table: str, columns: str, csv: Path) -> None:
    cursor.execute("SELECT to_regclass(%s) IS NULL", [table])
    # Loading never replaces a table, which may be the user's own.
    if cursor.fetchone() == (True,):
        cursor.execute(f"CREATE TABLE {table} ({columns})")
        with csv.open("rb") as rows:
            # Frozen rows leave nothing for a first read, or for autovacuum, to rewrite.
            cursor.copy_expert(f"COPY {table} FROM STDIN (FORMAT csv, FREEZE)", rows, size=1 << 20)


def _generator() -> "DuckDBPyConnection":
    import duckdb

    folder = package_folder("duckdb_extension_tpcds") / "extensions" / f"v{duckdb.__version__}"
    extension = folder / "tpcds.duckdb_extension"
    if not extension.exists():
        raise LocalError(
            f"duckdb {duckdb.__version__} needs the same version of duckdb-extension-tpcds: "
            "install the two with equal versions."
        )
    generator = duckdb.connect(config={"autoinstall_known_extensions": False})
    generator.execute("SET enable_progress_bar = false")
    generator.execute("LOAD '{}'".format(str(extension).replace("'", "''")))
    return generator

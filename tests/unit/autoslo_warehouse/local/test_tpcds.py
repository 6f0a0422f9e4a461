import signal
import threading
from contextlib import closing

import pytest

from autoslo_warehouse.local import tpcds
from autoslo_warehouse.local.folder import hold_folder
from autoslo_warehouse.local.postgres import Postgres
from tests.support.local_processes import run_sql


def test_the_tables_are_loaded_whole_and_once_and_fit_every_query():
    with hold_folder() as folder:
        writer = Postgres(folder)
        writer.start_writer(8, None, {"fsync": "off", "default_statistics_target": "1"})

        ctrl_c = threading.Timer(0.05, signal.pthread_kill, [threading.get_ident(), signal.SIGUSR1])
        usual = signal.signal(signal.SIGUSR1, signal.default_int_handler)
        with pytest.raises(KeyboardInterrupt):
            tpcds.load(writer, 0.01, lambda step, done: "Generating" in step and ctrl_c.start())
        signal.signal(signal.SIGUSR1, usual)
        assert run_sql(writer, "select to_regclass('call_center')") == [(None,)]

        tpcds.load(writer, 0.01, lambda step, done: None)
        analyzed = """select count(*) from pg_class
                      where relkind = 'r' and relowner = current_user::regrole and reltuples > 0"""
        assert run_sql(writer, analyzed) == [(24,)]
        # The specification fixes the calendar at every scale.
        assert run_sql(writer, "select count(*) from date_dim") == [(73_049,)]

        queries = tpcds.queries()
        assert list(queries) == list(range(1, 100))
        with closing(writer.connect()) as connection, connection.cursor() as cursor:
            for sql in queries.values():
                cursor.execute(f"explain {sql}")

        run_sql(writer, "drop table item")
        tpcds.load(writer, 0.01, lambda step, done: None)
        assert run_sql(writer, "select to_regclass('item')") == [(None,)]

"""The SDK's behaviour, blocking and asyncio, against a running stack."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pandas
import psycopg2
import pytest

import autoslo
from tests.support.routed import eventually, marker

ENDLESS = "select generate_series(1, 2000000000), repeat('x', 100)"


def test_fetching_in_any_mix_gives_every_row_once(conn):
    cursor = conn.execute("select generate_series(1, 100000)")
    assert (cursor.rowcount, cursor.report.latency_s) == (-1, None)
    cursor.arraysize = 2
    rows = [cursor.fetchone(), *cursor.fetchmany(), *cursor.fetchmany(40000), next(cursor)]
    assert len(rows) == 40004
    assert cursor.fetchmany(0) == []
    assert rows + cursor.fetchall() == [(n,) for n in range(1, 100001)]
    assert (cursor.fetchone(), cursor.fetchmany(5), list(cursor)) == (None, [], [])
    assert cursor.rowcount == 100000


def test_writes_count_their_rows_and_return_none(conn, table):
    cursor = conn.cursor()
    assert (cursor.rowcount, cursor.description) == (-1, None)
    assert cursor.executemany(f"insert into {table} values (%s)", [(1,), (2,), (3,)]).rowcount == 3
    assert cursor.execute(f"update {table} set n = 0 where n > 1").rowcount == 2
    assert cursor.description is None
    with pytest.raises(autoslo.ProgrammingError, match="no results"):
        cursor.fetchall()
    assert cursor.execute(f"drop table {table}").rowcount == -1


def test_cancel_between_the_statements_of_executemany_stops_the_rest(conn, direct, table):
    def numbers():
        yield (1,)
        conn.cancel()
        yield (2,)

    with pytest.raises(autoslo.QueryCanceledError):
        conn.cursor().executemany(f"insert into {table} values (%s)", numbers())
    direct.execute(f"select n from {table}")
    assert direct.fetchall() == [(1,)]


def test_a_write_has_committed_even_if_its_rows_are_never_read(conn, direct, table):
    sql = f"insert into {table} select generate_series(1, 20000) returning repeat('x', 1000)"
    conn.execute(sql).close()
    direct.execute(f"select count(*) from {table}")
    assert direct.fetchone() == (20000,)


def test_the_report_judges_the_latency_against_the_slo(conn, routed):
    missed = conn.execute("select pg_sleep(0.05)", slo=0.01).report
    assert missed.cluster in routed.clusters
    assert missed.latency_s >= 0.05
    assert missed.predicted_s > 0
    assert (missed.slo_s, missed.slo_met) == (0.01, False)
    assert conn.execute("select 1", slo=timedelta(hours=1)).report.slo_met is True


def test_the_slo_comes_from_the_call_the_connection_the_class_or_the_default(conn, routed):
    with autoslo.connect(routed.address, slo=7) as with_slo:
        assert with_slo.execute("select 1", slo=3).report.slo_s == 3
        assert with_slo.execute("select 1", slo_class="dashboard").report.slo_s == 7
    assert conn.execute("select 1", slo_class="dashboard").report.slo_s == 2
    assert conn.execute("select 1").report.slo_s == 45
    with pytest.raises(autoslo.ProgrammingError, match="dashboard"):
        conn.execute("select 1", slo_class="dashbord")


@pytest.mark.filterwarnings("ignore:pandas only supports")
def test_pandas_reads_a_query_and_shows_an_error(conn):
    sql = "select n, n * 0.5 as half from generate_series(1, %(top)s) n"
    frame = pandas.read_sql(sql, conn, params={"top": 3})
    assert frame.to_dict("list") == {"n": [1, 2, 3], "half": [0.5, 1.0, 1.5]}
    assert [len(part) for part in pandas.read_sql(sql, conn, params={"top": 5}, chunksize=3)] == [
        3,
        2,
    ]
    with pytest.raises(Exception, match="division by zero"):
        pandas.read_sql("select 1 / 0", conn)


def test_threads_share_a_connection(conn):
    with ThreadPoolExecutor(8) as threads:
        rows = threads.map(lambda n: conn.execute("select %s", (n,)).fetchone(), range(100))
        assert list(rows) == [(n,) for n in range(100)]


def test_a_result_that_breaks_off_never_passes_for_a_shorter_one(conn, routed):
    cursor = conn.execute("select 1 / (100000 - n) from generate_series(1, 100000) n")
    for fetch in (cursor.fetchall, cursor.fetchall, cursor.fetchone):
        with pytest.raises(autoslo.DataError, match="division by zero"):
            fetch()
    eventually(lambda: routed.running() == 0)
    assert cursor.execute("select 1").fetchall() == [(1,)]


def test_a_timeout_stops_the_statement_in_the_database(conn, routed, direct, table):
    word = marker()
    for sql in ("select pg_sleep(600)", f"insert into {table} select 1 from pg_sleep(600)"):
        with pytest.raises(autoslo.QueryCanceledError, match="timeout"):
            conn.execute(f"{sql} -- {word}", timeout=0.5)
        assert routed.sessions(word) == []
    direct.execute(f"select * from {table}")
    assert direct.fetchall() == []


def test_cancel_from_another_thread_stops_the_statement_in_the_database(conn, routed):
    word = marker()
    with ThreadPoolExecutor(1) as threads:
        call = threads.submit(conn.execute, f"select pg_sleep(600) -- {word}")
        eventually(lambda: routed.sessions(word))
        conn.cancel()
        assert isinstance(call.exception(), autoslo.QueryCanceledError)
    eventually(lambda: not routed.sessions(word) and routed.running() == 0)
    assert conn.execute("select 1").fetchone() == (1,)


@pytest.mark.parametrize("how", ["close", "drop", "reuse", "close the connection"])
def test_an_abandoned_result_leaves_nothing_running(conn, routed, how):
    word = marker()
    cursor = conn.execute(f"{ENDLESS} -- {word}")
    assert cursor.fetchone()[0] == 1
    assert routed.sessions(word)
    if how == "drop":
        del cursor
    elif how == "reuse":
        assert cursor.execute("select 2").fetchall() == [(2,)]
    else:
        (cursor if how == "close" else conn).close()
        with pytest.raises(autoslo.InterfaceError, match="closed"):
            cursor.fetchone()
    eventually(lambda: not routed.sessions(word) and routed.running() == 0)


def test_rows_that_come_slowly_are_not_held_back(conn):
    sql = "select repeat('x', 5000), pg_sleep(n / 20 * 600) from generate_series(1, 20) n"
    assert conn.execute(sql).fetchone()[0] == "x" * 5000


def test_a_placement_can_be_used_with_another_driver_and_counts_until_it_ends(conn, routed):
    login = routed.stack.writer.credentials
    with pytest.raises(psycopg2.DataError), conn.place("select 1 / %s", (0,), slo=9) as placed:
        assert (routed.running(), placed.slo_s) == (1, 9)
        assert placed.port == routed.stack.cluster(placed.cluster).endpoint.port
        own = psycopg2.connect(
            host=placed.host, port=placed.port, dbname=placed.database, **vars(login)
        )
        with own:
            own.cursor().execute("select 1 / 0")
    own.close()
    assert routed.running() == 0


def test_a_placement_outlives_its_lease_while_the_block_runs(routed):
    routed.tight.start()

    async def hold_too():
        async with autoslo.aio.connect(routed.tight.address) as other, other.place("select 2"):
            await asyncio.sleep(4)
            return routed.running()

    with autoslo.connect(routed.tight.address) as conn, conn.place("select 1"):
        assert asyncio.run(hold_too()) == 2
    eventually(lambda: routed.running() == 0)


async def test_asyncio_runs_reads_writes_and_errors(routed, table):
    async with autoslo.aio.connect(routed.address, slo=5) as conn:
        cursor = await conn.cursor().executemany(f"insert into {table} values (%s)", [(1,), (2,)])
        assert cursor.rowcount == 2
        await cursor.execute(f"select n from {table} order by n", writer=True)
        assert (await cursor.fetchone(), await cursor.fetchmany(9)) == ((1,), [(2,)])
        assert (cursor.report.cluster, cursor.report.slo_s) == ("writer", 5)
        await cursor.execute("select generate_series(1, 70000)")
        assert [n async for (n,) in cursor] == list(range(1, 70001))
        cursors = await asyncio.gather(*(conn.execute("select %s", [n]) for n in range(20)))
        assert [await each.fetchall() for each in cursors] == [[(n,)] for n in range(20)]
        with pytest.raises(autoslo.DataError):
            await conn.execute("select 1 / 0")
        with pytest.raises(autoslo.ProgrammingError, match="empty"):
            await conn.execute("")


@pytest.mark.parametrize("cancel_task", [True, False])
async def test_asyncio_cancellation_stops_the_statement_in_the_database(routed, cancel_task):
    word = marker()
    conn = await autoslo.aio.connect(routed.address)
    task = asyncio.create_task(conn.execute(f"select pg_sleep(600) -- {word}"))
    await asyncio.to_thread(eventually, lambda: routed.sessions(word))
    (task if cancel_task else conn).cancel()
    with pytest.raises(asyncio.CancelledError if cancel_task else autoslo.QueryCanceledError):
        await task
    await asyncio.to_thread(eventually, lambda: not routed.sessions(word))
    await conn.close()


def test_two_routers_share_the_calls_and_one_picture_of_the_fleet(routed):
    routed.tight.start()
    addresses = [routed.address, routed.tight.address]
    with autoslo.connect(",".join(addresses)) as conn:
        with conn.place("select 1"), conn.place("select 1"):
            for address in addresses:
                eventually(lambda address=address: routed.running(address) == 2)
        pids = {conn.execute("select pg_backend_pid()").fetchone() for _ in range(4)}
    with autoslo.connect(routed.tight.address) as tight:
        assert tight.execute("select pg_backend_pid()").fetchone() in pids
    assert len(pids) >= 2


def test_an_idle_stack_sends_no_statement_to_any_cluster(conn, routed):
    for _ in routed.clusters:
        conn.execute("select 1")
    time.sleep(routed.stack.settings.billing.minimum_s)
    before = {name: len(routed.statements(name)) for name in routed.clusters}
    # Neither is a reason to wake a cluster, though the template is new.
    routed.explain(f"select 1 as {marker()}")
    with pytest.raises(autoslo.NotSupportedError):
        conn.execute("begin")
    time.sleep(3 * routed.stack.settings.autoscaler.probe_interval_s)
    assert {name: len(routed.statements(name)) for name in before} == before
    assert min(before.values()) > 0


def test_a_template_is_explained_once(conn, routed, table):
    def explains():
        sent = [sql for name in routed.clusters for sql in routed.statements(name)]
        return [sql for sql in sent if sql.startswith("EXPLAIN") and table in sql]

    conn.execute(f"delete from {table} where n = 0")
    eventually(lambda: conn.execute(f"select n from {table} where n = 1") and explains())
    for n in range(10):
        conn.execute(f"select n from {table} where n = %s", (n,))
    assert explains() == [f"EXPLAIN select n from {table} where n = 1"]

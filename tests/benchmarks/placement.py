"""Placing a query through the SDK, a router, the predictor and Redis, beside a bare gRPC call.

    python -m tests.benchmarks.placement

Four clusters run eight queries each. Target: a median of at most 8× the bare call's. Latencies and
rates are by the wall clock, so run it on a quiet machine. The CPU times hold on a busy one too.
"""

import asyncio
import itertools
import multiprocessing
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager

import grpc
import numpy as np
import psutil

import autoslo
import autoslo.aio
from autoslo.v1 import router_pb2, router_pb2_grpc
from autoslo_cli.stack.local import local_stack
from autoslo_core.knobs import Policy
from autoslo_router.placer import Placer
from autoslo_sql.statement import analyze
from autoslo_warehouse.local.process import free_port

CLUSTERS, RUNNING, TEMPLATES = 4, 8, 20
COLD_ROUNDS, ROUNDS, CALLS_A_ROUND = 2, 20, 100
LONE_CALLS, LONE_GAP_S = 30, 0.6  # Too far apart for the router to stream its predictions.
CALLERS, LOAD_S = 8, 5.0
CONFIG = {
    "scaling": {"enabled": False, "initial": [8, 16, 32]},
    "routing": {"lease": "1h"},
    "autoscaler": {"tick": "1s", "probe_interval": "10s", "dead_after": "1m", "lease": "30s"},
}
SQL = (
    "select table_schema, count(*) as tables_{} from generate_series(1, 10) as t(table_schema) "
    "where table_schema between {} and 2000 group by 1 order by 2 desc limit 100"
)


def statements():
    return (SQL.format(i % TEMPLATES, i) for i in itertools.count())


class BareRouter(router_pb2_grpc.RouterServiceServicer):
    def Place(self, request, context):
        return router_pb2.PlaceResponse(cluster="writer")


def serve_bare(address):
    server = grpc.server(ThreadPoolExecutor(1))
    router_pb2_grpc.add_RouterServiceServicer_to_server(BareRouter(), server)
    server.add_insecure_port(address)
    server.start()
    server.wait_for_termination()


@contextmanager
def bare_call():
    """gRPC's usual synchronous client, and its server in another process."""
    address = f"127.0.0.1:{free_port()}"
    server = multiprocessing.get_context("spawn").Process(target=serve_bare, args=(address,))
    server.start()
    try:
        options = [("grpc.enable_http_proxy", 0), ("grpc.max_reconnect_backoff_ms", 200)]
        with grpc.insecure_channel(address, options) as channel:
            grpc.channel_ready_future(channel).result(120)
            place = router_pb2_grpc.RouterServiceStub(channel).Place
            yield lambda sql: place(router_pb2.PlaceRequest(statement={"sql": sql}))
    finally:
        server.terminate()
        server.join()


async def fill(settings):
    """The queries that run throughout. Round robin gives each cluster its share."""
    routing = settings.routing.model_copy(update={"policy": Policy.ROUND_ROBIN})
    placer = await Placer.open(settings.model_copy(update={"routing": routing}))
    for sql in itertools.islice(statements(), CLUSTERS * RUNNING):
        analysis = analyze(sql)
        template = await placer.learn(analysis.fingerprint, analysis.features)
        await placer.place(template, 3600.0, wait_s=10)
    await placer.close()


def processes(stack):
    parts = {name: service.process for name, service in stack.services.items()}
    parts["redis"] = stack.valkey.process
    return {name: psutil.Process(part.pid) for name, part in parts.items()}


def cpu_s(parts):
    return np.array([sum(process.cpu_times()[:2]) for process in parts.values()])


def latencies_s(stack, bare, rounds, calls_a_round, pause_s=0.0):
    """Of each kind of call, taking turns, so that both meet the same machine."""
    bare_s, place_s, sqls = [], [], statements()

    def start():
        if pause_s:
            time.sleep(pause_s)
        return time.perf_counter()

    with closing(autoslo.connect(stack.address, slo=10)) as connection:
        for _ in range(rounds):
            for sql in itertools.islice(sqls, calls_a_round):
                start_s = start()
                bare(sql)
                bare_s.append(time.perf_counter() - start_s)
            for sql in itertools.islice(sqls, calls_a_round):
                start_s = start()
                with connection.place(sql):
                    place_s.append(time.perf_counter() - start_s)
    return np.array([bare_s, place_s])


async def place(connection, sql):
    async with connection.place(sql):
        pass


async def execute(connection, sql):
    await (await connection.execute(sql)).fetchall()


async def send_for(addresses, seconds, send):
    """How many queries the callers got through, each as fast as it could."""
    sqls, until_s = statements(), time.monotonic() + seconds

    async def caller(connection):
        count = 0
        while time.monotonic() < until_s:
            await send(connection, next(sqls))
            count += 1
        return count

    async with autoslo.aio.connect(addresses, slo=10) as connection:
        return sum(await asyncio.gather(*(caller(connection) for _ in range(CALLERS))))


def main():
    with bare_call() as bare, local_stack(CONFIG, replicas={"router": 2}) as stack:
        asyncio.run(fill(stack.settings))
        busy_s = latencies_s(stack, bare, COLD_ROUNDS + ROUNDS, CALLS_A_ROUND)
        bare_s, place_s = busy_s[:, COLD_ROUNDS * CALLS_A_ROUND :]
        for name, each_s in (("A bare gRPC call", bare_s), ("A placement", place_s)):
            p50_s, p99_s = np.percentile(each_s, [50, 99])
            ratio = p50_s / np.median(bare_s)
            print(f"{name:17} p50 {p50_s * 1e3:.2f} ms ({ratio:.1f}×), p99 {p99_s * 1e3:.2f} ms")
        lone_s = latencies_s(stack, bare, LONE_CALLS, 1, LONE_GAP_S)
        bare_ms, place_ms = np.median(lone_s, axis=1) * 1e3
        print(
            f"After a pause, p50: {bare_ms:.2f} and {place_ms:.2f} ms ({place_ms / bare_ms:.1f}×)"
        )

        print(f"\n{CALLERS} callers on {psutil.cpu_count()} cores. CPU for each query:")
        parts = processes(stack) | {"callers": psutil.Process()}
        addresses = [stack.services[name].address for name in ("router", "router-2")]
        for send, routers in itertools.product((place, execute), (1, 2)):
            asyncio.run(send_for(addresses[:routers], 1.0, send))
            before_s = cpu_s(parts)
            count = asyncio.run(send_for(addresses[:routers], LOAD_S, send))
            each_ms = zip(parts, (cpu_s(parts) - before_s) / count * 1e3, strict=True)
            shares = ", ".join(f"{name} {ms:.2f}" for name, ms in each_ms)
            rate = f"{count / LOAD_S:,.0f} a second"
            print(f"{send.__name__}, {routers} router(s): {rate}. In ms: {shares}")


if __name__ == "__main__":
    main()

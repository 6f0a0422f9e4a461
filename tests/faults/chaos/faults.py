"""The faults. Each one strikes, checks what operators see, and ends its cause if AutoSLO cannot.

The time to recover runs from the last `trial.start_clock()` until the rig is whole again.
"""

import math
import re
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

import grpc

import autoslo
from autoslo.v1 import predictor_pb2, predictor_pb2_grpc
from autoslo_model.states import STATE_WIDTH, VERSION_DIGITS
from tests.faults.chaos.clocks import CAN_SHIFT
from tests.faults.chaos.rig import (
    AUTOSCALERS,
    MAX_IN_FLIGHT,
    PREDICTORS,
    ROUTERS,
    SIZE,
    require,
    wait_until,
)
from tests.faults.chaos.traffic import Result
from tests.support.local_processes import run_sql

_JUMP_S = 7200


def _see_fallback(rig):
    for router in ROUTERS:
        wait_until(lambda r=router: rig.lacks(r, "predictor"), f"{router} misses the predictor")
    require(rig.warns("no answer from a predictor"), "the status names the predictor")


def predictors_killed(rig, trial):
    rig.kill(*PREDICTORS)
    _see_fallback(rig)
    rig.start(*PREDICTORS)
    trial.start_clock()


def predictors_frozen(rig, trial):
    with rig.frozen(*PREDICTORS):
        _see_fallback(rig)
        trial.linger(1, 3)
    trial.start_clock()


def one_predictor_frozen(rig, trial):
    with rig.frozen(trial.random.choice(PREDICTORS)):
        trial.linger(4, 6)
    trial.start_clock()


class _Nonsense:
    was_asked = False

    def Predict(self, request, context):
        """The right shape, and numbers that are no latencies."""
        response = predictor_pb2.PredictResponse(model_version="0" * VERSION_DIGITS)
        for cluster in request.clusters:
            rows = len(cluster.arrival_s) + 1
            states = bytes(rows * STATE_WIDTH * 4)
            response.clusters.add(isolated_s=-1, heads=[math.nan] * 4 * rows, states=states)
        self.was_asked = True
        return response

    def PredictEach(self, requests, context):
        return (self.Predict(request, context) for request in requests)


def predictors_talk_nonsense(rig, trial):
    rig.kill(*PREDICTORS)
    server, nonsense = grpc.server(ThreadPoolExecutor(8)), _Nonsense()
    predictor_pb2_grpc.add_PredictorServiceServicer_to_server(nonsense, server)
    for address in rig.addresses(PREDICTORS):
        server.add_insecure_port(address)
    server.start()
    try:
        wait_until(lambda: nonsense.was_asked, "a router asks the impostor")
        trial.linger(2, 3)
        _see_fallback(rig)
    finally:
        server.stop(0).wait()
    rig.start(*PREDICTORS)
    trial.start_clock()


def _outlast_idleness(rig, trial):
    """By the end, what Redis holds says that every cluster is idle."""
    idle_s = rig.stack.settings.scaling.idle_s
    time.sleep(max(0.0, trial.start_s + idle_s + 1 - time.monotonic()))
    trial.linger(0, 2)


def _see_redis_away(rig, trial):
    for name in (*ROUTERS, *AUTOSCALERS):
        wait_until(lambda name=name: rig.lacks(name, "redis"), f"{name} misses Redis")
    status = rig.status()
    require(any("Redis at" in each for each in status.warnings), "the status names Redis")
    require({c.name for c in status.clusters} == trial.clusters, "the status lists the fleet")
    _outlast_idleness(rig, trial)


def redis_killed(rig, trial):
    rig.kill("valkey")
    _see_redis_away(rig, trial)
    rig.start_redis()
    trial.start_clock()


def redis_frozen(rig, trial):
    with rig.frozen("valkey"):
        _see_redis_away(rig, trial)
    trial.start_clock()


def redis_full(rig, trial):
    rig.redis.config_set("maxmemory", 1)
    try:
        _see_redis_away(rig, trial)
    finally:
        rig.redis.config_set("maxmemory", 0)
    trial.start_clock()


def redis_returns_empty(rig, trial):
    rig.kill("valkey")
    rig.start_redis(empty=True)
    trial.start_clock()
    wait_until(lambda: rig.warns("Redis lost its data"), "the status reports the loss")


def router_cut_off_from_redis(rig, trial):
    with trial.traffic.only_through(rig.services["router-2"].address):
        rig.wire.is_cut = True
        try:
            wait_until(lambda: rig.lacks("router-2", "redis"), "the router misses Redis")
            wait_until(lambda: rig.warns("no cluster is removed"), "the other router tells of it")
            _outlast_idleness(rig, trial)
        finally:
            rig.wire.is_cut = False
    trial.start_clock()


def router_killed(rig, trial):
    trial.excused |= {Result.STREAM_BROKEN, Result.WRITE_UNKNOWN}
    victim = trial.random.choice(ROUTERS)
    rig.kill(victim)
    trial.start_clock()
    running = set(rig.redis.hkeys("autoslo:v1:placed"))
    wait_until(lambda: not running & set(rig.redis.hkeys("autoslo:v1:placed")), "its leases end")
    trial.stop_clock()
    rig.start(victim)


def routers_restarted_in_turn(rig, trial):
    for name in ROUTERS:
        rig.services[name].restart()
    trial.start_clock()


@contextmanager
def _swapping_a_replica(rig, trial):
    """One starts while another drains, so a fault in the block meets some step of each."""
    old = trial.doom(trial.random.choice(rig.replicas()))

    def complaints():
        return len(re.findall(rf"to cluster {old}\b", rig.log(*ROUTERS)))

    before = complaints()
    rig.operate("AddCluster", size=SIZE)
    rig.operate("DrainCluster", cluster=old)
    yield
    wait_until(lambda: old not in rig.replicas(), f"{old} is removed")
    # A router would retry a read that had met the deletion, but it would say so.
    require(complaints() == before, f"no query met the deletion of {old}")


def cluster_drained_under_load(rig, trial):
    with _swapping_a_replica(rig, trial):
        trial.start_clock()


def _leader_and_standby(rig):
    return sorted(AUTOSCALERS, key=lambda name: name not in rig.leaders())


def leader_killed(rig, trial):
    leader, standby = _leader_and_standby(rig)
    with _swapping_a_replica(rig, trial):
        trial.linger(0, 1.5)
        rig.kill(leader)
        trial.start_clock()
        wait_until(lambda: rig.leaders([standby]), "the standby leads")
        trial.stop_clock()
    rig.start(leader)


def leader_frozen(rig, trial):
    leader, standby = _leader_and_standby(rig)
    with _swapping_a_replica(rig, trial):
        trial.linger(0, 1.5)
        with rig.frozen(leader):
            trial.start_clock()
            wait_until(lambda: rig.leaders([standby]), "the standby leads")
            trial.stop_clock()
            trial.linger(0, 3)


def autoscalers_killed(rig, trial):
    with _swapping_a_replica(rig, trial):
        trial.linger(0, 1.5)
        rig.kill(*AUTOSCALERS)
        status = rig.status()
        require("No autoscaler answers" in status.warnings[0], "the status names the autoscaler")
        require(status.clusters[0].writer, "the status lists the fleet")
        rig.start(*AUTOSCALERS)
        trial.start_clock()


def _see_unreachable(rig, name):
    def is_reported():
        return any((d.action, d.cluster) == ("unreachable", name) for d in rig.status().decisions)

    wait_until(is_reported, f"the status reports {name}")


def replica_killed(rig, trial):
    trial.excused.add(Result.STREAM_BROKEN)
    victim = trial.doom(trial.random.choice(rig.replicas()))
    rig.kill(victim)
    trial.start_clock()
    _see_unreachable(rig, victim)


def replica_hangs(rig, trial):
    trial.excused.add(Result.STREAM_BROKEN)
    victim = trial.doom(trial.random.choice(rig.replicas()))
    with rig.frozen(victim):
        trial.start_clock()
        _see_unreachable(rig, victim)
        wait_until(lambda: victim not in rig.replicas(), f"{victim} is removed")


def writer_killed(rig, trial):
    trial.excused |= {Result.STREAM_BROKEN, Result.WRITE_UNKNOWN, Result.WRITE_REFUSED}
    rig.kill("writer")
    wait_until(lambda: rig.warns("writer does not answer"), "the status names the writer")
    wait_until(
        lambda: any(
            rig.metric(name, "autoslo_clusters", state="unreachable") for name in AUTOSCALERS
        ),
        "the metrics count it as unreachable",
    )
    rig.stack.start_writer()
    trial.start_clock()


def _runs(rig, word):
    sql = f"select 1 from pg_stat_activity where query like '%{word}' and state = 'active'"
    return bool(run_sql(rig.stack.writer, sql, admin=True))


def client_killed(rig, trial):
    program = "import autoslo, sys; autoslo.connect(sys.argv[1]).execute(sys.argv[2], writer=True)"
    address = rig.services[trial.random.choice(ROUTERS)].address
    with subprocess.Popen([sys.executable, "-c", program, address, "table coma"]) as client:
        try:
            wait_until(lambda: _runs(rig, "coma"), "the client's query runs")
        finally:
            client.kill()
    trial.start_clock()
    wait_until(lambda: not _runs(rig, "coma"), "its query is cancelled")


def client_stops_reading(rig, trial):
    with autoslo.connect(rig.addresses(ROUTERS)) as connection:
        sql = "select generate_series(1, 2000000000), repeat('x', 1000) as endless"
        with connection.execute(sql, writer=True):
            trial.start_clock()
            wait_until(lambda: not _runs(rig, "endless"), "its query is cancelled")


def router_overloaded(rig, trial):
    victim, burst = trial.random.choice(ROUTERS), MAX_IN_FLIGHT + 16
    refused_before = rig.metric(victim, "autoslo_rejected_total")
    with ExitStack() as stack:
        connection = stack.enter_context(autoslo.connect(rig.services[victim].address))
        threads = stack.enter_context(ThreadPoolExecutor(burst))
        calls = [threads.submit(connection.execute, "select * from nap") for _ in range(burst)]
        wait_until(lambda: rig.warns("refused statements", victim), "the status tells of it")
        errors = [error for call in calls if (error := call.exception())]
        require(all("max_in_flight" in str(error) for error in errors), "the rest are answered")
        refused = rig.metric(victim, "autoslo_rejected_total") - refused_before
        require(refused >= len(errors) > 0, "the metrics count the refusals")
        trial.start_clock()
        connection.execute("select 1")


def _jump_redis_clock(rig, trial, by_s):
    spend = rig.stack.fleet().ledger.day.spend
    with autoslo.connect(rig.addresses(ROUTERS)) as connection, ThreadPoolExecutor(1) as thread:
        spanning = thread.submit(connection.execute, "select * from nap", writer=True)
        wait_until(lambda: spanning.done() or _runs(rig, "nap"), "a query spans the jump")
        rig.clocks.jump("valkey", by_s)
        trial.start_clock()
        words = f"jumped by {by_s:+d}"[:-2]
        wait_until(
            lambda: any(words in decision.reason for decision in rig.status().decisions),
            "the status reports the jump",
        )
        rig.wait_until_whole(trial.clusters)
        trial.stop_clock()
        spanning.result()
    trial.linger(1, 2)
    the_jump = rig.stack.settings.billing.price_per_unit_hour * SIZE * _JUMP_S / 3600
    require(rig.stack.fleet().ledger.day.spend - spend < the_jump / 4, "the jump is not billed")


def redis_clock_jumps_forward(rig, trial):
    _jump_redis_clock(rig, trial, _JUMP_S)


def redis_clock_jumps_back(rig, trial):
    _jump_redis_clock(rig, trial, -_JUMP_S)


def service_clocks_jump(rig, trial):
    leaders = rig.leaders()
    for name in rig.services:
        rig.clocks.jump(name, trial.random.randint(-_JUMP_S, _JUMP_S))
    trial.linger(4, 6)
    require(rig.leaders() == leaders, "the leader keeps its lease")
    trial.start_clock()


CLOCK_FAULTS = (redis_clock_jumps_forward, redis_clock_jumps_back, service_clocks_jump)
FAULTS = (
    *(predictors_killed, predictors_frozen, one_predictor_frozen, predictors_talk_nonsense),
    *(redis_killed, redis_frozen, redis_full, redis_returns_empty, router_cut_off_from_redis),
    *(router_killed, routers_restarted_in_turn, router_overloaded),
    *(leader_killed, leader_frozen, autoscalers_killed),
    *(replica_killed, replica_hangs, writer_killed, cluster_drained_under_load),
    *(client_killed, client_stops_reading),
    *(CLOCK_FAULTS if CAN_SHIFT else ()),
)

"""Plays the script through the SDK, on the local stack, three times."""

import statistics
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from pathlib import Path

import autoslo
from autoslo_cli.demo import script
from autoslo_cli.demo.results import Ran, Run
from autoslo_cli.demo.script import LARGE_SIZE, PHASES, SMALL_SIZE, Arrival
from autoslo_cli.output import progress_bar
from autoslo_cli.stack.config import Document
from autoslo_cli.stack.local import LocalStack, local_stack
from autoslo_runtime.settings.rules import configured_rules
from autoslo_store.connection import connect
from autoslo_store.journal import Action, Decision, read_decisions
from autoslo_warehouse.local import tpcds

Say = Callable[[str], None]

_AUTOSLO: Document = {
    "warehouse": {"local": {"writer_size": SMALL_SIZE}},
    "scaling": {
        "sizes": [SMALL_SIZE, 16, LARGE_SIZE],
        "max_clusters": 3,
        "spinup_delay": "1s",
        "idle": "4s",
        "min_lifetime": "6s",
        "window": "2s",
        "min_observations": 8,
    },
}
_UNHURRIED_S = 600.0
_POLL_S = 0.2
_MAX_WIND_DOWN_S = 12.0
_MAX_IN_FLIGHT = 128

_VERBS = {
    Action.SPIN_UP: "+ adding",
    Action.READY: "  routing to",
    Action.DRAIN: "- draining",
    Action.REMOVED: "  removed",
    Action.FAILED: "! failed to start",
}


def run_all(say: Say) -> list[Run]:
    """AutoSLO, and then round robin on the small fleet and on the large one."""
    with tempfile.TemporaryDirectory(prefix="autoslo-", ignore_cleanup_errors=True) as state:
        return _run_all(Path(state), say)


def _run_all(state: Path, say: Say) -> list[Run]:
    everything = tpcds.queries()
    queries = {template: everything[template] for template in script.TEMPLATES}
    say("Loading TPC-DS and starting the stack. A first run also compiles, for half a minute.")
    with _stack(state, _AUTOSLO) as (stack, conn):
        rules = configured_rules(stack.settings)
        say(
            f"Time is scaled down: a spinup is given {rules.spinup_delay_s:g} s, not minutes, and "
            f"the billing minimum is {rules.billing.minimum_s:g} s, not 60."
        )
        say(f"Timing {len(queries)} TPC-DS queries alone on a size-{SMALL_SIZE} cluster.")
        arrivals = script.draw_arrivals(_measure_baselines(conn, queries))
        slos_s = [arrival.slo_s for arrival in arrivals]
        say(f"Each SLO is {script.KAPPA} × that: {min(slos_s):.2f} to {max(slos_s):.2f} s.")
        runs = [_play("AutoSLO", stack, conn, queries, arrivals, say)]
    for fleet, size in (("small", SMALL_SIZE), ("large", LARGE_SIZE)):
        fixed = {
            "warehouse": {"local": {"writer_size": size}},
            "routing": {"policy": "round-robin"},
            "scaling": {"enabled": False, "initial": [size]},
        }
        with _stack(state, fixed) as (stack, conn):
            # AutoSLO's first cluster was warm from the baselines, so these must be too.
            with ThreadPoolExecutor(2) as pool:
                for sql in queries.values():
                    list(pool.map(_latency_s, [conn] * 2, [sql] * 2))
            name = f"Round robin, {fleet} fleet ({size} + {size})"
            runs.append(_play(name, stack, conn, queries, arrivals, say))
    return runs


@contextmanager
def _stack(state: Path, config: Document) -> Iterator[tuple[LocalStack, autoslo.Connection]]:
    with ExitStack() as running:
        with progress_bar() as report:
            stack = running.enter_context(
                local_stack(
                    config,
                    state=state,
                    tpcds_scale=script.TPCDS_SCALE,
                    empty_redis=True,
                    report=report,
                )
            )
        yield stack, running.enter_context(autoslo.connect(stack.address))


def _latency_s(conn: autoslo.Connection, sql: str) -> float:
    return _execute(conn, sql, _UNHURRIED_S)[1]


def _execute(conn: autoslo.Connection, sql: str, slo_s: float) -> tuple[str, float]:
    """Where it ran, and how long it took."""
    cursor = conn.execute(sql, slo=slo_s)
    cursor.fetchall()
    assert cursor.report is not None and cursor.report.latency_s is not None
    return cursor.report.cluster, cursor.report.latency_s


def _measure_baselines(conn: autoslo.Connection, queries: Mapping[int, str]) -> dict[int, float]:
    """The median leaves out the first, cold run, or one that something else slowed down."""
    passes = [
        {template: _latency_s(conn, sql) for template, sql in queries.items()}
        for _ in range(script.BASELINE_RUNS)
    ]
    return {template: statistics.median(each[template] for each in passes) for template in queries}


def _play(
    name: str,
    stack: LocalStack,
    conn: autoslo.Connection,
    queries: Mapping[int, str],
    arrivals: list[Arrival],
    say: Say,
) -> Run:
    say(f"\n{name}: {len(arrivals)} queries in {PHASES[-1].end_s:g} s")
    rules = configured_rules(stack.settings)
    sizes = {cluster.name: cluster.size for cluster in stack.fleet().clusters}
    decisions: list[Decision] = []
    with closing(connect(stack.settings.redis)) as store, ExitStack() as cleanup:
        pool = ThreadPoolExecutor(_MAX_IN_FLIGHT)
        cleanup.callback(pool.shutdown, wait=False, cancel_futures=True)
        earlier, origin_s, start_s = len(read_decisions(store)), store.now_s(), time.monotonic()

        def now_s() -> float:
            return time.monotonic() - start_s

        def send(arrival: Arrival) -> Ran:
            sent_s = now_s()
            cluster, latency_s = _execute(conn, queries[arrival.template], arrival.slo_s)
            return Ran(arrival.template, cluster, sent_s, latency_s, arrival.slo_s)

        def watch_until(until_s: float) -> None:
            while until_s - now_s() > _POLL_S / 10:
                for decision in read_decisions(store)[earlier + len(decisions) :]:
                    decisions.append(replace(decision, at_s=decision.at_s - origin_s))
                    if decision.action in _VERBS:
                        say(f"{decisions[-1].at_s:6.1f} s  {describe(decision)}")
                time.sleep(max(0.0, min(_POLL_S, until_s - now_s())))
            time.sleep(max(0.0, until_s - now_s()))

        sent = []
        for phase in PHASES:
            watch_until(phase.start_s)
            due = [arrival for arrival in arrivals if phase.start_s <= arrival.at_s < phase.end_s]
            rate = len(due) / (phase.end_s - phase.start_s)
            say(f"{phase.start_s:6.1f} s  {phase.name}: {rate:.1f} queries a second")
            for arrival in due:
                watch_until(arrival.at_s)
                sent.append(pool.submit(send, arrival))
        watch_until(PHASES[-1].end_s)
        while rules.autoscale and now_s() < PHASES[-1].end_s + _MAX_WIND_DOWN_S:
            is_wound_down = len(stack.fleet().clusters) == 1
            watch_until(now_s() + _POLL_S)
            if is_wound_down:
                break
        ran = [future.result() for future in sent]
    sizes |= {d.cluster: d.size for d in decisions if d.action is Action.SPIN_UP}
    run = Run(name, sizes, ran, [d for d in decisions if d.action in _VERBS], rules.billing)
    say(f"{now_s():6.1f} s  done: {run.misses} of {len(ran)} missed their SLO")
    return run


def describe(decision: Decision) -> str:
    return f"{_VERBS[decision.action]} {decision.cluster} (size {decision.size}): {decision.reason}"

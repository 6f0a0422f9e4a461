"""A local copy of the fleet and its running queries, and the calls that change them in Redis.

Each call is one script and one round trip, and its reply brings the copy up to date.
"""

import asyncio
import json
import math
import time
from collections.abc import Sequence
from dataclasses import replace
from enum import StrEnum
from string import Template
from typing import Any

from autoslo_store.clock import RedisClock
from autoslo_store.connection import AsyncStore, Store, StoreUnavailableError
from autoslo_store.events import MAX_EVENTS, Completion, Outcome, PlacedQuery
from autoslo_store.fleet import ClusterRecord, parse_clusters
from autoslo_store.load import Arrival, Forecasts, Load
from autoslo_store.scripts import lua
from autoslo_store.training_log import MAX_TRAINING_LOG

MAX_RUNNING = 10_000

_NO_LOAD = Load()


class Check(StrEnum):
    """What must hold for a placement to be committed."""

    PICTURE = "picture"  # The cluster is ready, and no query has come to it since the decision.
    READY = "ready"
    NONE = "none"  # The query is running already, and only has to be recorded.


class Verdict(StrEnum):
    PLACED = "placed"
    PLACED_UNLISTED = "placed_unlisted"  # Placed, but the table of templates lacks its template.
    DUPLICATE = "duplicate"
    CONFLICT = "conflict"
    CLOSED = "closed"
    FULL = "full"

    @property
    def is_placed(self) -> bool:
        return self in (Verdict.PLACED, Verdict.PLACED_UNLISTED)


class NoFleetError(StoreUnavailableError):
    """Redis is new or has lost its data, and the autoscaler has not built the fleet yet."""


class FleetCopy:
    def __init__(self) -> None:
        self.clusters: tuple[ClusterRecord, ...] = ()
        self.loads: dict[str, Load] = {}
        self.revision = 0  # 0 asks for everything.
        self.clock = RedisClock()

    def load(self, name: str) -> Load:
        return self.loads.get(name, _NO_LOAD)

    def query(self, query_id: int) -> PlacedQuery | None:
        found = (load.queries.get(query_id) for load in self.loads.values())
        return next(filter(None, found), None)

    def add(self, arrival: Arrival) -> None:
        name = arrival.query.cluster
        self.loads[name] = self.load(name).with_arrival(arrival)

    def remove(self, done: Completion) -> None:
        if (name := done.query.cluster) in self.loads:
            self.loads[name] = self.loads[name].with_completion(done)

    def suspect(self, name: str, for_s: float) -> None:
        if any(cluster.name == name for cluster in self.clusters):
            self.loads[name] = replace(self.load(name), suspect_until_s=self.clock.now_s() + for_s)

    def update(self, reply: Sequence[Any], sent_at_s: float) -> None:
        result, now_s, revision, clusters, loads, is_whole = reply
        self.clock.observe(float(now_s), sent_at_s)
        if result == b"no_fleet":
            raise NoFleetError("Redis holds no fleet: check that the autoscaler is running.")
        if is_whole:
            self.loads = {}
        if clusters:
            before, self.clusters = self.clusters, parse_clusters(clusters)
            # A name can come back as another cluster, so lives are told apart by serial.
            for name, _ in _lives(before) - _lives(self.clusters):
                self.loads.pop(name, None)
        for name, fields, queries in loads:
            self.loads[name.decode()] = _parse_load(fields, queries)
        self.revision = revision


def _lives(clusters: Sequence[ClusterRecord]) -> set[tuple[str, int]]:
    return {(cluster.name, cluster.serial) for cluster in clusters}


def _parse_load(fields: Sequence[Any], queries: Sequence[bytes]) -> Load:
    routed_s, completed_s, timer_start_s, billed_s, suspect_until_s, rows, states = fields
    return Load(
        {query.id: query for query in map(PlacedQuery.from_json, queries)},
        float(routed_s or -math.inf),
        float(completed_s or -math.inf),
        float(timer_start_s or -math.inf),
        float(billed_s or 0),
        float(suspect_until_s or -math.inf),
        Forecasts(rows or b"", states or b""),
    )


def _script(store: Store | AsyncStore) -> Any:
    text = Template(lua("placements")).substitute(
        max_events=MAX_EVENTS, max_training_log=MAX_TRAINING_LOG, max_running=MAX_RUNNING
    )
    return store.redis.register_script(text)


def _call_text(*arguments: str | float) -> str:
    """One argument costs the client far less than twenty. Strings, since Lua would round ids."""
    return json.dumps([str(argument) for argument in arguments])


def refresh(store: Store, copy: FleetCopy, lease_s: float | None = None) -> None:
    """Brings the copy up to date. Given `lease_s`, it first ends the leases that have run out."""
    operation: list[str | float] = ["read"] if lease_s is None else ["sweep", lease_s]
    sent_at_s, seen, copy.revision = time.monotonic(), copy.revision, 0
    reply = _script(store)([store.key("fleet")], [_call_text(store.key(""), seen, *operation)])
    copy.update(reply, sent_at_s)


class Placements:
    """A router's calls. They go one at a time, so that replies reach the copy in order."""

    def __init__(self, store: AsyncStore, copy: FleetCopy, lease_s: float) -> None:
        self._copy = copy
        self._lease_s = lease_s
        self._script = _script(store)
        self._keys = [store.key("fleet")]
        self._prefix = store.key("")
        self._turn = asyncio.Lock()
        self._failure: StoreUnavailableError | None = None

    async def _call(
        self, *operation: str | float, blobs: Sequence[bytes] = ()
    ) -> tuple[Any, set[str]]:
        """The result, and the clusters sent afresh. On any other, the caller applies its change."""
        copy, known_failure = self._copy, self._failure
        async with self._turn:
            # Those who queued behind a call that timed out must not each wait as long again.
            if self._failure is not known_failure:
                raise StoreUnavailableError(str(self._failure))
            sent_at_s = time.monotonic()
            try:
                text = _call_text(self._prefix, copy.revision, *operation)
                reply = await self._script(self._keys, [text, *blobs])
                copy.update(reply, sent_at_s)
            except BaseException as error:
                copy.revision = 0  # The script may have run.
                if isinstance(error, StoreUnavailableError):
                    self._failure = error
                raise
        return reply[0], {name.decode() for name, *_ in reply[4]}

    async def place(self, arrival: Arrival, check: Check) -> Verdict:
        query, forecasts = arrival.query, arrival.forecasts
        result, refreshed = await self._call(
            *("place", query.cluster, query.id, query.to_json(), query.fingerprint),
            *(query.arrival_s, self._lease_s, check.value, arrival.as_of, query.neighbours),
            *(arrival.timer_before_s, arrival.timer_start_s, f"{arrival.closed_s:.6f}"),
            blobs=(forecasts.rows, forecasts.states),
        )
        verdict = Verdict(result.decode())
        if verdict.is_placed and query.cluster not in refreshed:
            self._copy.add(arrival)
        return verdict

    async def complete(
        self, query_id: int, outcome: Outcome, end_s: float, latency_s: float | None
    ) -> tuple[Completion, bool] | None:
        """The completion, and whether the query ran alone. None if it was not running."""
        given = "" if latency_s is None else latency_s
        result, refreshed = await self._call("complete", query_id, outcome.value, end_s, given)
        if result == b"unknown":
            return None
        done = Completion.of(PlacedQuery.from_json(result[0]), outcome, end_s, latency_s)
        if done.query.cluster not in refreshed:
            self._copy.remove(done)
        return done, bool(result[1])

    async def renew(self, query_ids: Sequence[int]) -> list[int]:
        """Returns those that hold no lease any more."""
        missing: list[int] = []
        for start in range(0, len(query_ids), 1000):  # Lua unpacks a few thousand at most.
            result, _ = await self._call("renew", self._lease_s, *query_ids[start : start + 1000])
            missing += map(int, result)
        return missing

    async def suspect(self, name: str, for_s: float) -> None:
        await self._call("suspect", name, for_s)

    async def sweep(self) -> None:
        """Ends the leases that have run out, and refreshes the copy."""
        await self._call("sweep", self._lease_s)

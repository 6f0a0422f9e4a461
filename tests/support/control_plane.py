"""Fleets and queries written straight into Redis, for tests of the store and its users."""

import asyncio
import itertools
import math
import time
from dataclasses import replace

from autoslo_runtime.settings import parse_settings
from autoslo_sql.features import QueryFeatures, SqlFeatures
from autoslo_store.events import PlacedQuery
from autoslo_store.fleet import ClusterRecord, State, commit_fleet, read_fleet
from autoslo_store.load import Arrival

FINGERPRINT = "a" * 32
FEATURES = QueryFeatures(SqlFeatures({"tokens": 12, "selects": 1}, {"item": 1}))

_ids = itertools.count(1)


def make_settings(redis_url="redis://127.0.0.1:1", **sections):
    # On a loaded machine a slow answer is not a fault.
    redis = {"url": redis_url, "timeout": "30s", **sections.pop("redis", {})}
    return parse_settings({"redis": redis, **sections})


def record(name, serial, size=8, state=State.READY, **fields):
    endpoint = {"host": "127.0.0.1", "port": 5000 + serial, "database": "dev"}
    role = {"writer": True, "adopted": True} if name == "writer" else {}
    return ClusterRecord(name, serial, size, state, 0.0, endpoint, **role, **fields)


def set_clusters(store, *clusters):
    return commit_fleet(store, replace(read_fleet(store), clusters=clusters))


def arrival(cluster, arrival_s, as_of=0, neighbours=0, slo_s=1.0, fingerprint=FINGERPRINT):
    query = PlacedQuery(
        next(_ids), fingerprint, cluster, 8, arrival_s, slo_s, 0.5, 0.5, False, neighbours
    )
    return Arrival(query, -math.inf, arrival_s, as_of=as_of)


async def until(condition, timeout_s=60):
    deadline_s = time.monotonic() + timeout_s
    while not (value := condition()):
        assert time.monotonic() < deadline_s, "The condition never came true."
        await asyncio.sleep(0.01)
    return value

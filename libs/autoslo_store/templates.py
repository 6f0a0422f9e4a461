"""The table of templates: their features, and the isolated runs from which Stage keeps learning."""

import json
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

from autoslo_sql.features import QueryFeatures
from autoslo_store.connection import AsyncStore, Store

MAX_TEMPLATES = 10_000  # The least recently placed make room.
MAX_RUNS = 8  # For each template and size.
MAX_SIZES = 16

_SAVE = """
if ARGV[3] == '1' then
  redis.call('HSET', KEYS[1], ARGV[1], ARGV[2])
else -- Features with a plan are never replaced by features without one.
  redis.call('HSETNX', KEYS[1], ARGV[1], ARGV[2])
end
local time = redis.call('TIME')
redis.call('ZADD', KEYS[3], time[1] + time[2] / 1e6, ARGV[1])
for _, oldest in ipairs(redis.call('ZRANGE', KEYS[3], 0, -ARGV[4] - 1)) do
  redis.call('HDEL', KEYS[1], oldest)
  redis.call('HDEL', KEYS[2], oldest)
  redis.call('ZREM', KEYS[3], oldest)
end
"""

# Runs are a JSON array of [size, seconds], oldest first.
_ADD_RUN = """
if redis.call('HEXISTS', KEYS[1], ARGV[1]) == 0 then return false end
local runs = cjson.decode(redis.call('HGET', KEYS[2], ARGV[1]) or '[]')
local size, count, oldest = tonumber(ARGV[2]), 0, nil
runs[#runs + 1] = {size, tonumber(ARGV[3])}
for i, run in ipairs(runs) do
  if run[1] == size then count, oldest = count + 1, oldest or i end
end
if count > tonumber(ARGV[4]) then table.remove(runs, oldest) end
if #runs > tonumber(ARGV[5]) then table.remove(runs, 1) end
local text = cjson.encode(runs)
redis.call('HSET', KEYS[2], ARGV[1], text)
return text
"""

IsolatedRuns = Mapping[int, tuple[float, ...]]


@dataclass(frozen=True)
class Template:
    fingerprint: str
    features: QueryFeatures
    # By size, the latest latencies of successful runs that had their cluster to themselves.
    isolated_s: IsolatedRuns = field(default_factory=dict)


def _keys(store: Store | AsyncStore) -> list[str]:
    return [store.key("templates", part) for part in ("features", "runs", "used")]


def _runs(text: bytes | None) -> IsolatedRuns:
    runs: dict[int, tuple[float, ...]] = {}
    for size, run_s in json.loads(text or "[]"):
        runs[size] = (*runs.get(size, ()), float(run_s))
    return runs


def _reading(store: Store | AsyncStore, fingerprints: list[str]) -> Any:
    features, runs, _ = _keys(store)
    return store.redis.pipeline().hmget(features, fingerprints).hmget(runs, fingerprints)


def _parse(fingerprints: list[str], reply: Any) -> dict[str, Template]:
    return {
        fingerprint: Template(fingerprint, QueryFeatures.from_json(features), _runs(runs))
        for fingerprint, features, runs in zip(fingerprints, *reply, strict=True)
        if features is not None
    }


def read_templates(store: Store, fingerprints: Collection[str]) -> dict[str, Template]:
    """Those of them that the table holds."""
    wanted, found = list(fingerprints), {}
    for start in range(0, len(wanted), 500):  # In pieces, so that routers get their turn.
        piece = wanted[start : start + 500]
        found |= _parse(piece, _reading(store, piece).execute())
    return found


async def read_template(store: AsyncStore, fingerprint: str) -> Template | None:
    return _parse([fingerprint], await _reading(store, [fingerprint]).execute()).get(fingerprint)


async def save_template(store: AsyncStore, fingerprint: str, features: QueryFeatures) -> None:
    arguments = [fingerprint, features.to_json(), int(features.plan is not None), MAX_TEMPLATES]
    await store.redis.register_script(_SAVE)(_keys(store), arguments)


async def add_isolated_run(
    store: AsyncStore, fingerprint: str, size: int, run_s: float
) -> IsolatedRuns:
    """Returns the template's runs, with those that other routers saw."""
    arguments = [fingerprint, size, run_s, MAX_RUNS, MAX_RUNS * MAX_SIZES]
    return _runs(await store.redis.register_script(_ADD_RUN)(_keys(store), arguments))

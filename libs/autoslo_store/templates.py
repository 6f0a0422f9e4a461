"""The table of templates: their features, and the latest runs, from which Stage keeps learning."""

from collections.abc import Collection, Sequence
from typing import Any

from autoslo_model.template import LiveTemplate, runs_from_json, runs_to_json
from autoslo_sql.features import QueryFeatures
from autoslo_store.connection import AsyncStore, Store

MAX_TEMPLATES = 10_000  # The least recently placed make room.

_SAVE = """
local time = redis.call('TIME')
for i = 2, #ARGV, 4 do
  local fingerprint, features, has_plan, runs = unpack(ARGV, i, i + 3)
  -- Features with a plan are never replaced by features without one.
  redis.call(has_plan == '1' and 'HSET' or 'HSETNX', KEYS[1], fingerprint, features)
  if runs ~= '' then redis.call('HSET', KEYS[2], fingerprint, runs) end
  redis.call('ZADD', KEYS[3], time[1] + time[2] / 1e6, fingerprint)
end
for _, oldest in ipairs(redis.call('ZRANGE', KEYS[3], 0, -ARGV[1] - 1)) do
  redis.call('HDEL', KEYS[1], oldest)
  redis.call('HDEL', KEYS[2], oldest)
  redis.call('ZREM', KEYS[3], oldest)
end
"""


def _keys(store: Store | AsyncStore) -> list[str]:
    return [store.key("templates", part) for part in ("features", "runs", "used")]


def _reading(store: Store | AsyncStore, fingerprints: list[str]) -> Any:
    features, runs, _ = _keys(store)
    return store.redis.pipeline().hmget(features, fingerprints).hmget(runs, fingerprints)


def _parse(fingerprints: list[str], reply: Any) -> dict[str, LiveTemplate]:
    return {
        fingerprint: LiveTemplate(
            fingerprint, QueryFeatures.from_json(features), runs_from_json(runs) if runs else ()
        )
        for fingerprint, features, runs in zip(fingerprints, *reply, strict=True)
        if features is not None
    }


def read_templates(store: Store, fingerprints: Collection[str]) -> dict[str, LiveTemplate]:
    """Those of them that the table holds."""
    wanted = list(fingerprints)
    found: dict[str, LiveTemplate] = {}
    for start in range(0, len(wanted), 500):  # In pieces, so that routers get their turn.
        piece = wanted[start : start + 500]
        found |= _parse(piece, _reading(store, piece).execute())
    return found


async def read_template(store: AsyncStore, fingerprint: str) -> LiveTemplate | None:
    return _parse([fingerprint], await _reading(store, [fingerprint]).execute()).get(fingerprint)


async def save_templates(store: AsyncStore, templates: Sequence[LiveTemplate]) -> None:
    """Of two routers' runs of a template, the later to be saved stand."""
    arguments: list[str | int] = [MAX_TEMPLATES]
    for template in templates:
        features, runs = template.features, runs_to_json(template.runs) if template.runs else ""
        arguments += [template.fingerprint, features.to_json(), int(bool(features.plan)), runs]
    await store.redis.register_script(_SAVE)(_keys(store), arguments)

"""Trained models, and which of them is in force. With none, the starter model is."""

import json
import logging
import math
import time
from dataclasses import dataclass

from autoslo_core.errors import InputError
from autoslo_model.model import Model
from autoslo_store.connection import Store, StoreUnavailableError

log = logging.getLogger(__name__)

MAX_MODELS = 10
STARTER = "starter"

_RETRY_REFUSED_S = 30.0

# ARGV: version, file, entry, the version that must be in force (or ""), MAX_MODELS.
_PUSH = """
local current = redis.call('GET', KEYS[1]) or 'starter'
if ARGV[4] ~= '' and ARGV[4] ~= current then return 0 end
redis.call('HSET', KEYS[3], ARGV[1], ARGV[2])
if current == ARGV[1] then return 1 end
local entry, now = cjson.decode(ARGV[3]), redis.call('TIME')
entry.replaced, entry.pushed_at_s = current, now[1] .. string.format('.%06d', now[2])
redis.call('HSET', KEYS[2], ARGV[1], cjson.encode(entry))
redis.call('SET', KEYS[1], ARGV[1])
if redis.call('HLEN', KEYS[2]) > tonumber(ARGV[5]) then
  local entries, oldest, oldest_s = redis.call('HGETALL', KEYS[2]), nil, math.huge
  for i = 1, #entries, 2 do
    local at_s = tonumber(cjson.decode(entries[i + 1]).pushed_at_s)
    if at_s < oldest_s and entries[i] ~= ARGV[1] and entries[i] ~= current then
      oldest, oldest_s = entries[i], at_s
    end
  end
  redis.call('HDEL', KEYS[2], oldest)
  redis.call('HDEL', KEYS[3], oldest)
end
return 1
"""

# ARGV: the version to put in force, and the one that must be in force now.
_SWITCH = """
if (redis.call('GET', KEYS[1]) or 'starter') ~= ARGV[2] then return 0 end
if ARGV[1] == 'starter' then redis.call('DEL', KEYS[1]) return 1 end
if redis.call('HEXISTS', KEYS[3], ARGV[1]) == 0 then return 0 end
redis.call('SET', KEYS[1], ARGV[1])
return 1
"""


@dataclass(frozen=True)
class StoredModel:
    version: str
    pushed_at_s: float
    trained_on: int  # Queries.
    note: str
    replaced: str  # The version that was in force before it, or STARTER.


def _keys(store: Store) -> list[str]:
    return [store.key("models", part) for part in ("current", "entries", "files")]


def current_version(store: Store) -> str | None:
    """None while the starter model is in force."""
    version = store.redis.get(store.key("models", "current"))
    return None if version is None else str(version.decode(errors="replace"))


def list_models(store: Store) -> list[StoredModel]:
    """The newest is first."""
    models = []
    for version, text in store.redis.hgetall(store.key("models", "entries")).items():
        entry = json.loads(text)
        fields = (
            float(entry["pushed_at_s"]),
            entry["trained_on"],
            entry["note"],
            entry["replaced"],
        )
        models.append(StoredModel(version.decode(), *fields))
    return sorted(models, key=lambda model: -model.pushed_at_s)


def load_model(store: Store, version: str) -> Model:
    if version == STARTER:
        return Model.starter()
    data = store.redis.hget(store.key("models", "files"), version)
    if data is None:
        raise InputError(f"Redis holds no model {version}: see `autoslo model list`.")
    model = Model.from_bytes(data, f"Model {version}")
    if model.version != version:
        raise InputError(f"Model {version} has changed since it was pushed: push it again.")
    return model


def load_current(store: Store) -> Model:
    return load_model(store, current_version(store) or STARTER)


def push_model(store: Store, model: Model, note: str = "", *, replacing: str = "") -> bool:
    """Stores a model and puts it in force. With `replacing`, only if that version still is."""
    entry = json.dumps({"trained_on": model.parts.trained_on, "note": note[:200]})
    arguments = (model.version, model.data, entry, replacing, MAX_MODELS)
    return bool(store.redis.eval(_PUSH, 3, *_keys(store), *arguments))


def roll_back(store: Store, version: str | None = None) -> str:
    """Puts `version` in force: by default, the one that the current model replaced."""
    current = current_version(store) or STARTER
    if version is None:
        if current == STARTER:
            raise InputError("The starter model is in force, so there is nothing to roll back.")
        replaced = {model.version: model.replaced for model in list_models(store)}
        version = replaced.get(current, STARTER)
    load_model(store, version)  # Predictors would refuse a damaged one, and stay as they are.
    if not store.redis.eval(_SWITCH, 3, *_keys(store), version, current):
        raise InputError("The models changed meanwhile: see `autoslo model list`, and try again.")
    return version


class ModelFollower:
    """Holds the model in force, or the last good one if that cannot be had."""

    def __init__(self, store: Store) -> None:
        self.model = Model.starter()
        self.pushed_at_s: float | None = None
        self.reaches_redis = True
        self._store = store
        self._version = self._refused = STARTER
        self._retry_at_s = -math.inf

    def refresh(self) -> Model:
        """Blocks, for up to a second or so when there is a new model to load."""
        try:
            version = current_version(self._store) or STARTER
            self.reaches_redis = True
            is_resting = version == self._refused and time.monotonic() < self._retry_at_s
            if version != self._version and not is_resting:
                self._load(version)
        except StoreUnavailableError as error:
            if self.reaches_redis:
                log.warning("Staying on model %s. %s", self._version, error)
            self.reaches_redis = False
        return self.model

    def _load(self, version: str) -> None:
        pushed_at_s = {model.version: model.pushed_at_s for model in list_models(self._store)}
        try:
            self.model = load_model(self._store, version)
        except StoreUnavailableError:
            raise
        except InputError as error:
            self._refused, self._retry_at_s = version, time.monotonic() + _RETRY_REFUSED_S
            log.error("Staying on model %s. %s", self._version, error)
        else:
            self._version, self.pushed_at_s = version, pushed_at_s.get(version)
            log.info("Now on model %s", version)

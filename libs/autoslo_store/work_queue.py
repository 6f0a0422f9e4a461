"""One tuning run's work: a stream of chunks with a consumer group, and a hash of all the rest.

Both expire unless the tuner keeps renewing them. That is how workers learn of its death, and why
a killed run leaves nothing behind.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from autoslo_core.errors import InputError
from autoslo_store.connection import Store

MAX_ATTEMPTS = 3

_GROUP = "workers"

# Every script starts so. None may bring an expired key back to life.
_PRELUDE = """
if redis.call('EXISTS', KEYS[1], KEYS[2]) < 2 then return 'over' end
local group, worker, lease_ms, id = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
redis.call('HSET', KEYS[1], 'worker-seen', redis.call('TIME')[1])
"""
_TAKE = """
local entry = redis.call('XAUTOCLAIM', KEYS[2], group, worker, lease_ms, '0', 'COUNT', 1)[2][1]
if not entry then
  local read = redis.call('XREADGROUP', 'GROUP', group, worker, 'COUNT', 1, 'STREAMS', KEYS[2], '>')
  if not read then return false end
  entry = read[1][2][1]
end
return {entry[1], entry[2][2], redis.call('HINCRBY', KEYS[1], 'attempts:' .. entry[1], 1)}
"""
_TOUCH = "redis.call('XCLAIM', KEYS[2], group, worker, 0, id, 'IDLE', ARGV[5], 'JUSTID')"
# Only the first to acknowledge a chunk gives its result.
_FINISH = """
if redis.call('XACK', KEYS[2], group, id) == 1 then
  redis.call('XDEL', KEYS[2], id)
  redis.call('HDEL', KEYS[1], 'attempts:' .. id)
  redis.call('HSET', KEYS[1], ARGV[5], ARGV[6])
end
"""


class RunOver(InputError):
    """The tuner has finished, or died."""

    def __init__(self) -> None:
        super().__init__("The tuning run's work is gone from Redis: it has ended, or expired.")


@dataclass(frozen=True)
class Task:
    id: str
    chunk: bytes
    attempt: int  # From 1.


@dataclass(frozen=True)
class Replies:
    results: dict[str, bytes]  # By task id.
    failure: str | None
    worker_seen_s: int  # Changes for as long as any worker lives. 0 before the first.


class _Queue:
    def __init__(self, store: Store, run: str, lease_s: float) -> None:
        self._redis = store.redis
        self._hash, self._stream = store.key("work", run), store.key("work", run, "chunks")
        self._lease_ms = round(lease_s * 1000)


class Dispatcher(_Queue):
    """The tuner's end."""

    def open(self, study: Mapping[str, bytes]) -> None:
        pipeline = self._redis.pipeline().hset(self._hash, "worker-seen", 0)
        self._renewing(pipeline.xgroup_create(self._stream, _GROUP, mkstream=True)).execute()
        for name, blob in study.items():  # One by one, since each may be megabytes.
            self._renewing(self._redis.pipeline().hset(self._hash, f"study:{name}", blob)).execute()

    def renew(self) -> None:
        self._renewing(self._redis.pipeline()).execute()

    def submit(self, chunks: Sequence[bytes]) -> list[str]:
        pipeline = self._redis.pipeline()
        for chunk in chunks:
            pipeline.xadd(self._stream, {"chunk": chunk}, nomkstream=True)
        ids = pipeline.execute()
        if None in ids:
            raise RunOver
        return [task_id.decode() for task_id in ids]

    def replies(self, ids: Sequence[str]) -> Replies:
        fields = ["worker-seen", "failure", *(f"result:{task_id}" for task_id in ids)]
        seen_s, failure, *results = self._redis.hmget(self._hash, fields)
        if seen_s is None:
            raise RunOver
        found = {i: result for i, result in zip(ids, results, strict=True) if result is not None}
        return Replies(found, failure.decode() if failure else None, int(seen_s))

    def forget(self, ids: Sequence[str]) -> None:
        """Drops these tasks, done or not."""
        if ids:
            fields = [f"{kind}:{task_id}" for task_id in ids for kind in ("result", "attempts")]
            pipeline = self._redis.pipeline().xack(self._stream, _GROUP, *ids)
            pipeline.xdel(self._stream, *ids).hdel(self._hash, *fields).execute()

    def close(self) -> None:
        self._redis.unlink(self._hash, self._stream)

    def _renewing(self, pipeline: Any) -> Any:
        return pipeline.pexpire(self._hash, self._lease_ms).pexpire(self._stream, self._lease_ms)


class Consumer(_Queue):
    """A worker's end. Every method raises RunOver once the run is over."""

    def __init__(self, store: Store, run: str, lease_s: float, name: str) -> None:
        super().__init__(store, run, lease_s)
        self._name = name

    def study(self) -> dict[str, bytes]:
        fields = [field for field in self._redis.hkeys(self._hash) if field.startswith(b"study:")]
        study = {f.decode().removeprefix("study:"): self._redis.hget(self._hash, f) for f in fields}
        if not study or None in study.values():
            raise RunOver
        return study

    def take(self) -> Task | None:
        """The chunk of a worker that has fallen silent, or else the next one."""
        reply = self._run(_TAKE, "")
        return Task(reply[0].decode(), reply[1], reply[2]) if reply else None

    def keep(self, task: Task) -> None:
        self._run(_TOUCH, task.id, 0)

    def give_back(self, task: Task) -> None:
        self._run(_TOUCH, task.id, self._lease_ms + 1)

    def finish(self, task: Task, result: bytes) -> None:
        self._run(_FINISH, task.id, f"result:{task.id}", result)

    def fail_run(self, task: Task, error: str) -> None:
        self._run(_FINISH, task.id, "failure", error[:1000])

    def _run(self, script: str, *arguments: str | bytes | int) -> Any:
        run = self._redis.register_script(_PRELUDE + script)
        reply = run([self._hash, self._stream], [_GROUP, self._name, self._lease_ms, *arguments])
        if reply == b"over":
            raise RunOver
        return reply

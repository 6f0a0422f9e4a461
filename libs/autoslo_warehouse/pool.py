"""Bounded pools of connections. They send no SQL of their own accord, which would be billed."""

import asyncio
import math
import time
from collections import deque
from collections.abc import AsyncIterator, Collection
from contextlib import asynccontextmanager
from dataclasses import dataclass, field

from autoslo_warehouse import probe
from autoslo_warehouse.connection import CannotConnect, Connection
from autoslo_warehouse.provider import Endpoint, Provider, ProviderError

# Well inside Redshift's hour, and the 350 s after which an AWS NAT gateway forgets a flow.
MAX_IDLE_S = 300.0
# A cluster that has left a caller waiting for so long is probed: it may be slow, or hung.
SILENCE_S = 1.0
MAX_UNANSWERED = 3
_RECONNECT_PAUSE_S = 0.5

Target = tuple[str, Endpoint]
"""A cluster's name and endpoint. A name can come back with another endpoint."""


class Unanswered(CannotConnect):
    """The cluster failed a probe while the caller waited for a connection."""


@dataclass
class _Pool:
    slots: asyncio.Semaphore
    # With the time each was last used, oldest first.
    idle: deque[tuple[float, Connection]] = field(default_factory=deque)
    busy: set[Connection] = field(default_factory=set)
    # Callers that hold a slot or wait for one.
    users: int = 0
    # The waits for a connection of those who could use another cluster.
    movable: set[asyncio.Timeout] = field(default_factory=set)
    # When the first caller came since the cluster's latest sign of life.
    asked_s: float = math.inf
    unanswered: int = 0  # Probes in a row.

    def note_life(self) -> None:
        self.asked_s, self.unanswered = math.inf, 0

    def take_idle(self) -> Connection | None:
        while self.idle:
            _, connection = self.idle.pop()
            if connection.is_quiet():
                return connection
            connection.close()
        return None

    def close_idle(self, used_before_s: float = float("inf")) -> None:
        while self.idle and self.idle[0][0] < used_before_s:
            self.idle.popleft()[1].close()


class Pools:
    def __init__(self, provider: Provider, max_connections: int, connect_timeout_s: float) -> None:
        self._provider = provider
        self._max_connections = max_connections
        self._connect_timeout_s = connect_timeout_s
        self._pools: dict[Target, _Pool] = {}
        self._probes: dict[Target, asyncio.Task[bool]] = {}
        self._resets: set[asyncio.Task[None]] = set()

    def is_full(self, target: Target) -> bool:
        return target in self._pools and self._pools[target].slots.locked()

    @asynccontextmanager
    async def connection(
        self, target: Target, *, plain_read: bool, movable: bool = False
    ) -> AsyncIterator[Connection]:
        """A clean connection. A statement that is still running when the block ends is stopped.

        A `movable` caller could use another cluster, and is not kept waiting for one that hangs.
        """
        if (pool := self._pools.get(target)) is None:
            pool = self._pools[target] = _Pool(asyncio.Semaphore(self._max_connections))
        pool.users += 1
        pool.asked_s = min(pool.asked_s, time.monotonic())
        try:
            connection = await self._take(target, pool, movable)
        except BaseException:
            pool.users -= 1
            raise
        pool.busy.add(connection)
        try:
            yield connection
        finally:
            # In a task, so that no caller waits for a reset and no cancellation cuts one short.
            reset = asyncio.create_task(self._give_back(pool, connection, plain_read))
            self._resets.add(reset)
            reset.add_done_callback(self._resets.discard)
            if connection.running:
                await asyncio.shield(reset)

    def drop_idle(self, target: Target) -> None:
        """When one connection has died, the others probably have too."""
        if pool := self._pools.get(target):
            pool.close_idle()

    async def answers(self, target: Target) -> bool:
        """Sends no SQL. Callers share one probe, or a hung cluster would tie up every thread."""
        if (task := self._probes.get(target)) is None:
            _, endpoint = target
            probing = asyncio.to_thread(probe.answers, endpoint.host, endpoint.port)
            task = self._probes[target] = asyncio.create_task(probing)
            task.add_done_callback(lambda _: self._probes.pop(target))
        return await asyncio.shield(task)

    async def sweep(self, ready: Collection[Target]) -> list[Target]:
        """Closes unwanted connections, and frees the statements stuck on a cluster that hangs.

        Returns the clusters that failed a probe. Only those with a caller are probed.
        """
        now_s, doubted = time.monotonic(), []
        for target, pool in list(self._pools.items()):
            pool.close_idle(now_s - MAX_IDLE_S if target in ready else math.inf)
            if not pool.users:
                pool.note_life()
                if target not in ready:
                    del self._pools[target]
            elif target not in ready or now_s - pool.asked_s >= SILENCE_S:
                doubted.append((target, pool))
        answers = await asyncio.gather(*(self.answers(target) for target, _ in doubted))
        silent = []
        for (target, pool), answered in zip(doubted, answers, strict=True):
            if answered:  # It is slow or draining, and its statements run to their end.
                pool.note_life()
                continue
            silent.append(target)
            pool.unanswered += 1
            while pool.movable and any(other != target for other in ready):
                pool.movable.pop().reschedule(0)
            if pool.unanswered >= MAX_UNANSWERED:
                for connection in pool.busy:
                    connection.sever()
        return silent

    async def close(self) -> None:
        """Waits for the statements of cancelled callers to stop: a closed socket may not do it."""
        while any(pool.users for pool in self._pools.values()):
            await asyncio.sleep(0.01)
        for pool in self._pools.values():
            pool.close_idle()

    async def _take(self, target: Target, pool: _Pool, movable: bool) -> Connection:
        if not pool.slots.locked() and (connection := pool.take_idle()):
            await pool.slots.acquire()  # It does not wait.
            return connection
        try:
            async with asyncio.timeout(None) as wait:
                if movable:
                    pool.movable.add(wait)
                await pool.slots.acquire()
                try:
                    return pool.take_idle() or await self._connect(target)
                except BaseException:
                    pool.slots.release()
                    raise
        except TimeoutError:
            raise Unanswered("it does not answer") from None
        finally:
            pool.movable.discard(wait)

    async def _connect(self, target: Target) -> Connection:
        started_s = time.monotonic()
        try:
            return await self._open(target)
        except CannotConnect as error:
            # A waking workgroup can refuse its first connection. But five wrong passwords lock a
            # Redshift user out, and a timeout is not worth waiting through twice.
            timed_out = time.monotonic() - started_s >= self._connect_timeout_s
            if timed_out or "password" in str(error) or "Connection refused" in str(error):
                raise
        await asyncio.sleep(_RECONNECT_PAUSE_S)
        return await self._open(target)

    async def _open(self, target: Target) -> Connection:
        name, endpoint = target
        try:
            credentials = await asyncio.to_thread(self._provider.credentials, name)
        except ProviderError as error:
            raise CannotConnect(str(error)) from None
        return await Connection.open(endpoint, credentials, self._connect_timeout_s)

    async def _give_back(self, pool: _Pool, connection: Connection, plain_read: bool) -> None:
        keep = False
        try:
            keep = await connection.reset(ran_plain_read=plain_read)
        finally:
            if keep:
                pool.note_life()
                pool.idle.append((time.monotonic(), connection))
            else:
                connection.close()
            pool.busy.remove(connection)
            pool.users -= 1
            pool.slots.release()

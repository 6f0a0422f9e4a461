"""Bounded pools of connections. They send no SQL of their own accord, which would be billed."""

import asyncio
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
MAX_UNANSWERED = 3
_RECONNECT_PAUSE_S = 0.5

Target = tuple[str, Endpoint]
"""A cluster's name and endpoint. A name can come back with another endpoint."""


@dataclass
class _Pool:
    slots: asyncio.Semaphore
    # With the time each was last used, oldest first.
    idle: deque[tuple[float, Connection]] = field(default_factory=deque)
    busy: set[Connection] = field(default_factory=set)
    # Callers that hold a slot or wait for one.
    users: int = 0
    # Probes in a row, while the cluster was out of routing.
    unanswered: int = 0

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
    async def connection(self, target: Target, *, plain_read: bool) -> AsyncIterator[Connection]:
        """A clean connection. A statement that is still running when the block ends is stopped."""
        if (pool := self._pools.get(target)) is None:
            pool = self._pools[target] = _Pool(asyncio.Semaphore(self._max_connections))
        pool.users += 1
        try:
            await pool.slots.acquire()
            try:
                connection = pool.take_idle() or await self._connect(target)
            except BaseException:
                pool.slots.release()
                raise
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

    async def sweep(self, ready: Collection[Target]) -> None:
        """Closes unwanted connections, and frees the statements stuck on a cluster that hangs."""
        for target, pool in list(self._pools.items()):
            if target in ready:
                pool.unanswered = 0
                pool.close_idle(time.monotonic() - MAX_IDLE_S)
                continue
            pool.close_idle()
            if not pool.users:
                del self._pools[target]
                continue
            # One that is only draining answers, and its statements run to their end.
            pool.unanswered = 0 if await self.answers(target) else pool.unanswered + 1
            if pool.unanswered >= MAX_UNANSWERED:
                for connection in pool.busy:
                    connection.sever()

    async def close(self) -> None:
        """Waits for the statements of cancelled callers to stop: a closed socket may not do it."""
        while any(pool.users for pool in self._pools.values()):
            await asyncio.sleep(0.01)
        for pool in self._pools.values():
            pool.close_idle()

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
                pool.idle.append((time.monotonic(), connection))
            else:
                connection.close()
            pool.busy.remove(connection)
            pool.users -= 1
            pool.slots.release()

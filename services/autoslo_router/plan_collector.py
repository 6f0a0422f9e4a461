"""Gets each template's plan features with one EXPLAIN, off the query path and at no extra cost."""

import asyncio
import dataclasses
import logging
from contextlib import aclosing

from cachetools import TTLCache

from autoslo_router.placer import Placer
from autoslo_router.preparation import MAX_TEMPLATES, Prepared
from autoslo_sql.kind import Kind
from autoslo_sql.plans import explain_statement, plan_features
from autoslo_warehouse.connection import Connection
from autoslo_warehouse.pool import Pools, Target

log = logging.getLogger(__name__)

_TIMEOUT_S = 10.0
_MAX_SQL_BYTES = 64 << 10
_MAX_PLAN_LINES = 5000
_RETRY_AFTER_S = 3600.0


class PlanCollector:
    def __init__(self, placer: Placer, pools: Pools) -> None:
        self._placer = placer
        self._pools = pools
        self._tried: TTLCache[str, bool] = TTLCache(MAX_TEMPLATES, _RETRY_AFTER_S)
        self._task: asyncio.Task[None] | None = None

    def offer(self, prepared: Prepared) -> None:
        """Takes a statement whose template has no plan, or lets it pass: it will come again."""
        if (
            prepared.analysis.kind is Kind.READ
            and len(prepared.sql) <= _MAX_SQL_BYTES
            and prepared.analysis.fingerprint not in self._tried
            and (self._task is None or self._task.done())
            and (target := self._billing_cluster())
            and not self._pools.is_full(target)
        ):
            self._task = asyncio.create_task(self._collect(prepared, target))

    async def close(self) -> None:
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])

    def _billing_cluster(self) -> Target | None:
        # EXPLAIN is billed like any query: on an idle 32-RPU cluster it would cost a minute, $0.20.
        cluster = self._placer.already_billing()
        return (cluster.name, cluster.endpoint) if cluster and cluster.endpoint else None

    async def _collect(self, prepared: Prepared, target: Target) -> None:
        fingerprint = prepared.analysis.fingerprint
        try:
            async with (
                asyncio.timeout(_TIMEOUT_S),
                self._pools.connection(target, plain_read=True) as connection,
            ):
                # Connecting takes time, in which the cluster may have gone idle.
                if self._billing_cluster() != target:
                    return
                lines = await _explain(connection, prepared.sql)
            plan = await asyncio.to_thread(plan_features, lines)
            features = dataclasses.replace(prepared.analysis.features, plan=plan)
            await self._placer.learn(fingerprint, features)
        except Exception as error:
            # The features from the SQL stay in use. An error's message could quote literals.
            log.info("No plan for template %s: %s", fingerprint, type(error).__name__)
        self._tried[fingerprint] = True


async def _explain(connection: Connection, sql: bytes) -> list[str]:
    lines: list[str] = []
    async with aclosing(connection.run(explain_statement(sql.decode()).encode())) as batches:
        async for batch in batches:
            lines += batch.cells.decode(errors="replace").split("\0")
            if len(lines) > _MAX_PLAN_LINES:
                break
    return lines

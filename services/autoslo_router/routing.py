"""From a caller's statement to a placement, and back again when it has ended."""

import asyncio
import math
from collections.abc import Collection
from dataclasses import dataclass

from autoslo.v1.router_pb2 import Statement
from autoslo_core.errors import InputError
from autoslo_model.template import LiveTemplate
from autoslo_router.placer import Placement, Placer
from autoslo_router.plan_collector import PlanCollector
from autoslo_router.preparation import Prepared, Preparer
from autoslo_runtime.telemetry import metrics, tracing
from autoslo_store.events import Outcome

# A wait for a cluster ends this long before the deadline, so that the error can give the cause.
_WAIT_MARGIN_S = 0.05


@dataclass(frozen=True)
class Query:
    """Times are the event loop's."""

    prepared: Prepared
    template: LiveTemplate
    slo_s: float
    writer: bool
    received_s: float
    deadline_s: float | None


class Routing:
    def __init__(
        self, preparer: Preparer, placer: Placer, plans: PlanCollector, cluster_wait_s: float
    ) -> None:
        self._preparer = preparer
        self._placer = placer
        self._plans = plans
        self._cluster_wait_s = cluster_wait_s

    async def query(self, statement: Statement, size: int, rpc_left_s: float | None) -> Query:
        received_s = asyncio.get_running_loop().time()
        slo_s = _positive("SLO", statement.slo_s) if statement.HasField("slo_s") else None
        limits_s = [] if rpc_left_s is None else [rpc_left_s]
        if statement.HasField("timeout_s"):
            limits_s.append(_positive("timeout", statement.timeout_s))
        prepared = await self._preparer.prepare(statement, size)
        analysis = prepared.analysis
        slo_s = self._placer.resolve_slo(analysis.fingerprint, slo_s, statement.slo_class or None)
        template = await self._placer.template(analysis.fingerprint)
        if template is None:
            template = await self._placer.learn(analysis.fingerprint, analysis.features)
        writer = statement.writer or analysis.writer_only
        deadline_s = received_s + min(limits_s) if limits_s else None
        return Query(prepared, template, slo_s, writer, received_s, deadline_s)

    async def place(
        self, query: Query, *, avoid: Collection[str] = (), renewed_by_caller: bool = False
    ) -> Placement:
        """Waits for a ready cluster, unless some have been tried and failed already."""
        wait_s = self._cluster_wait_s
        if query.deadline_s is not None:
            wait_s = query.deadline_s - asyncio.get_running_loop().time() - _WAIT_MARGIN_S
        with tracing.span("route", {"autoslo.template": query.template.fingerprint}) as span:
            placement = await self._placer.place(
                query.template,
                query.slo_s,
                wait_s=0.0 if avoid else max(wait_s, 0.0),
                writer=query.writer,
                avoid=avoid,
                renewed_by_caller=renewed_by_caller,
            )
            span.set_attribute("autoslo.cluster", placement.cluster)
            span.set_attribute("autoslo.predicted_s", placement.predicted_s)
        if query.template.features.plan is None:
            self._plans.offer(query.prepared)
        return placement

    async def complete(
        self, placement_id: str, outcome: Outcome, latency_s: float | None = None
    ) -> None:
        done = await self._placer.complete(placement_id, outcome, latency_s)
        if done is None or not done.is_judged:
            return
        if outcome is Outcome.SUCCESS:
            metrics.QUERIES.add("met" if done.slo_met else "missed")
            metrics.QUERY_LATENCY.record(done.latency_s)
        else:
            metrics.QUERIES.add("failed")


def _positive(name: str, seconds: float) -> float:
    if not 0 < seconds < math.inf:
        raise InputError(f"The {name} must be a positive number of seconds, not {seconds:g}.")
    return seconds

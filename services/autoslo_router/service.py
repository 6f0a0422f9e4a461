"""The router's process."""

import asyncio
from contextlib import AsyncExitStack

from autoslo.v1 import router_pb2, router_pb2_grpc
from autoslo_router.operator_relay import operator_api
from autoslo_router.placer import Placer
from autoslo_router.plan_collector import PlanCollector
from autoslo_router.preparation import Preparer
from autoslo_router.routing import Routing
from autoslo_router.servicer import RouterServicer
from autoslo_runtime.server import Api, check_port, grpc_server, stop_on_signal
from autoslo_runtime.settings import Settings
from autoslo_warehouse.factory import make_provider
from autoslo_warehouse.pool import Pools
from autoslo_warehouse.provider import Dialect

_SWEEP_INTERVAL_S = 1.0


def serve(settings: Settings) -> None:
    asyncio.run(_main(settings))


async def _main(settings: Settings) -> None:
    stop = stop_on_signal()
    router = settings.router
    check_port(router.host, router.port)
    # Undone in reverse: calls drain first, while everything that they need is still there.
    async with AsyncExitStack() as stack:
        pools = Pools(make_provider(settings), router.max_connections, router.connect_timeout_s)
        placer = await Placer.open(settings)
        stack.push_async_callback(placer.close)
        stack.push_async_callback(pools.close)
        plans = PlanCollector(placer, pools)
        stack.push_async_callback(plans.close)
        preparer = Preparer(_dialect(settings))
        stack.callback(preparer.close)
        stack.callback(asyncio.create_task(_sweep(pools, placer)).cancel)

        routing = Routing(preparer, placer, plans, router.cluster_wait_s)
        descriptor = router_pb2.DESCRIPTOR.services_by_name["RouterService"]
        api = Api(
            descriptor,
            router_pb2_grpc.add_RouterServiceServicer_to_server,
            RouterServicer(router, routing, placer, pools),
            query_methods=["Execute", "Place", "Renew", "Complete", "Explain"],
        )
        relay = await stack.enter_async_context(operator_api(settings, placer.warnings))
        await stack.enter_async_context(grpc_server(settings, router, api, relay))
        await stop.wait()


def _dialect(settings: Settings) -> Dialect:
    warehouse = settings.warehouse
    if warehouse.provider == "static":
        return warehouse.static.dialect
    return "redshift" if warehouse.provider == "redshift" else "postgres"


async def _sweep(pools: Pools, placer: Placer) -> None:
    while True:
        await asyncio.sleep(_SWEEP_INTERVAL_S)
        await pools.sweep({(cluster.name, cluster.endpoint) for cluster in placer.clusters()})

"""What a router does when it lacks Redis and the autoscaler may not.

The autoscaler cannot see this router's queries then, and would remove their clusters as idle.
"""

import asyncio
from contextlib import suppress
from typing import Any

import grpc

from autoslo.v1.autoscaler_pb2 import HoldRemovalsRequest
from autoslo_router.shared_fleet import SharedFleet
from autoslo_runtime.channel import call_metadata
from autoslo_runtime.settings import Settings


async def hold_removals_while_offline(
    settings: Settings, fleet: SharedFleet, autoscaler: Any
) -> None:
    lease_s = settings.routing.lease_s
    while True:
        await asyncio.sleep(min(1.0, lease_s / 8))
        removable = [cluster.name for cluster in fleet.copy.clusters if not cluster.adopted]
        if fleet.is_online or not removable:
            continue
        # An autoscaler that is away, or lacks Redis too, removes nothing.
        with suppress(grpc.aio.AioRpcError):
            reply = await autoscaler.HoldRemovals(
                HoldRemovalsRequest(), timeout=lease_s / 3, metadata=call_metadata(settings)
            )
            for name in reply.leaving:
                fleet.copy.suspect(name, lease_s)

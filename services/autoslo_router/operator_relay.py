"""Passes the operator's calls on to the autoscaler, so that users need one address only."""

from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager
from types import SimpleNamespace
from typing import Any

import grpc

from autoslo.v1 import autoscaler_pb2, autoscaler_pb2_grpc
from autoslo_runtime.channel import call_metadata, open_channel
from autoslo_runtime.server import Api
from autoslo_runtime.settings import Settings

_MAX_WAIT_S = 30.0

_Context = grpc.aio.ServicerContext[Any, Any]


@asynccontextmanager
async def operator_api(
    settings: Settings, warnings: Callable[[], list[str]] = list
) -> AsyncIterator[Api]:
    """The router checks the caller's role itself, and calls on with the services' own token.

    `warnings` says what this router lacks, which the autoscaler cannot know.
    """
    service = autoscaler_pb2.DESCRIPTOR.services_by_name["AutoscalerService"]
    async with open_channel(settings, settings.autoscaler.target) as channel:
        stub = autoscaler_pb2_grpc.AutoscalerServiceStub(channel)
        methods = {
            name: _relay(settings, getattr(stub, name), warnings)
            for name in service.methods_by_name
        }
        yield Api(
            service,
            autoscaler_pb2_grpc.add_AutoscalerServiceServicer_to_server,
            SimpleNamespace(**methods),
            query_methods=["GetStatus"],
        )


def _relay(
    settings: Settings, method: Any, warnings: Callable[[], list[str]]
) -> Callable[[object, _Context], Awaitable[object]]:
    async def relay(request: object, context: _Context) -> object:
        metadata = (*call_metadata(settings), ("x-autoslo-caller", context.peer()))
        try:
            reply = await method(request, timeout=_MAX_WAIT_S, metadata=metadata)
        except grpc.aio.AioRpcError as error:
            details = error.details() or error.code().name
            if error.code() is grpc.StatusCode.UNAVAILABLE and not details.startswith("Redis"):
                details = f"its autoscaler at {settings.autoscaler.target} does not answer."
            await context.abort(error.code(), details)
        if isinstance(reply, autoscaler_pb2.GetStatusResponse):
            reply.warnings.extend(warnings())
        return reply

    return relay

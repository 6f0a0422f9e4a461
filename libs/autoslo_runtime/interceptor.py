"""Gives each incoming call a span, and keeps an unexpected error's text from the caller.

OpenTelemetry's own gRPC interceptor copies a call's error message into its span, and a database's
message can quote the statement's literals.
"""

import asyncio
import inspect
import logging
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Any

import grpc

from autoslo_runtime.telemetry import tracing

log = logging.getLogger(__name__)

_Context = grpc.aio.ServicerContext[Any, Any]
_KINDS = {
    (False, False): ("unary_unary", grpc.unary_unary_rpc_method_handler),
    (False, True): ("unary_stream", grpc.unary_stream_rpc_method_handler),
    (True, False): ("stream_unary", grpc.stream_unary_rpc_method_handler),
    (True, True): ("stream_stream", grpc.stream_stream_rpc_method_handler),
}


class CallObserver(grpc.aio.ServerInterceptor):
    def __init__(self) -> None:
        self._handlers: dict[str, Any] = {}

    async def intercept_service(
        self,
        continuation: Callable[[grpc.HandlerCallDetails], Awaitable[Any]],
        handler_call_details: grpc.HandlerCallDetails,
    ) -> Any:
        method = handler_call_details.method
        if method not in self._handlers:
            handler = await continuation(handler_call_details)
            if handler is None or method.startswith("/grpc."):
                return handler
            self._handlers[method] = _observed(handler, method.removeprefix("/"))
        return self._handlers[method]


def _observed(handler: Any, method: str) -> Any:
    kind, make_handler = _KINDS[handler.request_streaming, handler.response_streaming]
    behavior = getattr(handler, kind)
    is_generator = inspect.isasyncgenfunction(behavior)
    if not is_generator and not inspect.iscoroutinefunction(behavior):
        raise TypeError(f"{method} must be an async def.")

    async def observe(request: object, context: _Context) -> object:
        with tracing.server_span(method, context):
            try:
                if not is_generator:
                    return await behavior(request, context)
                # Written from here, so that a cancelled call closes the generator at once and in
                # this task. gRPC would leave that to the garbage collector.
                async with aclosing(behavior(request, context)) as responses:
                    async for response in responses:
                        try:
                            await context.write(response)
                        except grpc.aio.InternalError:
                            # The caller has gone, and the write beat the cancellation.
                            raise asyncio.CancelledError from None
                return None
            except grpc.aio.BaseError:
                raise
            except Exception as error:
                log.exception("%s failed", method)
                message = f"Internal error ({type(error).__name__}): see the service's log."
                await context.abort(grpc.StatusCode.INTERNAL, message)

    return make_handler(observe, handler.request_deserializer, handler.response_serializer)

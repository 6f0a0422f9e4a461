"""A small gRPC service on the real server, for testing what every service shares."""

import asyncio
from contextlib import asynccontextmanager

import grpc
from google.protobuf import descriptor_pb2, descriptor_pool

from autoslo_runtime.server import Api, grpc_server
from autoslo_runtime.settings import parse_settings


def _descriptor():
    file = descriptor_pb2.FileDescriptorProto(name="echo.proto", package="test")
    file.message_type.add(name="Bytes")
    service = file.service.add(name="Echo")
    for name in ("Say", "Wait", "Fail", "Count"):
        service.method.add(name=name, input_type=".test.Bytes", output_type=".test.Bytes")
    pool = descriptor_pool.DescriptorPool()
    pool.Add(file)
    return pool.FindServiceByName("test.Echo")


class Echo:
    def __init__(self):
        self.calls = 0
        self.entered = asyncio.Event()
        self.release = asyncio.Event()
        self.closed = asyncio.Event()

    async def say(self, request, context):
        self.calls += 1
        return request

    async def wait(self, request, context):
        self.entered.set()
        await self.release.wait()
        return request

    async def fail(self, request, context):
        if request.startswith(b"abort"):
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, request.decode())
        raise ValueError(request.decode())

    async def count(self, request, context):
        try:
            for _ in range(10_000):
                yield request
        finally:
            self.closed.set()

    def add_to(self, server):
        handlers = {
            "Say": grpc.unary_unary_rpc_method_handler(self.say),
            "Wait": grpc.unary_unary_rpc_method_handler(self.wait),
            "Fail": grpc.unary_unary_rpc_method_handler(self.fail),
            "Count": grpc.unary_stream_rpc_method_handler(self.count),
        }
        server.add_generic_rpc_handlers(
            [grpc.method_handlers_generic_handler("test.Echo", handlers)]
        )


@asynccontextmanager
async def echo_server(router=None, **sections):
    """Yields the servicer, with the server's `settings`, `server` and `target` set on it."""
    echo = Echo()
    echo.settings = parse_settings({"router": {"port": 0, **(router or {})}, **sections})
    api = Api(_descriptor(), Echo.add_to, echo, query_methods=["Say"])
    async with grpc_server(echo.settings, echo.settings.router, api) as echo.server:
        echo.target = f"127.0.0.1:{echo.server.port}"
        yield echo


async def call(channel, method="Say", request=b"hello", **options):
    return await channel.unary_unary(f"/test.Echo/{method}")(request, timeout=60, **options)


async def status_of(awaitable):
    try:
        await awaitable
    except grpc.aio.AioRpcError as error:
        return error.code().name
    return "OK"

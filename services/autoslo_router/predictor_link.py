"""Carries requests to a predictor: by single calls, or on a stream while the router is busy.

A message on a stream costs about half of what a call does. Calls are what gRPC balances, traces
and ejects replicas by, so a stream is short, and any trouble goes back to calls.
"""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

import grpc

from autoslo.v1 import predictor_pb2_grpc
from autoslo.v1.predictor_pb2 import PredictRequest, PredictResponse
from autoslo_runtime.channel import call_metadata, open_channel
from autoslo_runtime.settings import Settings
from autoslo_runtime.telemetry import tracing

_STREAM_LIFE_S = 2.0
_BUSY_GAP_S = _STREAM_LIFE_S / 4

# Writing to a stream that has ended raises any of these.
_BROKEN = (grpc.aio.BaseError, grpc.aio.AioRpcError, asyncio.InvalidStateError)


class PredictorLink:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._channel = open_channel(settings, settings.predictor.target)
        self._stub: Any = predictor_pb2_grpc.PredictorServiceStub(self._channel)
        self._stream: Any = None
        self._on_stream = asyncio.Lock()
        self._retiring: set[asyncio.Task[None]] = set()
        self._answered_s = self._no_stream_until_s = -math.inf
        # Connects now, so that the first query's deadline isn't spent on a handshake.
        self._channel.get_state(try_to_connect=True)

    async def ask(self, request: PredictRequest) -> PredictResponse:
        """Raises AioRpcError or TimeoutError."""
        asked_s, timeout_s, response = time.monotonic(), self._settings.predictor.timeout_s, None
        if self._should_stream(asked_s):
            response = await self._ask_on_stream(request, timeout_s)
        if response is None:
            left_s = timeout_s - (time.monotonic() - asked_s)
            metadata = call_metadata(self._settings)
            response = await self._stub.Predict(request, timeout=left_s, metadata=metadata)
        self._answered_s = time.monotonic()
        # gRPC gives None for bytes that are not the message that it expected.
        return PredictResponse() if response is None else response

    def distrust(self) -> None:
        """After a failure or a nonsensical answer, calls find another replica sooner."""
        self._no_stream_until_s = time.monotonic() + _STREAM_LIFE_S

    async def close(self) -> None:
        for task in self._retiring:
            task.cancel()
        await asyncio.gather(*self._retiring, return_exceptions=True)
        await self._channel.close()

    def _should_stream(self, now_s: float) -> bool:
        return (
            self._no_stream_until_s <= now_s < self._answered_s + _BUSY_GAP_S
            and not self._on_stream.locked()
            and not tracing.is_recording()
        )

    async def _ask_on_stream(
        self, request: PredictRequest, timeout_s: float
    ) -> PredictResponse | None:
        """None if the stream broke: its predictor has gone, or is too old to have streams."""
        response = None
        async with self._on_stream:
            if self._stream is None or self._stream.done():
                self._open_stream(timeout_s)
            try:
                with suppress(*_BROKEN):
                    async with _timeout_past_stalls(timeout_s):
                        await self._stream.write(request)
                        response = await self._stream.read()
            finally:
                if not isinstance(response, PredictResponse):
                    # Or a late answer would be taken for the next request's.
                    self._stream.cancel()
                    self._stream = response = None
                    self.distrust()
        return response

    def _open_stream(self, timeout_s: float) -> None:
        life_s, metadata = 2 * (_STREAM_LIFE_S + timeout_s), call_metadata(self._settings)
        self._stream = self._stub.PredictEach(timeout=life_s, metadata=metadata)
        task = asyncio.create_task(self._retire(self._stream))
        self._retiring.add(task)
        task.add_done_callback(self._retiring.discard)

    async def _retire(self, stream: Any) -> None:
        """Ends it cleanly: a cancelled stream would count against its replica."""
        await asyncio.sleep(_STREAM_LIFE_S)
        async with self._on_stream:
            if self._stream is stream:
                self._stream = None
        with suppress(*_BROKEN):
            await stream.done_writing()
            await stream.code()


@asynccontextmanager
async def _timeout_past_stalls(timeout_s: float) -> AsyncIterator[None]:
    """The last fifth counts from when the event loop has noticed the rest. So if this process was
    the one that stalled, an answer that came meanwhile is still read."""
    loop = asyncio.get_running_loop()
    async with asyncio.timeout(None) as deadline:
        timer = loop.call_later(
            0.8 * timeout_s, lambda: deadline.reschedule(loop.time() + 0.2 * timeout_s)
        )
        try:
            yield
        finally:
            timer.cancel()

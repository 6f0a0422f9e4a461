"""The predictor service: answers each call with the model in force, and follows Redis for more."""

import asyncio
import contextlib
import gc
import logging
import time
from collections.abc import AsyncIterator
from typing import Any

import grpc
import uvloop

from autoslo.v1 import predictor_pb2, predictor_pb2_grpc
from autoslo_core.errors import InputError
from autoslo_model.model import Model
from autoslo_predictor.messages import read_fleet, read_template, write_response
from autoslo_runtime.server import Api, RunningServer, grpc_server, stop_on_signal
from autoslo_runtime.settings import Settings
from autoslo_runtime.telemetry import metrics
from autoslo_store.connection import Store, StoreUnavailableError, connect
from autoslo_store.models import ModelFollower

log = logging.getLogger(__name__)


class Predictor(predictor_pb2_grpc.PredictorServiceServicer):
    def __init__(self, model: Model) -> None:
        self.model = model

    async def Predict(
        self, request: predictor_pb2.PredictRequest, context: grpc.aio.ServicerContext[Any, Any]
    ) -> predictor_pb2.PredictResponse:
        try:
            template, fleet = read_template(request.template), read_fleet(request)
        except InputError as error:
            await context.abort(grpc.StatusCode.INVALID_ARGUMENT, str(error))
        # On the event loop, since a prediction takes less time than a hop to a thread and back.
        # So a swap of models falls between two calls, never inside one.
        predictions = self.model.predict(template, fleet, request.now_s)
        return write_response(self.model.version, fleet, predictions)

    async def PredictEach(
        self,
        requests: AsyncIterator[predictor_pb2.PredictRequest],
        context: grpc.aio.ServicerContext[Any, Any],
    ) -> AsyncIterator[predictor_pb2.PredictResponse]:
        async for request in requests:
            yield await self.Predict(request, context)


class _Updates:
    """Keeps a predictor on the model in force. Redis may be away, even at the start."""

    def __init__(self, settings: Settings, predictor: Predictor) -> None:
        self._settings, self._predictor = settings, predictor
        self._store: Store | None = None
        self._follower: ModelFollower | None = None
        self._has_warned = False

    async def check(self) -> None:
        if self._follower is None:
            try:
                self._store = await asyncio.to_thread(connect, self._settings.redis)
            except StoreUnavailableError as error:
                if not self._has_warned:
                    log.warning("Serving the starter model for now. %s", error)
                self._has_warned = True
                metrics.DEGRADED.set(1, "redis")
                return
            self._follower = ModelFollower(self._store)
        self._predictor.model = await asyncio.to_thread(self._follower.refresh)
        metrics.DEGRADED.set(not self._follower.reaches_redis, "redis")
        if self._follower.pushed_at_s is None:
            metrics.MODEL_AGE.clear()
        else:
            metrics.MODEL_AGE.set(max(time.time() - self._follower.pushed_at_s, 0))

    async def follow(self) -> None:
        while True:
            await asyncio.sleep(self._settings.predictor.refresh_s)
            try:
                await self.check()
            except Exception:
                log.exception("Could not check for a new model")

    def close(self) -> None:
        if self._store is not None:
            self._store.close()


@contextlib.asynccontextmanager
async def running_predictor(settings: Settings) -> AsyncIterator[RunningServer]:
    # Loading compiles the inner loops, and they must not be compiled inside a router's deadline.
    predictor = Predictor(await asyncio.to_thread(Model.from_bytes, Model.starter().data))
    api = Api(
        predictor_pb2.DESCRIPTOR.services_by_name["PredictorService"],
        predictor_pb2_grpc.add_PredictorServiceServicer_to_server,
        predictor,
    )
    with contextlib.closing(_Updates(settings, predictor)) as updates:
        await updates.check()
        async with grpc_server(settings, settings.predictor, api) as server:
            following = asyncio.create_task(updates.follow())
            try:
                yield server
            finally:
                following.cancel()


def serve(settings: Settings) -> None:
    async def main() -> None:
        stop = stop_on_signal()
        async with running_predictor(settings):
            # A full collection would otherwise go through numba's objects, and stall every call.
            gc.freeze()
            await stop.wait()

    uvloop.run(main())

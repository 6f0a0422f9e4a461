"""The predictor and the router's client for it, over real gRPC."""

import asyncio
import math
import socket
import time
from contextlib import asynccontextmanager, closing
from dataclasses import replace

import grpc
import numpy as np
import pytest

from autoslo.v1 import predictor_pb2, predictor_pb2_grpc
from autoslo_model.model import Model
from autoslo_model.template import Run
from autoslo_predictor.service import Predictor, running_predictor
from autoslo_router import predictor_client, predictor_link
from autoslo_router.predictor_client import PredictorClient, PredictorError
from autoslo_runtime.settings import parse_settings
from autoslo_store.connection import connect
from autoslo_store.models import push_model, roll_back
from tests.support.learning import busy_fleet, slower_starter, template_of

TEMPLATE = template_of(isolated_s=2.0)
PAST_STALLS = predictor_link._timeout_past_stalls


def settings_for(redis_url):
    return parse_settings(
        {"redis": {"url": redis_url}, "predictor": {"port": 0, "refresh": "20ms"}}
    )


@asynccontextmanager
async def client_of(port, timeout="60s"):
    client = PredictorClient(parse_settings({"predictor": {"port": port, "timeout": timeout}}))
    try:
        yield client
    finally:
        await client.close()


@pytest.fixture
async def port(redis_url):
    async with running_predictor(settings_for(redis_url)) as server:
        yield server.port


class Faulty(Predictor):
    """The real predictor, with something done to each answer."""

    def __init__(self):
        super().__init__(Model.starter())
        self.calls, self.spoil, self.thawed = 0, lambda response: None, asyncio.Event()
        self.thawed.set()
        self.streams, self.streams_closed, self.has_streams = 0, 0, True

    async def PredictEach(self, requests, context):
        self.streams += 1
        if not self.has_streams:
            await context.abort(grpc.StatusCode.UNIMPLEMENTED, "An earlier release.")
        async for response in super().PredictEach(requests, context):
            yield response
        self.streams_closed += 1

    async def Predict(self, request, context):
        self.calls += 1
        await self.thawed.wait()
        response = await super().Predict(request, context)
        self.spoil(response)
        return response


@pytest.fixture
async def faulty():
    server, predictor = grpc.aio.server(), Faulty()
    predictor_pb2_grpc.add_PredictorServiceServicer_to_server(predictor, server)
    predictor.port = server.add_insecure_port("127.0.0.1:0")
    await server.start()
    yield predictor
    await server.stop(None)


async def test_a_call_gives_what_the_model_gives_in_process(port):
    model, fleet = Model.starter(), busy_fleet(3, 2, 0, 70)
    fleet.clusters["ready_at_s"][1] = 200
    fleet.states[:] = model.predict(TEMPLATE, fleet, 100.0).states
    async with client_of(port) as client:
        for template in (TEMPLATE, replace(TEMPLATE, runs=(), others=(Run(16, 0.1, 2.5),))):
            remote = await client.predict(template, fleet, 100.5)
            local = model.predict(template, fleet, 100.5)
            used = local.heads.any(axis=2)
            assert used.sum(axis=1).tolist() == [4, 0, 1, 65]
            assert np.array_equal(remote.heads[used], local.heads[used])
            assert np.array_equal(remote.states, local.states)
            assert np.array_equal(remote.isolated_s, local.isolated_s)


async def test_models_are_swapped_with_no_failed_call(port, redis_url):
    fleet, slower, seen = busy_fleet(2), slower_starter(3), {}

    async def call_until(version):
        async with asyncio.timeout(60):
            while client.model_version != version:
                out = await client.predict(TEMPLATE, fleet, 100.0)
                seen[client.model_version] = math.exp(out.heads[0, 2, 0])

    with closing(connect(settings_for(redis_url).redis)) as store:
        async with client_of(port) as client:
            await call_until(Model.starter().version)
            push_model(store, slower)
            await call_until(slower.version)
            roll_back(store)
            await call_until(Model.starter().version)
    assert seen[slower.version] == pytest.approx(3 * seen[Model.starter().version], rel=1e-4)


async def test_it_serves_the_starter_model_with_no_redis():
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        settings = settings_for(f"redis://127.0.0.1:{reserved.getsockname()[1]}")
        async with running_predictor(settings) as server, client_of(server.port) as client:
            out = await client.predict(TEMPLATE, busy_fleet(0), 100.0)
    assert out.isolated_s[0] == pytest.approx(2.0)


async def test_a_request_that_makes_no_sense_is_an_invalid_argument(port):
    template = {"features_json": TEMPLATE.features.to_json()}
    one = {"size": 8, "arrival_s": [0], "isolated_s": [1]}
    run = {"size": [8], "latency_s": [1], "neighbours": [0]}
    spoilt = [
        {"template": {}},
        {"template": template | {"runs": run | {"size": [0]}}},
        {"template": template | {"runs": run | {"neighbours": []}}},
        {"template": template | {"runs": run | {"neighbours": [math.nan]}}},
        {"template": template | {"runs": {key: run[key] * 65 for key in run}}},
        {"now_s": math.nan},
        {"clusters": [one] * 65},
        {"clusters": [one | {"size": 0}]},
        {"clusters": [one | {"isolated_s": []}]},
        {"clusters": [one | {"isolated_s": [0]}]},
        {"clusters": [one | {"arrival_s": [math.inf]}]},
        {"clusters": [one | {"backlog_work_s": -1}]},
        {"clusters": [{"size": 8, "arrival_s": [0] * 65, "isolated_s": [1] * 65}]},
    ]
    async with grpc.aio.insecure_channel(f"127.0.0.1:{port}") as channel:

        def call(**fields):
            request = predictor_pb2.PredictRequest(**{"template": template} | fields)
            return predictor_pb2_grpc.PredictorServiceStub(channel).Predict(request, timeout=60)

        for fields in spoilt:
            assert await call(**fields).code() is grpc.StatusCode.INVALID_ARGUMENT, fields
        assert not (await call()).clusters
        for states in (b"", b"short", b"\xff" * 648):
            answer = await call(clusters=[one | {"states": states}])
            assert np.isfinite(answer.clusters[0].heads).all()


@pytest.mark.parametrize(
    "spoil",
    [
        lambda response: response.Clear(),
        lambda response: response.clusters.pop(),
        lambda response: response.clusters[0].heads.pop(),
        lambda response: response.clusters[0].heads.__setitem__(0, math.nan),
        lambda response: response.clusters[0].heads.__setitem__(0, 80),
        lambda response: response.clusters[0].heads.__setitem__(1, 0),
        lambda response: setattr(response.clusters[0], "isolated_s", -1),
        lambda response: setattr(response.clusters[0], "states", b""),
        lambda response: setattr(response.clusters[1], "states", b"\xff" * 648),
    ],
)
async def test_the_client_refuses_nonsense(faulty, spoil):
    async with client_of(faulty.port) as client:
        await client.predict(TEMPLATE, busy_fleet(2, 0), 100.0)
        faulty.spoil = spoil
        with pytest.raises(PredictorError):
            await client.predict(TEMPLATE, busy_fleet(2, 0), 100.0)


async def test_a_frozen_predictor_misses_the_deadline(faulty):
    faulty.thawed.clear()
    async with client_of(faulty.port, "50ms") as client:
        with pytest.raises(PredictorError, match="DEADLINE_EXCEEDED"):
            await client.predict(TEMPLATE, busy_fleet(0), 100.0)


async def test_a_failing_predictor_is_left_alone_and_then_tried_again(faulty, monkeypatch):
    clock = type("Clock", (), {"now_s": 0.0, "monotonic": lambda self: self.now_s})()
    monkeypatch.setattr(predictor_client, "time", clock)
    faulty.spoil = lambda response: response.Clear()
    async with client_of(faulty.port) as client:
        for _ in range(10):
            with pytest.raises(PredictorError):
                await client.predict(TEMPLATE, busy_fleet(0), 100.0)
        assert faulty.calls == 3 and client.is_degraded
        faulty.spoil, clock.now_s = lambda response: None, 1.5
        await client.predict(TEMPLATE, busy_fleet(0), 100.0)
        assert not client.is_degraded


async def isolated_s(client, expected_s):
    out = await client.predict(template_of(isolated_s=expected_s), busy_fleet(0), 100.0)
    return round(out.isolated_s[0])


@pytest.fixture
def always_busy(monkeypatch):
    monkeypatch.setattr(predictor_link, "_BUSY_GAP_S", 3600.0)


@pytest.mark.usefixtures("always_busy")
@pytest.mark.parametrize("has_streams", [True, False])
async def test_a_busy_router_streams_if_it_can_and_each_caller_gets_its_own_answer(
    faulty, has_streams
):
    faulty.has_streams, expected = has_streams, list(range(1, 9))
    async with client_of(faulty.port) as client:
        assert [await isolated_s(client, s) for s in expected] == expected
        assert await asyncio.gather(*(isolated_s(client, s) for s in expected)) == expected
    assert 1 <= faulty.streams < 8
    assert faulty.calls == 16


@pytest.mark.usefixtures("always_busy")
async def test_a_stream_is_closed_cleanly_and_another_opened(faulty, monkeypatch):
    monkeypatch.setattr(predictor_link, "_STREAM_LIFE_S", 0.01)
    async with client_of(faulty.port) as client, asyncio.timeout(60):
        while faulty.streams_closed < 3:
            assert await isolated_s(client, 2) == 2


@pytest.mark.usefixtures("always_busy")
@pytest.mark.parametrize("is_cancelled", [True, False])
async def test_an_answer_that_nobody_waited_for_is_not_given_to_the_next_query(
    faulty, monkeypatch, is_cancelled
):
    monkeypatch.setattr(predictor_link.PredictorLink, "distrust", lambda self: None)
    async with client_of(faulty.port) as client:
        for _ in range(2):
            await isolated_s(client, 2)
        faulty.thawed.clear()
        with monkeypatch.context() as patch:
            if not is_cancelled:
                patch.setattr(predictor_link, "_timeout_past_stalls", lambda _: PAST_STALLS(0.05))
            with pytest.raises(TimeoutError if is_cancelled else PredictorError):
                await asyncio.wait_for(isolated_s(client, 3), 0.05 if is_cancelled else 60)
        faulty.thawed.set()
        assert await isolated_s(client, 5) == 5
    assert faulty.streams >= 2


async def test_an_answer_that_came_while_the_router_stalled_is_in_time():
    async with PAST_STALLS(0.5):
        time.sleep(0.6)
        for _ in range(3):
            await asyncio.sleep(0)
    with pytest.raises(TimeoutError):
        async with PAST_STALLS(0.01):
            await asyncio.sleep(60)

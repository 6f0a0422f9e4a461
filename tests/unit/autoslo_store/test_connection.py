import os
import signal
import time

import pytest

from autoslo_core.errors import InputError
from autoslo_store.clock import RedisClock
from autoslo_store.connection import StoreUnavailableError, connect, connect_async
from autoslo_store.lease import Lease
from autoslo_warehouse.local.process import free_port
from tests.support.control_plane import make_settings


@pytest.mark.parametrize("scheme", ["redis", "rediss"])
async def test_an_unreachable_redis_is_named_and_its_password_is_not(scheme):
    port = free_port()
    settings = make_settings(f"{scheme}://:hunter2@127.0.0.1:{port}").redis
    with pytest.raises(StoreUnavailableError) as blocking:
        connect(settings)
    with pytest.raises(StoreUnavailableError) as awaited:
        await connect_async(settings)
    for error in (blocking, awaited):
        assert f"127.0.0.1:{port} is unreachable" in str(error.value)
        assert "hunter2" not in str(error.value)


def test_a_missing_unix_socket_is_named(tmp_path):
    with pytest.raises(StoreUnavailableError, match=r"none\.sock is unreachable"):
        connect(make_settings(f"unix://{tmp_path}/none.sock").redis)


@pytest.mark.parametrize(
    "url", ["redis://:hunter2@host:port/0", "redis://h?socket_timeout=hunter2"]
)
def test_a_malformed_url_is_refused_without_being_repeated(url):
    with pytest.raises(InputError, match=r"redis\.url") as error:
        connect(make_settings(url).redis)
    assert "hunter2" not in str(error.value)


def test_a_wrong_password_says_so(valkey):
    settings = make_settings(f"redis://127.0.0.1:{valkey.port}", redis={"password": "hunter2"})
    with pytest.raises(StoreUnavailableError, match="refused the password") as error:
        connect(settings.redis)
    assert "hunter2" not in str(error.value)


def test_a_frozen_redis_times_out(own_valkey):
    pid = connect(make_settings(own_valkey.url).redis).redis.info()["process_id"]
    os.kill(pid, signal.SIGSTOP)
    try:
        with pytest.raises(StoreUnavailableError, match=r"did not answer within 0\.1 s"):
            connect(make_settings(own_valkey.url, redis={"timeout": "100ms"}).redis)
    finally:
        os.kill(pid, signal.SIGCONT)


def test_a_newer_stored_format_is_refused_under_its_own_prefix_only(redis_url):
    connect(make_settings(redis_url).redis).redis.set("autoslo:format", 2)
    with pytest.raises(InputError, match=r"format 2.*upgrade"):
        connect(make_settings(redis_url).redis)
    other = connect(make_settings(redis_url, redis={"prefix": "staging"}).redis)
    assert other.key("models", "3") == "staging:v1:models:3"


def test_a_lease_has_one_holder_and_a_new_token_for_each_tenure(redis_url):
    store = connect(make_settings(redis_url).redis)
    first, second = Lease(store, "job", 600), Lease(store, "job", 600)
    assert first.hold() and not second.hold()
    token = first.token
    assert first.hold() and first.token == token
    second.release()
    assert not second.hold()

    store.redis.delete(first.key)  # It runs out.
    assert second.hold() and not first.hold() and not first.is_held
    second.release()
    assert first.hold() and first.token != token


def test_the_clock_follows_a_jump_of_redis_but_not_a_slow_reply():
    clock = RedisClock()
    clock.observe(1e9, time.monotonic())
    assert clock.now_s() == pytest.approx(1e9, abs=100)
    clock.observe(1e9 - 1000, time.monotonic() - 2000)
    assert clock.now_s() == pytest.approx(1e9, abs=100)
    clock.observe(1e9 - 3600, time.monotonic())
    assert clock.now_s() == pytest.approx(1e9 - 3600, abs=100)


def test_a_lease_that_was_taken_by_a_call_whose_reply_was_lost_is_held(redis_url, monkeypatch):
    lease = Lease(connect(make_settings(redis_url).redis), "leader", 600)
    script = lease._hold

    def time_out(*arguments):
        script(*arguments)
        raise StoreUnavailableError

    with monkeypatch.context() as patch, pytest.raises(StoreUnavailableError):
        patch.setattr(lease, "_hold", time_out)
        lease.hold()
    assert lease.hold()


def test_a_lease_cannot_be_kept_in_a_full_redis(own_valkey):
    store = connect(make_settings(own_valkey.url).redis)
    lease = Lease(store, "leader", 600)
    assert lease.hold()
    store.redis.config_set("maxmemory", 1)
    with pytest.raises(StoreUnavailableError, match="refuses writes"):
        lease.hold()

import pytest

from autoslo_store.connection import connect
from autoslo_store.work_queue import Consumer, Dispatcher, RunOver
from tests.support.control_plane import make_settings


@pytest.fixture
def store(redis_url):
    return connect(make_settings(redis_url).redis)


@pytest.fixture
def tuner(store):
    tuner = Dispatcher(store, "run", 1000)
    tuner.open({"model": b"weights"})
    return tuner


def test_a_silent_workers_chunk_is_redone_and_only_the_first_result_counts(store, tuner):
    slow, other = (Consumer(store, "run", 1000, name) for name in ("slow", "other"))
    ids = tuner.submit([b"chunk"])
    first = slow.take()
    assert other.take() is None

    again = Consumer(store, "run", 0, "impatient").take()
    assert (again.id, again.chunk, again.attempt) == (first.id, b"chunk", 2)
    other.finish(again, b"first")
    slow.keep(first)
    slow.finish(first, b"second")
    assert tuner.replies(ids).results == {ids[0]: b"first"}
    assert Consumer(store, "run", 0, "impatient").take() is None


def test_dropped_work_leaves_nothing_even_if_its_result_comes_late(store, tuner):
    worker = Consumer(store, "run", 1000, "worker")
    ids = tuner.submit([b"a", b"b", b"c"])
    worker.finish(worker.take(), b"done")
    late = worker.take()
    tuner.forget(ids)
    worker.finish(late, b"late")
    assert worker.take() is None
    assert set(store.redis.hkeys(store.key("work", "run"))) == {b"study:model", b"worker-seen"}


def test_every_key_expires_and_no_worker_brings_one_back(store, tuner):
    worker = Consumer(store, "run", 1000, "worker")
    tuner.submit([b"a"])
    task = worker.take()
    assert [store.redis.ttl(key) > 0 for key in store.redis.keys("*work*")] == [True, True]
    tuner.close()
    for call in (
        worker.take,
        worker.study,
        lambda: worker.finish(task, b""),
        lambda: tuner.submit([b""]),
    ):
        with pytest.raises(RunOver):
            call()
    assert store.redis.keys("*work*") == []

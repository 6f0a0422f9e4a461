import json
import multiprocessing
import threading
from contextlib import contextmanager
from functools import partial

import pytest

from autoslo_core.errors import InputError
from autoslo_core.knobs import ScalingKnobs
from autoslo_core.tuning.batch import batch_simulator
from autoslo_core.tuning.knobs import SearchKnobs
from autoslo_core.tuning.plan import Configuration
from autoslo_core.tuning.policy_tuner import tune
from autoslo_store.connection import connect
from autoslo_store.work_queue import Consumer, Dispatcher
from autoslo_tuner import wire
from autoslo_tuner.kubernetes_job import worker_job
from autoslo_tuner.process_pool import process_pool
from autoslo_tuner.redis_workers import redis_workers
from autoslo_tuner.worker import work
from tests.support.control_plane import make_settings
from tests.support.days import burst_study
from tests.support.kubernetes_api import kubernetes_api, start_pod
from tests.support.local_processes import eventually

KNOBS = SearchKnobs(
    standing_fleets=((32,),),
    violation_prices=(1.0,),
    max_spinups=1,
    max_attempts=1,
    grid={"idle_s": (600.0, 1200.0), "window_s": (60.0, 300.0)},
)
LEASE_S = 1000


@pytest.fixture(scope="module")
def study():
    return burst_study(training=6)


def run(study, workers, **options):
    with workers as run_chunks:
        return tune(batch_simulator(run_chunks), study, 6, KNOBS, **options)


@pytest.fixture(scope="module")
def expected(study):
    return run(study, process_pool(study, 1, lambda: None))


@pytest.fixture
def store(redis_url):
    return connect(make_settings(redis_url, redis={"url": redis_url, "timeout": "60s"}).redis)


@pytest.fixture
def api(tmp_path, monkeypatch):
    with kubernetes_api(start=None) as api:
        monkeypatch.setenv("KUBECONFIG", str(api.write_kubeconfig(tmp_path / "kubeconfig")))
        for name, value in {"NAME": "tuner-0", "UID": "1234", "NAMESPACE": "data"}.items():
            monkeypatch.setenv(f"POD_{name}", value)
        yield api


@pytest.fixture
def pods(study, store, redis_url, api, tmp_path):
    """Makes the workers of a Job of two pods."""
    variables = {"REDIS__URL": redis_url, "REDIS__TIMEOUT": "60s", "TUNER__LEASE": str(LEASE_S)}
    container = {
        "name": "worker",
        "command": ["autoslo", "serve", "worker"],
        "resources": {"requests": {"cpu": 1}},
        "env": [{"name": f"AUTOSLO_{name}", "value": value} for name, value in variables.items()],
    }
    spec = {"template": {"spec": {"restartPolicy": "Never", "containers": [container]}}}
    job = {"apiVersion": "batch/v1", "kind": "Job", "metadata": {"name": "work"}, "spec": spec}
    (path := tmp_path / "job.yaml").write_text(json.dumps(job))

    def make(check=lambda: None, **tuner):
        settings = make_settings(tuner={"lease": LEASE_S} | tuner).tuner
        return redis_workers(study, store, settings, partial(worker_job, path, 2), check)

    return make


def test_two_processes_give_the_same_plan_even_if_one_is_killed(study, expected):
    others, killed = set(multiprocessing.active_children()), []

    def kill_one(step, done):
        if done > 0.1 and not killed:
            killed.append((set(multiprocessing.active_children()) - others).pop())
            killed[0].kill()

    assert run(study, process_pool(study, 2, lambda: None), progress=kill_one) == expected
    assert killed
    eventually(lambda: set(multiprocessing.active_children()) <= others)


def test_pods_give_the_same_plan_even_if_one_is_killed_with_a_chunk_in_hand(
    study, expected, store, api, pods
):
    psutil = pytest.importorskip("psutil")
    api.start, orphaned = start_pod, []
    api.jobs["data", "work"] = {}  # Left by a run that was killed.

    def kill_a_busy_worker():
        """Freezes the first pod, and kills it if it holds a chunk."""
        (stream,) = store.redis.keys("*:chunks")
        if orphaned or len(store.redis.xinfo_consumers(stream, "workers")) < 2:
            return
        victim = psutil.Process(api.pods[0].pid)
        victim.suspend()
        eventually(lambda: victim.status() == psutil.STATUS_STOPPED)
        pending = store.redis.xpending_range(stream, "workers", "-", "+", 10)
        orphaned.extend(
            p["message_id"] for p in pending if f"-{victim.pid}-".encode() in p["consumer"]
        )
        if not orphaned:
            victim.resume()
            return
        victim.kill()
        # Its lease runs out.
        store.redis.xclaim(stream, "workers", "dead", 0, orphaned, idle=2000 * LEASE_S)

    with pods(kill_a_busy_worker) as run_chunks:
        while True:  # Until a kill has landed, which on a slow machine may take a second run.
            assert tune(batch_simulator(run_chunks), study, 6, KNOBS) == expected
            if orphaned:
                break
    (job,) = api.created
    assert job["spec"]["parallelism"] == len(api.pods) == 2
    assert job["metadata"]["ownerReferences"] == [
        {"apiVersion": "v1", "kind": "Pod", "name": "tuner-0", "uid": "1234"}
    ]
    assert (api.jobs, store.redis.keys("*work*")) == ({}, [])
    assert all(pod.poll() is not None for pod in api.pods)


def test_workers_that_never_start_end_the_run_with_a_hint(study, api, pods):
    with pytest.raises(InputError, match=r"No worker has started within 100ms.*no pod.*quota"):
        run(study, pods(worker_start_timeout="100ms"))
    assert api.jobs == {}


def test_a_job_that_fails_ends_the_run_with_its_reason(study, api, pods, monkeypatch):
    monkeypatch.setattr("autoslo_tuner.redis_workers._INSPECT_EVERY_S", 0)
    failed = {"type": "Failed", "status": "True", "reason": "BackoffLimitExceeded", "message": "Oh"}
    api.status = {"conditions": [failed]}
    with pytest.raises(InputError, match=r"failed \(BackoffLimitExceeded\): Oh"):
        run(study, pods())


def test_a_job_that_is_refused_ends_the_run_with_the_apis_words(study, store, api, pods):
    api.refusal = "exceeded quota: jobs"
    with pytest.raises(InputError, match="Could not create the Job work in data: exceeded quota"):
        run(study, pods())
    assert store.redis.keys("*work*") == []


@contextmanager
def worker_thread(store, run):
    thread = threading.Thread(target=work, args=(Consumer(store, run, LEASE_S, "w"), LEASE_S))
    thread.daemon = True
    thread.start()
    yield thread


def test_a_chunk_that_keeps_failing_fails_the_run_with_its_error(study, store):
    @contextmanager
    def launch(run):
        with worker_thread(store, run):
            yield str

    impossible = Configuration(ScalingKnobs(), 1.0, initial_sizes=(7,))
    with (
        pytest.raises(InputError, match=r"failed 3 times: ValueError: .* sizes \[7\]"),
        redis_workers(study, store, make_settings().tuner, launch, lambda: None) as run_chunks,
    ):
        list(batch_simulator(run_chunks)([impossible], [0]))


def test_a_chunk_that_keeps_killing_its_worker_fails_the_run(study, store):
    tuner = Dispatcher(store, "run", LEASE_S)
    tuner.open(wire.pack_study(study))
    tuner.submit([b"poison"])
    doomed = Consumer(store, "run", LEASE_S, "doomed")
    for _ in range(3):
        doomed.give_back(doomed.take())
    with worker_thread(store, "run"):
        assert "3 workers died" in eventually(lambda: tuner.replies([]).failure)
    tuner.close()


def test_a_worker_exits_when_the_tuner_stops_renewing_its_run(study, store):
    tuner = Dispatcher(store, "run", LEASE_S)
    tuner.open(wire.pack_study(study))
    with worker_thread(store, "run") as thread:
        eventually(lambda: tuner.replies([]).worker_seen_s)
        assert thread.is_alive()
        Dispatcher(store, "run", 0.05).renew()  # Its last renewal.
        eventually(lambda: not thread.is_alive())

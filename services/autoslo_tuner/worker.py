"""`autoslo serve worker`: simulates chunks from Redis until the tuner is done, or dead."""

import logging
import os
import secrets
import signal
import socket
import time
from contextlib import closing, suppress

from autoslo_core.errors import InputError
from autoslo_core.tuning.batch import Study
from autoslo_runtime.settings import Settings
from autoslo_store.connection import StoreUnavailableError, connect
from autoslo_store.work_queue import MAX_ATTEMPTS, Consumer, RunOver, Task
from autoslo_tuner import wire
from autoslo_tuner.heartbeat import heartbeat
from autoslo_tuner.redis_workers import RUN_VARIABLE

log = logging.getLogger(__name__)

_POLL_S = 0.05


def serve(settings: Settings) -> None:
    if not (run := os.environ.get(RUN_VARIABLE)):
        raise InputError(f"Workers are started by the tuner, which sets {RUN_VARIABLE}.")
    # As a container's first process, it would ignore SIGTERM. Another worker redoes its chunk.
    signal.signal(signal.SIGTERM, lambda number, _: os._exit(128 + number))
    name = f"{socket.gethostname()}-{os.getpid()}-{secrets.token_hex(4)}"
    with closing(connect(settings.redis)) as store:
        work(Consumer(store, run, settings.tuner.lease_s, name), settings.tuner.lease_s)
    log.info("The run is over")


def work(queue: Consumer, lease_s: float) -> None:
    with suppress(RunOver):
        study, answered_at_s = wire.unpack_study(queue.study()), time.monotonic()
        while True:
            try:
                task = queue.take()
                answered_at_s = time.monotonic()
                if task:
                    _attempt(queue, task, study, lease_s)
                    continue
            except StoreUnavailableError:
                if time.monotonic() - answered_at_s > lease_s:
                    raise
            time.sleep(_POLL_S)


def _attempt(queue: Consumer, task: Task, study: Study, lease_s: float) -> None:
    if task.attempt > MAX_ATTEMPTS:
        problem = f"{MAX_ATTEMPTS} workers died on the same simulations. Do they lack memory?"
        queue.fail_run(task, problem)
        return

    def keep() -> None:
        with suppress(RunOver):  # The main thread finds that out when it delivers.
            queue.keep(task)

    try:
        with heartbeat(keep, lease_s):
            result = wire.run_packed_chunk(study, task.chunk)
    except Exception as error:
        log.exception("A simulation failed")
        if task.attempt < MAX_ATTEMPTS:
            queue.give_back(task)
        else:
            problem = f"{type(error).__name__}: {error}"
            queue.fail_run(task, f"a simulation failed {MAX_ATTEMPTS} times: {problem}")
    else:
        queue.finish(task, result)

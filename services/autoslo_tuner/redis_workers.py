"""Fan-out through Redis: the tuner's side. `worker.py` is the other."""

import secrets
import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, suppress
from itertools import islice

from autoslo_core.errors import InputError
from autoslo_core.tuning.batch import Chunk, Result, RunChunks, Study
from autoslo_runtime.settings.duration import format_duration
from autoslo_runtime.settings.tuner import TunerSettings
from autoslo_store.connection import Store, StoreUnavailableError
from autoslo_store.work_queue import Dispatcher
from autoslo_tuner import wire
from autoslo_tuner.heartbeat import heartbeat

RUN_VARIABLE = "AUTOSLO_TUNER_RUN"

# Starts workers for the run of this id. While they last, it gives a function that describes their
# state, or raises if they have failed for good.
Launch = Callable[[str], AbstractContextManager[Callable[[], str]]]

_POLL_S = 0.02
_RESULTS_PER_POLL = 64
_INSPECT_EVERY_S = 2.0


@contextmanager
def redis_workers(
    study: Study, store: Store, settings: TunerSettings, launch: Launch, check: Callable[[], None]
) -> Iterator[RunChunks]:
    """`check` is called every so often, and may raise to end the run."""
    run = secrets.token_hex(8)
    queue = Dispatcher(store, run, settings.lease_s)
    try:
        queue.open(wire.pack_study(study))
        with heartbeat(queue.renew, settings.lease_s), launch(run) as inspect:
            yield _Collector(queue, settings, inspect, check).run
    finally:
        with suppress(StoreUnavailableError):  # It expires by itself.
            queue.close()


class _Collector:
    def __init__(
        self,
        queue: Dispatcher,
        settings: TunerSettings,
        inspect: Callable[[], str],
        check: Callable[[], None],
    ) -> None:
        self._queue, self._settings, self._inspect, self._check = queue, settings, inspect, check
        self._worker_seen_s = 0
        self._heard_at_s = self._inspected_at_s = self._answered_at_s = time.monotonic()

    def run(self, chunks: Sequence[Chunk]) -> Generator[list[Result], None, None]:
        ids = self._queue.submit([wire.pack_chunk(chunk) for chunk in chunks])
        try:
            left = deque(ids)
            while left:
                results = self._poll(list(islice(left, _RESULTS_PER_POLL)))
                if left[0] not in results:
                    time.sleep(_POLL_S)
                while left and left[0] in results:
                    yield wire.unpack_results(results[left.popleft()])
        finally:
            with suppress(StoreUnavailableError):
                self._queue.forget(ids)

    def _poll(self, ids: list[str]) -> dict[str, bytes]:
        self._check()
        try:
            replies = self._queue.replies(ids)
        except StoreUnavailableError:
            if time.monotonic() - self._answered_at_s > self._settings.lease_s:
                raise
            return {}
        self._answered_at_s = now_s = time.monotonic()
        if replies.failure:
            raise InputError(f"The tuning run failed: {replies.failure}")
        if replies.worker_seen_s != self._worker_seen_s:
            self._worker_seen_s, self._heard_at_s = replies.worker_seen_s, now_s

        # Workers that are busy report only as often as their lease needs.
        timeout_s = self._settings.worker_start_timeout_s
        if now_s - self._heard_at_s > timeout_s + self._settings.lease_s * bool(
            self._worker_seen_s
        ):
            what = "been heard from for" if self._worker_seen_s else "started within"
            raise InputError(
                f"No worker has {what} {format_duration(timeout_s)}. {self._inspect()}"
            )
        if now_s - max(self._heard_at_s, self._inspected_at_s) > _INSPECT_EVERY_S:
            self._inspected_at_s = now_s
            self._inspect()
        return replies.results

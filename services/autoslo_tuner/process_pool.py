"""Fan-out on one machine."""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import Future, ProcessPoolExecutor, wait
from concurrent.futures.process import BrokenProcessPool
from contextlib import contextmanager, suppress
from itertools import islice
from multiprocessing.connection import Connection
from pathlib import Path

from autoslo_core.errors import InputError
from autoslo_core.tuning.batch import Chunk, Result, RunChunks, Study, run_chunk
from autoslo_store.work_queue import MAX_ATTEMPTS
from autoslo_tuner import wire

_POLL_S = 0.2
_CHUNKS_AHEAD = 3  # For each worker.

_study: Study  # In a worker process.


def usable_cores() -> int:
    """A container sees all of its host's cores, but may use only its quota."""
    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        return max(1, min(cores, round(int(quota) / int(period))))
    return cores


@contextmanager
def process_pool(study: Study, workers: int, check: Callable[[], None]) -> Iterator[RunChunks]:
    """`check` is called every so often, and may raise to end the run."""
    if workers == 1:

        def run_here(chunks: Sequence[Chunk]) -> Generator[list[Result], None, None]:
            for chunk in chunks:
                check()
                yield run_chunk(study, chunk)

        yield run_here
        return
    pool = _Pool(wire.pack_study(study), workers, check)
    try:
        yield pool.run
    finally:
        pool.close()


class _Pool:
    def __init__(self, study: Mapping[str, bytes], workers: int, check: Callable[[], None]) -> None:
        self._study, self._workers, self._check = study, workers, check
        # Forking would copy gRPC's and ONNX Runtime's threads in an unknown state.
        self._context = multiprocessing.get_context("spawn")
        self._their_end, self._lifeline = self._context.Pipe(duplex=False)
        self._executor = self._start()

    def run(self, chunks: Sequence[Chunk]) -> Generator[list[Result], None, None]:
        left, attempts = deque(map(wire.pack_chunk, chunks)), 0
        # Only a few chunks are handed out ahead, so that closing this needs to cancel none.
        futures: deque[Future[bytes]] = deque()
        while left:
            self._check()
            try:
                for chunk in islice(left, len(futures), _CHUNKS_AHEAD * self._workers):
                    futures.append(self._executor.submit(_run, chunk))
                if not wait([futures[0]], _POLL_S).done:
                    continue
                results = wire.unpack_results(futures.popleft().result())
            except BrokenProcessPool:
                if (attempts := attempts + 1) == MAX_ATTEMPTS:
                    raise InputError(
                        "Worker processes keep dying. If memory is short, use fewer workers."
                    ) from None
                futures.clear()
                self._executor.shutdown()
                self._executor = self._start()
            else:
                left.popleft()
                attempts = 0
                yield results

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._lifeline.close()
        self._their_end.close()

    def _start(self) -> ProcessPoolExecutor:
        arguments = (self._study, self._their_end)
        return ProcessPoolExecutor(self._workers, self._context, _start_worker, arguments)


def _start_worker(study: Mapping[str, bytes], lifeline: Connection) -> None:
    global _study

    def exit_with_the_run() -> None:
        lifeline.poll(None)  # Nothing is ever sent: it returns when the tuner closes it, or dies.
        os._exit(0)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_the_run, daemon=True).start()
    _study = wire.unpack_study(study)


def _run(chunk: bytes) -> bytes:
    return wire.run_packed_chunk(_study, chunk)

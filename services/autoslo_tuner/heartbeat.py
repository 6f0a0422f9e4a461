"""Keeps a lease alive while the main thread computes."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from autoslo_store.connection import StoreUnavailableError


@contextmanager
def heartbeat(beat: Callable[[], object], lease_s: float) -> Iterator[None]:
    """Several beats fit into one lease, so that losing one or two does no harm."""
    stop = threading.Event()

    def run() -> None:
        while not stop.wait(lease_s / 6):
            with suppress(StoreUnavailableError):
                beat()

    thread = threading.Thread(target=run, name="heartbeat", daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()

"""Renews the leases of a blocking connection's placements."""

import math
import threading
import time
import weakref
from collections.abc import Callable

from autoslo._placement import RENEWALS_PER_LEASE


class Renewer:
    """Most placements end before their first renewal, so one thread waits on behalf of them all.

    It ends when it finds nothing to wait for.
    """

    def __init__(self, renew: Callable[[str], None]) -> None:
        """`renew` is a method, whose object this does not keep alive."""
        self._renew = weakref.WeakMethod(renew)
        self._changed = threading.Condition()
        self._due: dict[str, tuple[float, float]] = {}  # When, and then how often.
        self._wakes_s = math.inf
        self._thread: threading.Thread | None = None

    def add(self, placement_id: str, lease_s: float) -> None:
        every_s = lease_s / RENEWALS_PER_LEASE
        with self._changed:
            due_s = time.monotonic() + every_s
            self._due[placement_id] = (due_s, every_s)
            if self._thread is None or not self._thread.is_alive():
                self._thread = threading.Thread(target=self._run, name="autoslo", daemon=True)
                self._thread.start()
            elif due_s < self._wakes_s:
                self._changed.notify()

    def remove(self, placement_id: str) -> None:
        with self._changed:
            self._due.pop(placement_id, None)

    def close(self) -> None:
        with self._changed:
            self._due.clear()
            self._changed.notify()

    def _run(self) -> None:
        with self._changed:
            while self._due:
                now_s = time.monotonic()
                for placement_id, (due_s, every_s) in self._due.items():
                    if due_s <= now_s:
                        self._due[placement_id] = (now_s + every_s, every_s)
                        # Each has a thread, so that a slow one does not make the others late.
                        threading.Thread(
                            target=self._renew(), args=(placement_id,), daemon=True
                        ).start()
                self._wakes_s = min(due_s for due_s, _ in self._due.values())
                self._changed.wait(self._wakes_s - now_s)
            self._thread = None

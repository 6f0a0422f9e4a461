"""A fake clock, and the one queue in which everything waits for its turn."""

import heapq
import itertools
import sys
import time
import types
from contextlib import ExitStack, contextmanager
from random import Random
from unittest import mock

# Half a minute before a midnight in UTC, so that a run also sees the day change.
EPOCH_S = 1_800_057_570.0

_PACKAGES = ("autoslo_store.", "autoslo_autoscaler.", "autoslo_router.")


class BrokenInvariant(BaseException):
    """Not an Exception, so that no handler in the product can swallow it."""


class Timeline:
    def __init__(self, seed):
        self.random = Random(seed)
        self.now_s = 0.0
        self.redis_offset_s = EPOCH_S
        self.trace = []
        self._queue = []
        self._order = itertools.count()

    def monotonic(self):
        return self.now_s

    perf_counter = monotonic

    @property
    def redis_s(self):
        return self.now_s + self.redis_offset_s

    def chance(self, probability):
        return self.random.random() < probability

    def note(self, text):
        self.trace.append(f"{self.now_s:7.2f}  {text}")

    def require(self, holds, invariant):
        if not holds:
            raise BrokenInvariant(invariant)

    def after(self, delay_s, action):
        heapq.heappush(self._queue, (self.now_s + delay_s, next(self._order), action))

    def spawn(self, coroutine, is_over):
        """Runs a coroutine that waits only in `sleep`."""
        if not is_over():
            self.after(coroutine.send(None), lambda: self.spawn(coroutine, is_over))

    @staticmethod
    @types.coroutine
    def sleep(span_s):
        yield span_s

    def pass_time(self, span_s):
        """An action that calls this stands still, midway, while everything else goes on."""
        until_s = self.now_s + span_s
        while self._queue and self._queue[0][0] <= until_s:
            at_s, _, action = heapq.heappop(self._queue)
            self.now_s = max(self.now_s, at_s)
            action()
        self.now_s = max(self.now_s, until_s)

    @contextmanager
    def as_the_products_clock(self):
        """Module by module, so that pytest and other threads keep the real one."""
        with ExitStack() as patches:
            for name, module in list(sys.modules.items()):
                if name.startswith(_PACKAGES) and vars(module).get("time") is time:
                    patches.enter_context(mock.patch.object(module, "time", self))
            yield


def finish(coroutine):
    """No call to Redis ever waits here, so a coroutine runs to its end without an event loop."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return end.value
    raise AssertionError("The coroutine waited, which the simulation has no way to do.")

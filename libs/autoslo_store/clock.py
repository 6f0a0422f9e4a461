"""Redis's clock, read without a round trip."""

import time


class RedisClock:
    """Counts with the local monotonic clock from the readings that replies bring.

    A pod's wall clock is never used, so it may be wrong or jump.
    """

    def __init__(self) -> None:
        self._offset_s = 0.0

    def now_s(self) -> float:
        return time.monotonic() + self._offset_s

    def observe(self, redis_s: float, sent_at_s: float) -> None:
        """`redis_s` came in the reply to a call that left at monotonic time `sent_at_s`."""
        # The reading was taken somewhere between the call and its reply. Moving no more than
        # that demands keeps a slow reply from shaking the clock.
        earliest_s, latest_s = redis_s - time.monotonic(), redis_s - sent_at_s
        self._offset_s = min(max(self._offset_s, earliest_s), latest_s)

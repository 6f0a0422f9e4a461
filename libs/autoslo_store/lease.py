"""A named lease with a fencing token: one holder at a time, by Redis's clock."""

import secrets
import time

from autoslo_store.connection import Store

_HOLD = """
local holder = redis.call('GET', KEYS[1])
if holder == ARGV[1] then
  -- Not PEXPIRE, which a full Redis allows: the holder must learn that it cannot write.
  redis.call('SET', KEYS[1], ARGV[1], 'PX', ARGV[3])
  return 'kept'
elseif holder and holder ~= ARGV[2] then
  return 'refused'
end
redis.call('SET', KEYS[1], ARGV[2], 'PX', ARGV[3])
return 'taken'
"""
_RELEASE = "if redis.call('GET', KEYS[1]) == ARGV[1] then redis.call('DEL', KEYS[1]) end"


def is_taken(store: Store, name: str) -> bool:
    return bool(store.redis.exists(store.key("lease", name)))


class Lease:
    """Every tenure has a new token. A fenced write checks it against `key` in the same script.

    Tokens are random, not counted: a count would start again if Redis lost its data.
    """

    def __init__(self, store: Store, name: str, duration_s: float) -> None:
        self.key = store.key("lease", name)
        self.token = ""
        self._store = store
        self._duration_s = duration_s
        self._hold = store.redis.register_script(_HOLD)
        self._until_s = 0.0
        # Kept until it is known to be taken: a call that timed out may yet take the lease with it.
        self._next_token = secrets.token_hex(16)

    def hold(self) -> bool:
        """Renews the lease, or takes it if it is free. `token` changes when it was taken."""
        sent_at_s, fresh = time.monotonic(), self._next_token
        answer = self._hold([self.key], [self.token, fresh, round(self._duration_s * 1000)])
        if answer == b"taken":
            self.token, self._next_token = fresh, secrets.token_hex(16)
        self._until_s = 0.0 if answer == b"refused" else sent_at_s + self._duration_s
        return bool(answer != b"refused")

    @property
    def is_held(self) -> bool:
        """By the local clock, for acts outside Redis. It lapses before Redis lets another in."""
        return time.monotonic() < self._until_s

    def shorten(self) -> None:
        """Whoever holds it, it ends within its duration. For when Redis's clock was set back."""
        self._store.redis.pexpire(self.key, round(self._duration_s * 1000), lt=True)

    def release(self) -> None:
        self._until_s = 0.0
        self._store.redis.eval(_RELEASE, 1, self.key, self.token)

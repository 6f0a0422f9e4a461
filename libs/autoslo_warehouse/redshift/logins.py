"""Temporary database passwords, fetched seldom and renewed long before they expire."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from autoslo_warehouse.provider import Credentials, TransientProviderError
from autoslo_warehouse.redshift.api import Api

_DURATION_S = 3600
_USABLE_S = _DURATION_S - 60
# Less than it takes to delete a workgroup and create another of the same name.
_RENEW_AFTER_S = 120


@dataclass
class _Login:
    credentials: Credentials | None = None
    renew_at_s: float = 0.0
    usable_until_s: float = 0.0
    # A burst of new connections makes one call to AWS, and holds up no other workgroup's.
    lock: threading.Lock = field(default_factory=threading.Lock)


class Logins:
    def __init__(self, api: Api, clock: Callable[[], float]) -> None:
        self._api = api
        self._clock = clock
        self._logins: dict[str, _Login] = {}
        self._lock = threading.Lock()

    def get(self, workgroup: str) -> Credentials:
        """While AWS's API is down, the last password serves for the rest of its hour."""
        login = self._login(workgroup)
        with login.lock:
            now_s = self._clock()
            usable = login.credentials if now_s < login.usable_until_s else None
            if usable and now_s < login.renew_at_s:
                return usable
            try:
                login.credentials = usable = self._api.credentials(workgroup, _DURATION_S)
                login.usable_until_s = now_s + _USABLE_S
            except TransientProviderError:
                if usable is None:
                    raise
            login.renew_at_s = self._clock() + _RENEW_AFTER_S
            return usable

    def forget(self, workgroup: str) -> None:
        with self._lock:
            self._logins.pop(workgroup, None)

    def _login(self, workgroup: str) -> _Login:
        with self._lock:
            # A router is never told that a workgroup has gone, so old entries go by age.
            now_s = self._clock()
            for name, login in list(self._logins.items()):
                if login.usable_until_s < now_s:
                    del self._logins[name]
            return self._logins.setdefault(workgroup, _Login(usable_until_s=now_s + _USABLE_S))

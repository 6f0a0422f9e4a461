"""The local provider: each cluster is a PostgreSQL server with a share of this machine's CPU."""

import fcntl
import itertools
import os
import re
import shutil
from collections.abc import Collection, Iterator
from contextlib import contextmanager

from autoslo_core.errors import InputError
from autoslo_runtime.settings.warehouse import LocalSettings
from autoslo_warehouse.local.folder import StateFolder
from autoslo_warehouse.local.postgres import WRITER, Postgres
from autoslo_warehouse.probe import answers
from autoslo_warehouse.provider import (
    Credentials,
    Endpoint,
    ListedCluster,
    ProviderError,
    TransientProviderError,
)

_REPLICA_NAME = re.compile(r"replica-\d+")


class LocalProvider:
    def __init__(self, settings: LocalSettings) -> None:
        if settings.state is None:
            raise InputError(
                "No warehouse is configured: set warehouse.provider to static or redshift, "
                "or run `autoslo up` for a local one."
            )
        self._settings = settings
        self._folder = StateFolder(settings.state.resolve())

    def clusters(self) -> list[ListedCluster]:
        writer = Postgres(self._folder)
        with self._exclusively():
            if (record := writer.record) is None:
                raise TransientProviderError("The local writer has not started yet.")
            found = [ListedCluster(WRITER, record.size, writer.endpoint, adopted=True, writer=True)]
            for home in sorted(self._folder.replicas.iterdir()):
                replica = Postgres(self._folder, home.name)
                if _REPLICA_NAME.fullmatch(home.name) and (record := replica.record):
                    deleting = not replica.process.is_running()
                    found.append(ListedCluster(replica.name, record.size, deleting=deleting))
        return found

    def sizes(self, in_use: Collection[str]) -> list[int]:
        return sorted(set(self._settings.sizes))

    def new_name(self, size: int, serial: int, in_use: Collection[str]) -> str:
        self._check_size(size)
        names = (f"replica-{number}" for number in itertools.count(serial))
        return next(name for name in names if name not in in_use)

    def spin_up(self, name: str, size: int) -> Endpoint | None:
        replica = self._replica(name)
        with self._exclusively():
            if not replica.process.pid_path.exists():
                self._check_size(size)
                # An earlier attempt may have ended between its first step and its last.
                shutil.rmtree(replica.home, ignore_errors=True)
                replica.start_replica(size, size * self._settings.cores_per_unit)
            elif not replica.process.is_running():
                raise ProviderError(str(replica.process.failure("has ended")))
            return replica.endpoint if replica.is_ready() else None

    def tear_down(self, name: str) -> bool:
        replica = self._replica(name)
        with self._exclusively():
            if replica.process.is_running():
                replica.process.ask_to_stop()
                return False
            # The record is in the home, and goes last: until then the listing shows the rest.
            replica.process.pid_path.unlink(missing_ok=True)
            shutil.rmtree(replica.home / "data", ignore_errors=True)
            shutil.rmtree(replica.home, ignore_errors=True)
            return True

    def is_alive(self, name: str, endpoint: Endpoint) -> bool:
        # Another server may have the port of one that has ended.
        return self._folder.process(name).is_running() and answers(endpoint.host, endpoint.port)

    def credentials(self, name: str) -> Credentials:
        try:
            return Postgres(self._folder).credentials
        except OSError as error:
            raise ProviderError(f"{error.filename}: {error.strerror}.") from None

    def _check_size(self, size: int) -> None:
        if size not in self._settings.sizes:
            sizes = ", ".join(map(str, self.sizes(())))
            raise ProviderError(f"There is no local size {size}. The sizes are {sizes}.")

    def _replica(self, name: str) -> Postgres:
        if not _REPLICA_NAME.fullmatch(name):
            raise ProviderError(f"{name!r} is not a replica of the local provider.")
        return Postgres(self._folder, name)

    @contextmanager
    def _exclusively(self) -> Iterator[None]:
        """Keeps out other threads, and a deposed autoscaler that has not noticed yet."""
        if not self._folder.is_held():
            raise ProviderError(
                f"No local stack runs in {self._folder.path}: start it with `autoslo up --state`."
            )
        try:
            lock = os.open(self._folder.replicas, os.O_RDONLY)
            try:
                fcntl.flock(lock, fcntl.LOCK_EX)
                yield
            finally:
                os.close(lock)
        except OSError as error:
            raise TransientProviderError(f"The local warehouse failed: {error}") from None

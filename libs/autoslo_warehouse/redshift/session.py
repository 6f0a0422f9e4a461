"""A short administrative session on a workgroup, in which nothing can wait for ever."""

import selectors
import time
from collections.abc import Iterator
from contextlib import closing, contextmanager
from typing import Any

import psycopg2
from psycopg2 import extensions

from autoslo_warehouse.provider import Credentials, Endpoint, ProviderError, TransientProviderError
from autoslo_warehouse.roots import root_certificates

# An idle workgroup has to wake first.
CONNECT_TIMEOUT_S = 30.0
STATEMENT_TIMEOUT_S = 60.0


class StatementError(ProviderError):
    """A statement was sent, and so billed, and did not succeed."""

    def __init__(self, message: str, sqlstate: str | None = None) -> None:
        super().__init__(message)
        self.denied = sqlstate == "42501" or "permission denied" in message.lower()
        self.duplicate = sqlstate in ("42P04", "42710") or "already exists" in message


class Session:
    def __init__(self, workgroup: str, connection: extensions.connection) -> None:
        self._workgroup = workgroup
        self._connection = connection
        self._limited = False

    def run(self, statement: str) -> list[tuple[Any, ...]]:
        """Runs a statement of AutoSLO's own, in autocommit. An error quotes it."""
        if not self._limited:
            # The server then stops the bill even if this process dies.
            self._run(f"SET statement_timeout TO {STATEMENT_TIMEOUT_S * 1000:.0f}")
            self._limited = True
        return self._run(statement)

    def _run(self, statement: str) -> list[tuple[Any, ...]]:
        try:
            cursor = self._connection.cursor()
            cursor.execute(statement)
            _wait(self._connection, STATEMENT_TIMEOUT_S * 1.1)
            return cursor.fetchall() if cursor.description else []
        except (psycopg2.Error, TimeoutError) as error:
            raise StatementError(
                f"On workgroup {self._workgroup}, `{statement}` failed: {_reason(error)}.",
                getattr(error, "pgcode", None),
            ) from None


@contextmanager
def open_session(workgroup: str, endpoint: Endpoint, login: Credentials) -> Iterator[Session]:
    """Logs in, which sends no statement."""
    with closing(_connect(workgroup, endpoint, login)) as connection:
        yield Session(workgroup, connection)


def _connect(workgroup: str, endpoint: Endpoint, login: Credentials) -> extensions.connection:
    connection = None
    try:
        # Only an asynchronous connection can give up on a server that has stopped answering.
        connection = psycopg2.connect(
            host=endpoint.host,
            port=endpoint.port,
            dbname=endpoint.database,
            user=login.user,
            password=login.password,
            sslmode=endpoint.sslmode,
            sslrootcert=root_certificates(endpoint),
            application_name="autoslo",
            async_=True,
        )
        _wait(connection, CONNECT_TIMEOUT_S)
        return connection
    except (psycopg2.Error, TimeoutError) as error:
        if connection is not None:
            connection.close()
        problem = f"Cannot log in to workgroup {workgroup} as {login.user}: {_reason(error)}."
        if "certificate" in str(error):
            raise ProviderError(f"{problem} Check warehouse.redshift.ca_file.") from None
        if "FATAL" not in str(error):
            problem += f" Check that its security groups admit this host to port {endpoint.port}."
        raise TransientProviderError(problem) from None


def _wait(connection: extensions.connection, timeout_s: float) -> None:
    deadline_s = time.monotonic() + timeout_s
    while (state := connection.poll()) != extensions.POLL_OK:
        event = selectors.EVENT_READ if state == extensions.POLL_READ else selectors.EVENT_WRITE
        with selectors.DefaultSelector() as selector:
            selector.register(connection.fileno(), event)
            if not selector.select(deadline_s - time.monotonic()):
                raise TimeoutError(f"no answer in {timeout_s:.0f} s")


def _reason(error: Exception) -> str:
    return " ".join(str(error).strip().partition("\n")[0].split()).rstrip(".")

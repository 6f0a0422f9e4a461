"""What AutoSLO needs from a warehouse: clusters that it can start, stop, find and connect to.

A provider keeps nothing that matters in memory. Every call works out where things stand from the
warehouse itself, so any call may be repeated, by this process or by its successor after a crash.
Calls block for a few requests at most (run them in a thread), never for a cluster to change state,
and may come from several threads at once.
"""

from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Literal, Protocol

Dialect = Literal["postgres", "redshift"]


@dataclass(frozen=True)
class Endpoint:
    """Where a cluster takes SQL. It holds no secret, so it may be stored and shown."""

    host: str
    port: int
    database: str
    dialect: Dialect = "postgres"
    sslmode: str = "prefer"
    sslrootcert: str | None = None


@dataclass(frozen=True)
class Credentials:
    user: str
    password: str = field(repr=False)


@dataclass(frozen=True)
class ListedCluster:
    """A cluster that exists, wholly or in part."""

    name: str
    size: int
    # Set for an adopted cluster. For any other, `spin_up` says when and where it is usable.
    endpoint: Endpoint | None = None
    # Not made by AutoSLO: always in the fleet, never spun up or torn down.
    adopted: bool = False
    # The one cluster that takes writes. It is always adopted.
    writer: bool = False
    # Partly deleted, so it cannot rejoin the fleet: finish with `tear_down`.
    deleting: bool = False


class ProviderError(Exception):
    """Repeating the call will not help. The message names the cause and holds no secret."""


class TransientProviderError(ProviderError):
    """The same call may succeed later: throttling, a conflict, no capacity, a network fault."""


class Provider(Protocol):
    def clusters(self) -> list[ListedCluster]:
        """The adopted clusters, and whatever `spin_up` made that `tear_down` has not removed.

        A listed cluster that the fleet does not know is an orphan to tear down or, if the fleet
        was lost, one to take back by polling `spin_up`. The listing is whole, or the call raises.
        It never holds anything foreign. Absence does not mean death (ask `is_alive`): a provider
        whose spinup makes nothing has nothing to list.
        """

    def sizes(self, in_use: Collection[str]) -> list[int]:
        """The sizes that one more cluster could have, ascending, given the fleet's names."""

    def new_name(self, size: int, serial: int, in_use: Collection[str]) -> str:
        """The name for one more cluster: not in `in_use`, and the same for the same arguments.

        Record it before the first `spin_up`, so that a retry finds the earlier attempt. A provider
        of existing endpoints ignores `serial`, and gives a name again once it is out of use.
        Raises ProviderError if that size cannot be had.
        """

    def spin_up(self, name: str, size: int) -> Endpoint | None:
        """Takes the next step. Poll until it returns the endpoint: the cluster is then usable.

        The caller owns the deadline. When that passes, or on an error that is not transient, roll
        back with `tear_down`.
        """

    def tear_down(self, name: str) -> bool:
        """Takes the next step, from any state. Poll until True: nothing is then left.

        Drain the cluster first. Raises ProviderError for an adopted cluster.
        """

    def is_alive(self, name: str, endpoint: Endpoint) -> bool:
        """Whether the cluster answers, within a few seconds. Sends no SQL, which would be billed.

        Raises TransientProviderError if it cannot tell.
        """

    def credentials(self, name: str) -> Credentials:
        """A login that is valid now. Ask for each new connection, from any process."""

"""What the autoscaler decided and what operators asked for: two bounded logs."""

from dataclasses import dataclass
from enum import StrEnum

from autoslo_store import documents
from autoslo_store.connection import Store

MAX_ENTRIES = 1000


class Action(StrEnum):
    ADOPT = "adopt"
    SPIN_UP = "spin_up"
    READY = "ready"
    DRAIN = "drain"
    TEAR_DOWN = "tear_down"
    REMOVED = "removed"
    HOLD = "hold"  # A spinup was considered, and not made.
    SKIP = "skip"  # A spinup that was owed is given up.
    FAILED = "failed"
    UNREACHABLE = "unreachable"
    RECOVERED = "recovered"
    REBUILD = "rebuild"
    PLAN = "plan"


@dataclass(frozen=True)
class Decision:
    at_s: float
    action: Action
    reason: str
    cluster: str = ""
    size: int = 0
    dry_run: bool = False


@dataclass(frozen=True)
class AuditEntry:
    at_s: float
    caller: str
    command: str


def read_decisions(store: Store, count: int = MAX_ENTRIES) -> list[Decision]:
    """The latest, oldest first."""
    texts = store.redis.lrange(store.key("decisions"), -count, -1) if count else []
    return [documents.load(Decision, text) for text in texts]


def read_audit(store: Store, count: int = MAX_ENTRIES) -> list[AuditEntry]:
    """The latest, oldest first."""
    texts = store.redis.lrange(store.key("audit"), -count, -1) if count else []
    return [documents.load(AuditEntry, text) for text in texts]


def record_audit(store: Store, caller: str, command: str) -> None:
    """For a command that does not change the fleet. One that does is recorded with its change."""
    entry = documents.dump(AuditEntry, AuditEntry(store.now_s(), caller, command))
    key = store.key("audit")
    store.redis.pipeline().rpush(key, entry).ltrim(key, -MAX_ENTRIES, -1).execute()

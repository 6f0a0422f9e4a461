"""The Workload Reservoir (paper, section 7.1)."""

from autoslo_runtime.settings import Settings
from autoslo_store.connection import Store


def feed(store: Store, settings: Settings) -> None:
    """Adds the queries that have ended since the last call."""

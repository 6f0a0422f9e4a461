"""Clusters that a command made for itself. The autoscaler sweeps them up only once it has gone."""

from autoslo_store.connection import Store
from autoslo_store.lease import Lease, is_taken

LOAN_S = 120.0


def loan(store: Store, cluster: str) -> Lease:
    """Hold it from before the cluster's first step, and renew it well within `LOAN_S`."""
    return Lease(store, f"loan:{cluster}", LOAN_S)


def is_on_loan(store: Store, cluster: str) -> bool:
    return is_taken(store, f"loan:{cluster}")

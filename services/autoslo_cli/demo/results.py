"""What happened in one run of the demo, and what it cost."""

from dataclasses import dataclass

from autoslo_core.billing import billing_windows
from autoslo_core.knobs import Billing
from autoslo_store.journal import Decision


@dataclass(frozen=True)
class Ran:
    template: int
    cluster: str
    start_s: float
    latency_s: float
    slo_s: float

    @property
    def end_s(self) -> float:
        return self.start_s + self.latency_s

    @property
    def missed(self) -> bool:
        return self.latency_s > self.slo_s


@dataclass(frozen=True)
class Run:
    """Times count from the start of the script."""

    name: str
    sizes: dict[str, int]  # Of every cluster that the run had, by name.
    queries: list[Ran]
    decisions: list[Decision]
    billing: Billing

    @property
    def misses(self) -> int:
        return sum(query.missed for query in self.queries)

    @property
    def violation_rate(self) -> float:
        return self.misses / len(self.queries)

    @property
    def cost(self) -> float:
        return sum(
            self.billing.cost(size, end_s - start_s)
            for cluster, size in self.sizes.items()
            for start_s, end_s in self.billed(cluster)
        )

    def on(self, cluster: str) -> list[Ran]:
        return [query for query in self.queries if query.cluster == cluster]

    def billed(self, cluster: str) -> list[tuple[float, float]]:
        runs = [(query.start_s, query.end_s) for query in self.on(cluster)]
        return billing_windows(runs, self.billing.minimum_s)

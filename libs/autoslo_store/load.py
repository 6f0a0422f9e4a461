"""What runs on one cluster, and its billing timer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from autoslo_core.billing import billed_seconds
from autoslo_core.compiler import Floats, Records
from autoslo_core.fleet import MAX_TRACKED, RUNNING, Cluster
from autoslo_store.events import Completion, Outcome, PlacedQuery
from autoslo_store.fleet import ClusterRecord

# The stored form of a prediction. It is spelled out so that the core's records are free to change.
FORECAST = np.dtype(
    [
        ("id", "<i8"),
        ("isolated_s", "<f8"),
        ("predicted_s", "<f8"),
        ("forecast_location", "<f8"),
        ("forecast_scale", "<f8"),
        ("hazard_location", "<f8"),
        ("hazard_scale", "<f8"),
    ]
)
_FORECAST_FIELDS = list(FORECAST.names or ())

# For a query whose forecast was lost: this puts its p90 at three times its median.
_UNKNOWN_SCALE = 0.5


@dataclass(frozen=True)
class Forecasts:
    """The predictions for a cluster's tracked queries, as of its latest arrival."""

    model: str = ""  # The version that made the states. Empty when there are none.
    rows: bytes = b""  # FORECAST records
    states: bytes = b""  # Little-endian float32, a row for each record

    @staticmethod
    def of(model: str, running: Records, states: Floats) -> "Forecasts":
        rows = running[_FORECAST_FIELDS].astype(FORECAST).tobytes()
        return Forecasts(model, rows, np.asarray(states, "<f4").tobytes() if model else b"")


@dataclass(frozen=True)
class Load:
    queries: Mapping[int, PlacedQuery] = field(default_factory=dict)
    last_routed_s: float = -math.inf
    last_completed_s: float = -math.inf
    timer_start_s: float = -math.inf
    closed_billed_s: float = 0.0  # The sum of the billing windows before the latest.
    suspect_until_s: float = -math.inf  # A router could not connect to it.
    forecasts: Forecasts = Forecasts()

    @cached_property
    def ordered(self) -> list[PlacedQuery]:
        return sorted(self.queries.values(), key=lambda query: (query.arrival_s, query.id))

    @cached_property
    def _stored(self) -> dict[int, tuple[int, list[float]]]:
        rows = np.frombuffer(self.forecasts.rows, FORECAST).tolist()
        return {query_id: (i, values) for i, (query_id, *values) in enumerate(rows)}

    @cached_property
    def running(self) -> Records:
        rows = []
        for query in self.ordered:
            if query.id in self._stored:
                forecast = self._stored[query.id][1]
            else:
                head = (math.log(max(query.predicted_s, 1e-6)), _UNKNOWN_SCALE)
                forecast = [query.isolated_s, query.predicted_s, *head, *head]
            rows.append((query.id, query.arrival_s, query.slo_s, *forecast, 0.0, 0.0))
        return np.array(rows, RUNNING)

    @cached_property
    def _states(self) -> Floats | None:
        tracked = self.ordered[-MAX_TRACKED:]
        if not self.forecasts.states or any(query.id not in self._stored for query in tracked):
            return None
        states = np.frombuffer(self.forecasts.states, "<f4").reshape(len(self._stored), -1)
        return states[[self._stored[query.id][0] for query in tracked]]

    def states(self, model: str) -> Floats | None:
        """A row for each tracked query. None unless this very model made every one of them."""
        return self._states if model == self.forecasts.model else None

    def as_cluster(self, record: ClusterRecord, states: Floats | None = None) -> Cluster:
        return Cluster(
            record.serial,
            record.size,
            record.since_s,
            writer=record.writer,
            pinned=record.pinned or record.adopted,
            last_routed_s=self.last_routed_s,
            last_completed_s=self.last_completed_s,
            timer_start_s=self.timer_start_s,
            running=self.running,
            states=states,
        )

    def _open_window_s(self, now_s: float, minimum_s: float) -> float:
        if self.timer_start_s == -math.inf:
            return 0.0
        busy_until_s = now_s if self.queries else self.last_completed_s
        return billed_seconds([(self.timer_start_s, busy_until_s)], minimum_s)

    def billed_s(self, now_s: float, minimum_s: float) -> float:
        """All the time billed so far, with the whole of a minimum that has begun."""
        return self.closed_billed_s + self._open_window_s(now_s, minimum_s)

    def is_billing(self, now_s: float, minimum_s: float) -> bool:
        until_s = self.timer_start_s + self._open_window_s(now_s, minimum_s)
        return bool(self.queries) or now_s < until_s

    def with_arrival(self, arrival: "Arrival") -> "Load":
        query = arrival.query
        return replace(
            self,
            queries={**self.queries, query.id: query},
            last_routed_s=max(self.last_routed_s, query.arrival_s),
            timer_start_s=arrival.timer_start_s,
            closed_billed_s=self.closed_billed_s + arrival.closed_s,
            forecasts=arrival.forecasts if arrival.forecasts.rows else self.forecasts,
        )

    def with_completion(self, done: Completion) -> "Load":
        return replace(
            self,
            queries={key: query for key, query in self.queries.items() if key != done.query.id},
            last_completed_s=max(self.last_completed_s, done.end_s),
            suspect_until_s=-math.inf if done.outcome is Outcome.SUCCESS else self.suspect_until_s,
        )


@dataclass(frozen=True)
class Arrival:
    """A routing decision, and what it does to the chosen cluster."""

    query: PlacedQuery
    timer_before_s: float  # The start of the billing window before the query came, and after.
    timer_start_s: float
    closed_s: float = 0.0  # The length of the window that the query's own window followed.
    forecasts: Forecasts = Forecasts()
    # The picture that the decision was made on.
    as_of: int = 0
    was_busy: bool = False

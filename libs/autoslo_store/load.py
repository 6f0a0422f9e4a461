"""What runs on one cluster, and its billing timer."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from autoslo_core.billing import billed_seconds
from autoslo_core.compiler import Floats, Records
from autoslo_core.fleet import MAX_TRACKED, RUNNING, Cluster
from autoslo_model.states import STATE_WIDTH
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
# Views of the core's records, which are slow to make anew for each use.
_AS_FORECAST = RUNNING[list(FORECAST.names or ())]
_AS_ROW = RUNNING[["arrival_s", "slo_s", *(FORECAST.names or ())]]

# Older queries are tracked again as newer ones end, and rebuilding a state is slow.
MAX_FORECASTS = 2 * MAX_TRACKED

# For a query whose forecast is not kept: this puts its p90 at three times its median.
_UNKNOWN_SCALE = 0.5


@dataclass(frozen=True)
class Forecasts:
    """The predictions for a cluster's newest queries, as of its latest arrival."""

    rows: bytes = b""  # FORECAST records
    # Little-endian float32, a row for each record. A row names the model version that wrote it,
    # and any other version rebuilds it before use.
    states: bytes = b""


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
    def _stored(self) -> dict[int, tuple[int, tuple[float, ...]]]:
        rows = np.frombuffer(self.forecasts.rows, FORECAST).tolist()
        return {row[0]: (i, row) for i, row in enumerate(rows)}

    @cached_property
    def running(self) -> Records:
        rows = []
        for query in self.ordered:
            if query.id in self._stored:
                forecast = self._stored[query.id][1]
            else:
                head = (math.log(max(query.predicted_s, 1e-6)), _UNKNOWN_SCALE)
                forecast = (query.id, query.isolated_s, query.predicted_s, *head, *head)
            rows.append((query.arrival_s, query.slo_s, *forecast))
        running = np.zeros(len(rows), RUNNING)
        running.view(_AS_ROW)[:] = rows
        return running

    @cached_property
    def states(self) -> Floats:
        """A row for each of the newest running queries: zeros where none is kept."""
        newest = self.ordered[-MAX_FORECASTS:]
        stored = np.frombuffer(self.forecasts.states, "<f4")
        if len(stored) != len(self._stored) * STATE_WIDTH:  # Written by another release.
            return np.zeros((len(newest), STATE_WIDTH), np.float32)
        rows = [self._stored.get(query.id, (-1,))[0] for query in newest]
        if -1 in rows:
            stored = np.concatenate((stored, np.zeros(STATE_WIDTH, np.float32)))
        return stored.reshape(-1, STATE_WIDTH).take(rows, axis=0)

    def lay_out(self) -> tuple[Records, Floats]:
        """The arrays that a decision reads. They are worked out once."""
        return self.running, self.states

    def forecasts_after(self, tracked: Records, states: Floats) -> Forecasts:
        """What to store, given the tracked queries and their states once one more has joined."""
        if len(self.queries) > MAX_TRACKED:
            older = slice(1 - MAX_FORECASTS, -MAX_TRACKED)
            tracked = np.concatenate((self.running[older], tracked))
            states = np.concatenate((self.states[older], states))
        rows = tracked.view(_AS_FORECAST).astype(FORECAST)
        return Forecasts(rows.tobytes(), np.asarray(states, "<f4").tobytes())

    def as_cluster(self, record: ClusterRecord, ready_at_s: float) -> Cluster:
        return Cluster(
            record.serial,
            record.size,
            ready_at_s,
            writer=record.writer,
            pinned=record.pinned or record.adopted or record.standing,
            last_routed_s=self.last_routed_s,
            last_completed_s=self.last_completed_s,
            timer_start_s=self.timer_start_s,
            running=self.running,
            states=self.states,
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
    as_of: int = 0  # The revision that the decision was made on.

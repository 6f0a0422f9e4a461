"""The observation windows (paper, section 6.1), fed from the event stream."""

from collections import deque
from collections.abc import Iterable

from autoslo_core.compiler import Records, records
from autoslo_core.fleet import COMPLETION
from autoslo_store.events import Completion, Event, Outcome, PlacedQuery

MAX_WINDOW = 10_000


class Windows:
    def __init__(self) -> None:
        # By id, since a query that Redis forgot arrives again when its router restores it.
        self._arrivals: dict[int, PlacedQuery] = {}
        self._completions: deque[Completion] = deque(maxlen=MAX_WINDOW)

    def add(self, events: Iterable[Event]) -> None:
        for event in events:
            if event.completion is None:
                self._arrivals[event.query.id] = event.query
            elif event.completion.outcome is Outcome.WITHDRAWN:
                self._arrivals.pop(event.query.id, None)
            elif event.completion.is_judged:
                self._completions.append(event.completion)

    def trim(self, now_s: float, window_s: float) -> None:
        """Drops what is older than the window, or lies in the future since a clock was set back."""
        start_s, end_s = now_s - window_s, now_s + 1.0
        arrivals = [q for q in self._arrivals.values() if start_s <= q.arrival_s <= end_s]
        self._arrivals = {query.id: query for query in arrivals[-MAX_WINDOW:]}
        kept = (done for done in self._completions if start_s <= done.end_s <= end_s)
        self._completions = deque(kept, MAX_WINDOW)

    def arrivals(self) -> list[PlacedQuery]:
        return sorted(self._arrivals.values(), key=lambda query: query.arrival_s)

    def completions(self) -> Records:
        window = self._completions
        return records(
            COMPLETION,
            len(window),
            arrival_s=[done.end_s - done.latency_s for done in window],
            end_s=[done.end_s for done in window],
            slo_s=[done.slo_s for done in window],
            failed=[done.outcome is not Outcome.SUCCESS for done in window],
        )

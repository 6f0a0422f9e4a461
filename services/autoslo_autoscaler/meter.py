"""Today's spend and attainment, and the error budget."""

from collections.abc import Sequence
from datetime import datetime
from zoneinfo import ZoneInfo

from autoslo_autoscaler.draft import Draft
from autoslo_core.budget import debt_after, debt_next_day
from autoslo_store.events import Event, Outcome, position
from autoslo_store.fleet import Day
from autoslo_store.placements import FleetCopy


def date_at(time_s: float, time_zone: str) -> str:
    return datetime.fromtimestamp(time_s, ZoneInfo(time_zone)).date().isoformat()


def meter(draft: Draft, copy: FleetCopy, events: Sequence[Event]) -> None:
    """Adds what is new since the ledger's marks, so a new leader counts nothing twice."""
    ledger, billing = draft.state.ledger, draft.rules.billing
    date = date_at(draft.now_s, draft.settings.scaling.time_zone)
    day, debt = ledger.day, ledger.debt
    if day.date != date:
        day, debt = Day(date), debt_next_day(debt)

    spend, metered_s = day.spend, {}
    for cluster in draft.state.clusters:
        before_s = ledger.metered_s.get(str(cluster.serial), 0.0)
        billed_s = max(before_s, copy.load(cluster.name).billed_s(draft.now_s, billing.minimum_s))
        spend += billing.cost(cluster.size, billed_s - before_s)
        metered_s[str(cluster.serial)] = billed_s

    mark = position(ledger.tallied_event)
    fresh = [event for event in events if position(event.cursor) > mark]
    judged = [e.completion for e in fresh if e.completion and e.completion.is_judged]
    missed = sum(not done.slo_met for done in judged)
    for done in judged:
        # No price could have saved a query that ended early in an error.
        if done.outcome is Outcome.SUCCESS or done.latency_s > done.slo_s:
            debt = debt_after(debt, not done.slo_met, draft.rules.target)
    draft.note(
        debt=debt,
        day=Day(date, spend, day.queries + len(judged), day.missed + missed),
        metered_s=metered_s,
        tallied_event=fresh[-1].cursor if fresh else ledger.tallied_event,
    )

"""One step of the autoscaler: the stored state and what was observed go in, a draft comes out."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from autoslo_autoscaler import life_cycle, schedule, upkeep
from autoslo_autoscaler.draft import Draft
from autoslo_autoscaler.life_cycle import Failure, Listing, Report
from autoslo_autoscaler.meter import meter
from autoslo_core.fleet import Fleet, build_fleet
from autoslo_core.knobs import Rules
from autoslo_core.triggers import clusters_to_tear_down
from autoslo_store.events import START, Event
from autoslo_store.fleet import Carried, ClusterRecord, FleetState, State
from autoslo_store.journal import Action
from autoslo_store.placements import FleetCopy
from autoslo_store.plans import PublishedPlan


@dataclass(frozen=True)
class Advice:
    """The size selector's answer to the spinup trigger."""

    size: int | None
    reason: str
    serial: int  # Of the newest cluster that it knew of.
    more_sizes: tuple[int, ...] = ()  # Of clusters to start along with the first.


@dataclass(frozen=True)
class Observed:
    copy: FleetCopy
    reports: Sequence[Report] = ()
    listing: Listing | None = None
    events: Sequence[Event] = ()
    advice: Advice | None = None
    plan: PublishedPlan | None = None
    # False until routers have had time to report what they placed while Redis was away.
    is_settled: bool = True
    # The fleet as this process last saw it, in case Redis has lost it.
    last_seen: FleetState | None = None


def step(draft: Draft, observed: Observed) -> bool:
    """False if there is nothing to store: the fleet is not built, and cannot be yet."""
    if not _follow_listing(draft, observed):
        return False
    meter(draft, observed.copy, observed.events)
    for report in observed.reports:
        life_cycle.apply_report(draft, report)
    if observed.is_settled:
        life_cycle.finish_drains(draft, observed.copy)

    upkeep.enforce_caps(draft)
    schedule.note_plan(draft, observed.plan)
    plan = observed.plan if draft.rules.autoscale else None  # A fixed fleet stays fixed.
    if plan is not None:
        schedule.order_due_spinups(draft, plan)
    upkeep.fill_orders(draft)
    schedule.keep_standing(draft, plan)
    if not draft.rules.autoscale:
        upkeep.keep_fixed(draft)
    upkeep.keep_minimum(draft)

    if observed.advice is not None:
        _take_advice(draft, observed.advice)
    if observed.is_settled and draft.rules.autoscale:
        records, fleet = core_fleet(draft.state, observed.copy, draft.rules, draft.now_s)
        for teardown in clusters_to_tear_down(fleet, draft.rules, draft.now_s):
            draft.propose_drain(records[teardown.cluster], teardown.reason)
    return True


def _follow_listing(draft: Draft, observed: Observed) -> bool:
    listing, is_built = observed.listing, draft.state.version > 0
    if listing is None:
        return is_built
    if isinstance(listing.answer, Failure):
        draft.note(problem=listing.answer.message)
        return is_built
    draft.note(problem="")
    if is_built:
        life_cycle.apply_listing(draft, listing.answer, listing.known)
        return True
    if (before := observed.last_seen) is not None:
        # A loss of data must not lift a pause or a cap, or forget what today has cost.
        ledger = replace(before.ledger, metered_s={}, tallied_event=START)
        draft.state = Carried.of(draft.state).added_to(FleetState((), before.controls, ledger))
    life_cycle.build(draft, listing.answer, was_lost=before is not None)
    for cluster in draft.state.clusters:
        if before is not None and (earlier := before.cluster(cluster.name)) is not None:
            if cluster.is_live and not (cluster.adopted or earlier.is_live):
                # The call that deletes it may be on its way already.
                draft.drain(cluster, "it was on its way out before the loss")
            else:
                draft.put(replace(cluster, pinned=earlier.pinned))
    return True


def _take_advice(draft: Draft, advice: Advice) -> None:
    if advice.size is None:
        draft.record(Action.HOLD, advice.reason)
    elif advice.serial != draft.state.ledger.serial:
        draft.record(Action.HOLD, f"{advice.reason}, but another cluster was added meanwhile")
    elif draft.now_s < draft.state.ledger.retry_at_s:
        draft.record(Action.HOLD, f"{advice.reason}, but the last spinup has only just failed")
    else:
        for size in (advice.size, *advice.more_sizes):
            draft.propose_start(size, advice.reason)


def core_fleet(
    state: FleetState, copy: FleetCopy, rules: Rules, now_s: float, state_width: int = 0
) -> tuple[list[ClusterRecord], Fleet]:
    """The clusters that take queries or soon will, and the same as the core reads them."""
    records = [c for c in state.clusters if c.is_live and c.unreachable_since_s is None]
    clusters = []
    for record in records:
        ready_at_s = min(record.since_s, now_s)
        if record.state is State.STARTING:  # One that is late is still expected, and soon.
            delay_s = rules.spinup_delay_s
            ready_at_s = max(record.since_s + delay_s, now_s + max(delay_s / 10, 0.001))
        clusters.append(copy.load(record.name).as_cluster(record, ready_at_s))
    return records, build_fleet(clusters, rules.billing.minimum_s, state_width)

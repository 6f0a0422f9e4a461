"""Runs the spinup trigger at each step, and the size selector in the background when it fires."""

import logging
from collections.abc import Sequence
from concurrent.futures import Executor, Future
from dataclasses import replace

from autoslo_autoscaler.draft import Draft
from autoslo_autoscaler.step import Advice, core_fleet
from autoslo_autoscaler.windows import Windows
from autoslo_core.compiler import records
from autoslo_core.fleet import QUERY, Fleet
from autoslo_core.knobs import Rules
from autoslo_core.replay import MAX_WINDOW_QUERIES
from autoslo_core.size_selector import SizeChoice, find_best_spinup_size
from autoslo_core.triggers import (
    clusters_to_tear_down,
    hold_off,
    maybe_spinup,
    new_trigger,
    spinup_reason,
)
from autoslo_model.model import Model
from autoslo_model.states import STATE_WIDTH
from autoslo_model.template import LiveTemplate
from autoslo_store.connection import Store
from autoslo_store.events import PlacedQuery
from autoslo_store.fleet import ClusterRecord, FleetState, Mode, State
from autoslo_store.load import Arrival, Load
from autoslo_store.models import ModelFollower
from autoslo_store.placements import FleetCopy
from autoslo_store.templates import read_templates
from autoslo_store.training_log import NO_FEATURES

log = logging.getLogger(__name__)


class Adviser:
    def __init__(self, store: Store, executor: Executor) -> None:
        self._store = store
        self._executor = executor
        self._models = ModelFollower(store)
        self._trigger = new_trigger()
        self._selecting: Future[Advice] | None = None

    def collect(self) -> Advice | None:
        if self._selecting is None or not self._selecting.done():
            return None
        advice, self._selecting = self._selecting.result(), None
        return advice

    def watch(self, draft: Draft, copy: FleetCopy, windows: Windows) -> None:
        """Call this once the draft is stored, with any advice in it."""
        rules, now_s = draft.rules, draft.now_s
        if self._selecting is not None or draft.mode is Mode.PAUSED or not rules.autoscale:
            return
        _, fleet = core_fleet(draft.state, copy, rules, now_s, STATE_WIDTH)
        if maybe_spinup(self._trigger, fleet, windows.completions(), rules.packed, now_s):
            self._selecting = self._consult(draft, fleet, windows.arrivals())
        elif self._trigger.state[0]["in_flight"] and not _is_starting(draft.state):
            # No size helped, or the spinup was refused, only rehearsed, or has failed.
            hold_off(self._trigger, now_s + rules.spinup_delay_s)

    def _consult(self, draft: Draft, fleet: Fleet, window: list[PlacedQuery]) -> Future[Advice]:
        why, serial = spinup_reason(self._trigger), draft.state.ledger.serial
        offered = draft.sizes_on_offer()
        if sizes := tuple(size for size in offered if draft.cap_in_the_way(size) is None):
            rules = _within_caps(draft, fleet, sizes)
            return self._executor.submit(
                self._select, fleet, window, rules, draft.now_s, why, serial
            )
        cap = draft.cap_in_the_way(min(offered or draft.rules.limits.sizes))
        obstacle = cap or "the warehouse has none of scaling.sizes to spare"
        refusal: Future[Advice] = Future()
        refusal.set_result(Advice(None, f"{why}, but {obstacle}", serial))
        return refusal

    def _select(
        self,
        fleet: Fleet,
        window: list[PlacedQuery],
        rules: Rules,
        now_s: float,
        why: str,
        serial: int,
    ) -> Advice:
        window = window[-MAX_WINDOW_QUERIES - 1 :]  # One more, so that the core sees the cut.
        try:
            stored = read_templates(self._store, {query.fingerprint for query in window})
            choice = _choose(self._models.refresh(), stored, fleet, window, rules, now_s)
        except Exception as error:  # Redis is away, or a bug: the trigger will fire again.
            log.exception("The size selector failed")
            return Advice(
                None, f"{why}, but the size selector failed: {type(error).__name__}", serial
            )
        return Advice(choice.size, f"{why}; {choice.reason}", serial, choice.sizes[1:])


def _is_starting(state: FleetState) -> bool:
    return any(cluster.state is State.STARTING for cluster in state.clusters)


def _within_caps(draft: Draft, fleet: Fleet, sizes: tuple[int, ...]) -> Rules:
    """The caps in force, which an operator may have changed, less what the clusters that are not in
    `fleet` still take up."""
    rules, caps, clusters = draft.rules, draft.caps, draft.state.clusters
    outside = sum(cluster.size for cluster in clusters) - int(fleet.clusters["size"].sum())
    limits = replace(
        rules.limits,
        sizes=sizes,
        max_clusters=caps.max_clusters - len(clusters) + len(fleet.clusters),
        max_total_size=caps.max_total_size and caps.max_total_size - outside,
    )
    # The default price depends on the sizes, and the replay must route as the routers do.
    routing = replace(rules.routing, violation_price=rules.violation_price)
    return replace(rules, limits=limits, routing=routing)


def _choose(
    model: Model,
    stored: dict[str, LiveTemplate],
    fleet: Fleet,
    window: Sequence[PlacedQuery],
    rules: Rules,
    now_s: float,
) -> SizeChoice:
    rows = {key: row for row, key in enumerate(dict.fromkeys(q.fingerprint for q in window))}
    others = tuple(template.runs[-1] for template in stored.values() if template.runs)[-64:]
    known = (stored.get(key) or LiveTemplate(key, NO_FEATURES) for key in rows)
    templates = [one if one.runs else replace(one, others=others) for one in known]
    queries = records(
        QUERY,
        len(window),
        id=[query.id for query in window],
        arrival_s=[query.arrival_s for query in window],
        slo_s=[query.slo_s for query in window],
        template=[rows[query.fingerprint] for query in window],
        writer_only=[query.writer_only for query in window],
    )
    sizes = [*rules.limits.sizes, *fleet.clusters["size"].tolist()]
    simulated = model.simulation_model(templates, sizes)
    return find_best_spinup_size(model.simulation_fleet(fleet), queries, simulated, rules, now_s)


def warm_up(rules: Rules) -> None:
    """Compiles what the autoscaler will call, so that the first burst need not wait for that."""
    Load(timer_start_s=0.0).billed_s(1.0, rules.billing.minimum_s)
    if not rules.autoscale:
        return
    query = PlacedQuery(1, "", "warm-up", 8, 0.0, 1.0, 1.0, 1.0, False, 0)
    copy = FleetCopy()
    copy.add(Arrival(query, 0.0, 0.0))
    state = FleetState((ClusterRecord("warm-up", 1, 8, State.READY, 0.0),))
    _, fleet = core_fleet(state, copy, rules, 0.5, STATE_WIDTH)
    clusters_to_tear_down(fleet, rules, 0.5)
    maybe_spinup(new_trigger(), fleet, Windows().completions(), rules.packed, 0.5)
    _choose(Model.starter(), {}, fleet, [query], rules, 0.5)

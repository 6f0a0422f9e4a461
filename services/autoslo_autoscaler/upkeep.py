"""What the fleet is owed whatever the load: orders, its minimum, a fixed size, and its caps."""

from collections import Counter

from autoslo_autoscaler.draft import Draft
from autoslo_store.fleet import ClusterRecord, Mode
from autoslo_store.journal import Action


def fill_orders(draft: Draft) -> None:
    waiting = []
    for order in draft.state.ledger.orders:
        if draft.now_s > order.until_s:
            why = draft.cap_in_the_way(order.size) or "it could not be started in time"
            why = "scaling is paused" if draft.mode is Mode.PAUSED else why
            draft.record(Action.SKIP, f"{order.reason}: {why}", size=order.size)
        elif not draft.propose_start(order.size, order.reason, order.pinned):
            waiting.append(order)
    draft.note(orders=tuple(waiting))


def keep_minimum(draft: Draft) -> None:
    minimum = draft.rules.limits.min_clusters
    for _ in range(minimum - len(draft.live)):
        size = min(draft.sizes_on_offer() or draft.rules.limits.sizes)
        if not draft.propose_start(size, f"the fleet is below its minimum of {minimum}"):
            break


def keep_fixed(draft: Draft) -> None:
    """With scaling off, the fleet is the adopted clusters, `scaling.initial` and any pinned."""
    wanted = Counter(draft.settings.scaling.initial)
    surplus = []
    for cluster in draft.live:
        if not cluster.adopted and wanted[cluster.size] > 0:
            wanted[cluster.size] -= 1
        elif not (cluster.adopted or cluster.pinned):
            surplus.append(cluster)
    for size in wanted.elements():
        draft.propose_start(size, "the fixed fleet")
    spare = max(0, len(draft.live) - draft.rules.limits.min_clusters)
    for cluster in surplus[::-1][:spare]:
        draft.propose_drain(cluster, "not part of the fixed fleet")


def enforce_caps(draft: Draft) -> None:
    """Caps are hard: the newest clusters go first, and pinned ones last, but they do go."""
    staying = draft.live
    removable = [cluster for cluster in staying if not cluster.adopted]
    for cluster in sorted(removable, key=lambda cluster: (cluster.pinned, -cluster.serial)):
        if len(staying) == 1 or (reason := _cap_passed(draft, staying)) is None:
            break
        staying.remove(cluster)
        draft.propose_drain(cluster, reason)


def _cap_passed(draft: Draft, clusters: list[ClusterRecord]) -> str | None:
    caps = draft.caps
    if len(clusters) > caps.max_clusters:
        return f"the fleet is over its cap of {caps.max_clusters} clusters"
    if caps.max_total_size and sum(cluster.size for cluster in clusters) > caps.max_total_size:
        return f"the fleet is over the cap of {caps.max_total_size} on total size"
    if draft.is_overspent and len(clusters) > draft.rules.limits.min_clusters:
        return f"today's spend has reached its cap of ${caps.max_daily_spend:g}"
    return None

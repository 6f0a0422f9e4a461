"""The part of Iconq+'s interaction vector that depends on both queries (paper, section 4.2).

The rest of the vector describes each query alone, so the model works it out once per template and
size. Training, serving and simulation all take their pair features from here.
"""

import math

from autoslo_core.compiler import Floats, compiled, inner
from autoslo_core.fleet import Fleet

PAIR_FEATURES = (
    "neighbour_is_later",
    "neighbour_is_self",
    "relative_work",
    "gap_over_own_work",
    "gap_over_neighbour_work",
    "gap",
    "contention",
    "running_count",
    "running_work",
    # What arrived before both queries and is still running: where there is a queue, the wait.
    "queries_ahead",
    "work_ahead",
)

EARLIER, SELF, LATER = -1, 0, 1


@inner
def _describe_pair(
    row: Floats,
    order: int,
    own_s: float,
    neighbour_s: float,
    gap_s: float,
    size: int,
    running: tuple[int, float],
    ahead: tuple[int, float],
) -> None:
    """`running` and `ahead` are each a count of queries and the sum of their isolated estimates."""
    row[0] = order == LATER
    row[1] = order == SELF
    row[2] = math.log(neighbour_s / own_s)
    row[3] = math.log(1 + gap_s / own_s)
    row[4] = math.log(1 + gap_s / neighbour_s)
    row[5] = math.log(1 + gap_s)
    row[6] = math.log(1 + (own_s + neighbour_s) / size)
    row[7] = math.log(1 + running[0])
    row[8] = math.log(1 + running[1] / own_s)
    row[9] = math.log(1 + ahead[0])
    row[10] = math.log(1 + ahead[1] / own_s)


@compiled
def describe_arrival(
    fleet: Fleet, c: int, isolated_s: float, now_s: float, before: Floats, after: Floats
) -> None:
    """The pair features for a query that arrives now at cluster c, which tracks n queries.

    `before[:n]` has each of them as the new query's neighbour, and `before[n]` the query itself.
    `after[:n]` has the new query as the neighbour of each.
    """
    cluster = fleet.clusters[c]
    size, work_s = cluster.size, cluster.backlog_work_s
    for slot in range(cluster.tracked):
        work_s += fleet.running[c, slot].isolated_s
    load = (cluster.tracked + cluster.backlog, work_s)
    ahead = (cluster.backlog, cluster.backlog_work_s)
    for slot in range(cluster.tracked):
        running = fleet.running[c, slot]
        # Two routers' clocks may disagree by a little.
        gap_s, other_s = max(0.0, now_s - running.arrival_s), running.isolated_s
        _describe_pair(before[slot], EARLIER, isolated_s, other_s, gap_s, size, load, ahead)
        _describe_pair(after[slot], LATER, other_s, isolated_s, gap_s, size, load, ahead)
        ahead = (ahead[0] + 1, ahead[1] + other_s)
    _describe_pair(before[cluster.tracked], SELF, isolated_s, isolated_s, 0.0, size, load, load)

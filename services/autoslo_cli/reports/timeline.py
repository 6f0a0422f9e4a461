"""Lays a demo run out as a timeline: a lane for each cluster, a bar for each query."""

from dataclasses import dataclass

from autoslo_cli.demo.results import Ran, Run
from autoslo_store.journal import Action

_TOP = 26.0
_MIN_LANE, _MAX_LANE, _LANE_GAP, _MAX_ROW = 44.0, 130.0, 8.0, 7.0


@dataclass(frozen=True)
class Bar:
    query: Ran
    y: float


@dataclass(frozen=True)
class Lane:
    cluster: str
    size: int
    y: float
    height: float
    bar_height: float
    life: tuple[float, float]  # From ready to removed.
    billed: list[tuple[float, float]]
    bars: list[Bar]


def lay_out(run: Run, end_s: float) -> list[Lane]:
    lanes, y = [], _TOP
    for cluster, size in run.sizes.items():
        queries = sorted(run.on(cluster), key=lambda query: query.start_s)
        rows = _stack_up(queries)
        row_count = max(rows, default=0) + 1
        row_height = min(_MAX_ROW, (_MAX_LANE - 8) / row_count)
        height = max(_MIN_LANE, row_count * row_height + 8)
        bars = [
            Bar(query, round(y + height - 4 - (row + 1) * row_height, 1))
            for query, row in zip(queries, rows, strict=True)
        ]
        when = {d.action: d.at_s for d in run.decisions if d.cluster == cluster}
        life = (when.get(Action.READY, 0.0), when.get(Action.REMOVED, end_s))
        bar_height = round(row_height * 0.8, 1)
        lanes.append(Lane(cluster, size, y, height, bar_height, life, run.billed(cluster), bars))
        y += height + _LANE_GAP
    return lanes


def _stack_up(queries: list[Ran]) -> list[int]:
    """Gives each query the lowest row that is free, so a lane's height shows its concurrency."""
    free_at_s: list[float] = []
    rows = []
    for query in queries:
        free = (row for row, at_s in enumerate(free_at_s) if at_s <= query.start_s)
        rows.append(next(free, len(free_at_s)))
        free_at_s[rows[-1] : rows[-1] + 1] = [query.end_s]
    return rows

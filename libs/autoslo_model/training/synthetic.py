"""Made-up warehouses, for the starter model to learn how queries slow each other down."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from autoslo_core.compiler import Doubles


@dataclass(frozen=True)
class Warehouse:
    """Running queries all advance at one rate, and those beyond `slots` wait their turn."""

    free: float  # How much demand it bears with no slowdown.
    exponent: float  # Beyond that, the slowdown is demand ** exponent,
    capacity: float  # until throughput reaches this many times that of a lone query.
    slots: float

    def rate(self, demand: float) -> float:
        slowdown = max(1.0, demand / self.free) ** self.exponent
        return 1 / max(slowdown, demand / self.capacity)

    @property
    def throughput(self) -> float:
        demand = min(self.slots, 16)
        return demand * self.rate(demand)


def draw_warehouse(random: np.random.Generator, shares_a_cpu: bool) -> Warehouse:
    if shares_a_cpu:
        free = 1.0 if random.random() < 0.8 else random.uniform(1, 2)
        slots = random.choice([math.inf, math.inf, 64, 32])
        return Warehouse(free, random.uniform(0.97, 1.05), math.inf, slots)
    free = 1.0 if random.random() < 0.6 else random.uniform(1, 4)
    slots = random.choice([math.inf, math.inf, 4, 8, 8, 16])
    return Warehouse(free, random.uniform(0.2, 1), free * random.uniform(1.2, 5), slots)


def draw_arrivals_s(random: np.random.Generator, count: int, gap_s: float, peak: float) -> Doubles:
    """Phases of Poisson arrivals, with bursts. A mean gap of `gap_s` would just keep it busy."""
    gaps_s: list[float] = []
    burstiness = random.choice([0, 0, 0.01, 0.04])
    largest_burst = random.choice([8, 16, 64])
    while len(gaps_s) < count:
        load = math.exp(random.uniform(math.log(peak / 12), math.log(peak)))
        phase = random.exponential(gap_s / load, random.integers(count // 16, count // 3))
        for start in np.flatnonzero(random.random(len(phase)) < burstiness):
            burst = phase[start + 1 : start + random.integers(3, largest_burst)]
            phase[start] += burst.sum()
            burst *= random.choice([0.001, 0.03])
        gaps_s += phase.tolist()
    return np.cumsum(gaps_s[:count])


def execute(
    warehouse: Warehouse, arrivals_s: Doubles, work_s: Doubles, demand: Doubles, clients: float
) -> tuple[Doubles, Doubles]:
    """When each query starts and ends. While all the clients are busy, none is sent."""
    start_s, end_s = np.zeros((2, len(work_s)))
    waiting: deque[int] = deque()
    # One rate serves all, so a query ends when the work done per query reaches its mark.
    marks: dict[int, float] = {}
    now_s = done_s = load = 0.0
    sent = 0
    while sent < len(work_s) or marks:
        rate = warehouse.rate(max(load, 1.0))
        first = min(marks, key=marks.__getitem__, default=None)
        finish_s = math.inf if first is None else now_s + max(marks[first] - done_s, 0) / rate
        may_send = sent < len(work_s) and len(marks) + len(waiting) < clients
        send_s = max(now_s, arrivals_s[sent]) if may_send else math.inf
        done_s += (min(finish_s, send_s) - now_s) * rate
        now_s = min(finish_s, send_s)
        if first is not None and finish_s <= send_s:
            del marks[first]
            end_s[first], load = now_s, load - demand[first]
        else:
            start_s[sent] = now_s
            waiting.append(sent)
            sent += 1
        while waiting and len(marks) < warehouse.slots:
            query = waiting.popleft()
            marks[query], load = done_s + work_s[query], load + demand[query]
    return start_s, end_s

"""What the demo sends, and when."""

import random
import statistics
from collections.abc import Mapping
from dataclasses import dataclass

# TPC-DS queries that take 15 to 70 ms of CPU at scale 0.1, so that 2 cores can host a fleet.
TEMPLATES = (3, 8, 12, 15, 20, 21, 40, 44, 45, 62, 84, 86)
TPCDS_SCALE = 0.1
KAPPA = 4
SMALL_SIZE, LARGE_SIZE = 8, 32
BASELINE_RUNS = 3

# On a quick machine, the router's own work would otherwise become what the demo measures.
_MAX_QUERIES_PER_S = 25.0


@dataclass(frozen=True)
class Phase:
    name: str
    start_s: float
    end_s: float
    load: float  # In small clusters kept busy, so the script suits a machine of any speed.


PHASES = (Phase("calm", 0, 5, 0.25), Phase("burst", 5, 25, 2.4), Phase("lull", 25, 34, 0.12))


@dataclass(frozen=True)
class Arrival:
    at_s: float
    template: int
    slo_s: float


def draw_arrivals(baselines_s: Mapping[int, float], seed: int = 0) -> list[Arrival]:
    """Each phase has its expected number of queries, at random times."""
    draw, arrivals = random.Random(seed), []
    mean_s = statistics.fmean(baselines_s.values())
    for phase in PHASES:
        rate = min(phase.load / mean_s, _MAX_QUERIES_PER_S)
        for _ in range(max(1, round(rate * (phase.end_s - phase.start_s)))):
            template = draw.choice(list(baselines_s))
            at_s = draw.uniform(phase.start_s, phase.end_s)
            arrivals.append(Arrival(at_s, template, KAPPA * baselines_s[template]))
    return sorted(arrivals, key=lambda arrival: arrival.at_s)

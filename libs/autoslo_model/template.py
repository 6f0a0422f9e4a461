"""A template as production knows it: its features, and its latest runs."""

import json
import math
from dataclasses import dataclass
from typing import NamedTuple

from autoslo_core.errors import InputError
from autoslo_sql.features import QueryFeatures

FORMAT_VERSION = 1

RUNS_PER_KIND = 8
MAX_RUNS = 64

# Logs round to the millisecond, and a latency of zero has no logarithm.
MIN_LATENCY_S = 0.001


class Run(NamedTuple):
    """One successful execution."""

    size: int
    latency_s: float
    neighbours: float  # How many other queries ran on its cluster meanwhile, on average.

    @property
    def is_valid(self) -> bool:
        return self.size > 0 and 0 <= self.latency_s < math.inf and 0 <= self.neighbours < math.inf


Runs = tuple[Run, ...]


@dataclass(frozen=True, slots=True)
class LiveTemplate:
    fingerprint: str
    features: QueryFeatures
    runs: Runs = ()
    others: Runs = ()
    """Recent runs of any template. Before its own first run, the starter model has no other clue
    to whether this workload takes milliseconds or minutes."""


def add_run(runs: Runs, run: Run) -> Runs:
    """Keeps the latest few isolated runs on each size, and apart from them the latest shared ones.

    A busy system has hardly any isolated runs, so shared ones must count. They say less, so they
    never push an isolated one out.
    """
    kind = (run.size, run.neighbours == 0)
    alike = [i for i, old in enumerate(runs) if (old.size, old.neighbours == 0) == kind]
    if len(alike) >= RUNS_PER_KIND:
        runs = runs[: alike[0]] + runs[alike[0] + 1 :]
    return (*runs, run)[-MAX_RUNS:]


def runs_to_json(runs: Runs) -> str:
    rows = [(int(size), round(latency_s, 6), round(n, 2)) for size, latency_s, n in runs]
    return json.dumps({"version": FORMAT_VERSION, "runs": rows}, separators=(",", ":"))


def runs_from_json(text: str | bytes) -> Runs:
    try:
        fields = json.loads(text)
        version = fields["version"]
        if version <= FORMAT_VERSION:
            runs = (Run(int(size), float(s), float(n)) for size, s, n in fields["runs"])
            return tuple(run for run in runs if run.is_valid)[-MAX_RUNS:]
    except (ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError("A template's stored runs are damaged.") from None
    raise InputError(
        f"A template's runs have format {version}, and this release reads up to "
        f"{FORMAT_VERSION}: upgrade AutoSLO."
    )

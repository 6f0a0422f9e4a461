"""Algorithm 5, FindGoodSpinupTime: when do many forecasts run into trouble at once?

The paper scans one merged timeline. Here each log is first reduced to the moments at which it
turns delinquent or recovers, and only those are merged.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import numpy.typing as npt

from autoslo_core.compiler import Doubles, Integers


class Log(NamedTuple):
    """One simulation's queries."""

    arrival_s: Doubles
    end_s: Doubles
    missed: npt.NDArray[np.bool_]


def find_good_spinup_times(
    logs: Sequence[Log], target: float, min_delinquent: int, lead_s: float, spacing_s: float
) -> list[float]:
    """Γ, in rising order. A time before the start of the day becomes 0."""
    turns = [_turns(log, target) for log in logs if len(log.arrival_s)]
    if not turns:
        return []
    time_s, change = (np.concatenate(column) for column in zip(*turns, strict=True))
    order = np.argsort(time_s)
    time_s, delinquent = time_s[order], np.cumsum(change[order])  # n_D
    settled = _last_of_equals(time_s)  # Line 14
    congested = delinquent[settled] >= min_delinquent
    epochs_s = time_s[settled][congested & np.diff(congested, prepend=False)]  # Lines 15 to 19

    candidates_s = np.maximum(epochs_s - lead_s, 0.0)
    times_s: list[float] = []
    for candidate_s in candidates_s.tolist():  # Lines 20 to 23
        if not times_s or candidate_s - times_s[-1] >= spacing_s:
            times_s.append(candidate_s)
    return times_s


def _turns(log: Log, target: float) -> tuple[Doubles, Integers]:
    """Lines 5 to 13 for one log: the times at which D_i changes, each with +1 or −1."""
    # Four runs, each sorted by itself, which a stable sort then has only to merge.
    met = ~log.missed
    runs = [np.sort(times[rows]) for rows in (log.missed, met) for times in log[:2]]
    time_s, lengths = np.concatenate(runs), [len(run) for run in runs]
    order = np.argsort(time_s, kind="stable")
    time_s = time_s[order]
    violating = np.cumsum(np.repeat([1, -1, 0, 0], lengths)[order])  # V_i
    running = np.cumsum(np.repeat([1, -1, 1, -1], lengths)[order])  # N_i
    # With nothing running, a log is not delinquent. `>`, or a target of 0 could never be met.
    settled = _last_of_equals(time_s)
    delinquent = (violating / np.maximum(running, 1) > target)[settled]
    turned = np.flatnonzero(np.diff(delinquent, prepend=False))
    return time_s[settled][turned], np.where(delinquent[turned], 1, -1)


def _last_of_equals(time_s: Doubles) -> npt.NDArray[np.bool_]:
    last = np.ones(len(time_s), np.bool_)
    last[:-1] = time_s[1:] != time_s[:-1]
    return last

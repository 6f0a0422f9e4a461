"""BestWithTarget (paper, section 2): meet the target first, then spend the least."""

from collections.abc import Sequence

from autoslo_core.compiler import inner


@inner
def rank(violation_rate: float, cost: float, target: float) -> tuple[float, float]:
    """Lower is better."""
    return max(0.0, violation_rate - target), cost


def best_with_target(outcomes: Sequence[tuple[float, float]], target: float) -> int:
    """The index of the best (violation rate, cost). The first of equals wins."""
    return min(range(len(outcomes)), key=lambda i: rank(*outcomes[i], target))

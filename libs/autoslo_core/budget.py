"""Steers the `risk` policy's price by the error budget.

No fixed price suits every day: too low misses the target, and too high pays for a violation rate
that nobody asked for. So each miss raises the price a little, and each met SLO lowers it by less,
in the proportion that balances just under the target.

The state is one number, the debt: the misses beyond the budget so far, or if negative, the budget
saved up. It is bounded both ways, so that a quiet week cannot pay for a terrible hour.
"""

import math
from dataclasses import replace

from autoslo_core.compiler import inner
from autoslo_core.knobs import Rules

# The share of the target to aim at. The rest absorbs a bad burst at the end of a day.
AIM = 0.85
MISSES_PER_DOUBLING = 5.0
MAX_DOUBLINGS = 4.0

# Debt beyond what raises the price is still owed, and keeps the price high until it is repaid.
MAX_DEBT = 100.0
MAX_CREDIT = MISSES_PER_DOUBLING * MAX_DOUBLINGS


@inner
def debt_after(debt: float, missed: bool, target: float) -> float:
    """The debt once one more query has ended."""
    return min(max(debt + missed - AIM * target, -MAX_CREDIT), MAX_DEBT)


@inner
def price_factor(debt: float) -> float:
    return math.pow(2.0, min(debt / MISSES_PER_DOUBLING, MAX_DOUBLINGS))


def steered(rules: Rules, debt: float) -> Rules:
    """The rules with the price that this debt calls for."""
    if not rules.is_steered:
        return rules
    price = rules.violation_price * price_factor(debt)
    return replace(rules, routing=replace(rules.routing, violation_price=price))

import pytest
from hypothesis import given
from hypothesis import strategies as st

from autoslo_core.billing import billed_seconds, billing_windows
from autoslo_core.knobs import Billing, Rules
from autoslo_core.objective import best_with_target


@pytest.mark.parametrize(
    ("runs", "windows"),
    [
        pytest.param([], [], id="the timer starts paused"),
        pytest.param([(10, 15)], [(10, 70)], id="a short query bills the minimum"),
        pytest.param([(0, 90)], [(0, 90)], id="a long query bills its own length"),
        pytest.param([(0, 5), (30, 40)], [(0, 60)], id="a query inside the minimum adds nothing"),
        pytest.param([(0, 5), (50, 70)], [(0, 70)], id="the minimum does not restart"),
        pytest.param([(0, 100), (20, 30), (90, 110)], [(0, 110)], id="overlaps bill once"),
        pytest.param([(0, 5), (61, 62)], [(0, 60), (61, 121)], id="a paused timer starts anew"),
        pytest.param([(200, 201), (0, 80)], [(0, 80), (200, 260)], id="order does not matter"),
    ],
)
def test_the_papers_billing_rules(runs, windows):
    assert billing_windows(runs, minimum_s=60) == windows


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(1, 40))), st.integers(0, 30))
def test_the_bill_equals_a_timer_stepped_second_by_second(queries, minimum_s):
    runs = [(start, start + length) for start, length in queries]
    billed, started = 0, None
    for second in range(300):
        carried_over = any(start < second < end for start, end in runs)
        if started is not None and not carried_over and second - started >= minimum_s:
            started = None
        if started is None and any(start == second for start, _ in runs):
            started = second
        billed += started is not None
    assert billed_seconds(runs, minimum_s) == billed


def test_a_minute_at_32_rpu_costs_twenty_cents_and_a_violation_five_of_those():
    assert Billing().cost(32, 60) == pytest.approx(0.20)
    assert Rules().violation_price == pytest.approx(1.00)


@pytest.mark.parametrize(
    ("outcomes", "best"),
    [
        pytest.param([(0.0, 9), (0.1, 5), (0.11, 1)], 1, id="the cheapest that meets the target"),
        pytest.param([(0.5, 1), (0.2, 9)], 1, id="the closest when none meets it"),
        pytest.param([(0.3, 4), (0.3, 2), (0.3, 2)], 1, id="then cost, then the first"),
    ],
)
def test_best_with_target(outcomes, best):
    assert best_with_target(outcomes, target=0.1) == best

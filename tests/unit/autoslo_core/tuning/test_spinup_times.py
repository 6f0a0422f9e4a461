import numpy as np
import pytest

from autoslo_core.tuning.spinup_times import Log, find_good_spinup_times
from tests.reference import spinup_times as reference


def log(*queries):
    arrival_s, end_s, missed = np.array(queries, float).reshape(-1, 3).T
    return Log(arrival_s, end_s, missed.astype(bool))


def brute_force(logs, target, min_delinquent, lead_s, spacing_s):
    """Looks at what is running at every whole second, with no running sums."""
    times_s, was_congested = [], False
    for now_s in range(200):
        running = [each.missed[(each.arrival_s <= now_s) & (now_s < each.end_s)] for each in logs]
        congested = sum(len(r) > 0 and r.mean() > target for r in running) >= min_delinquent
        candidate_s = max(0, now_s - lead_s)
        is_apart = all(abs(candidate_s - other_s) >= spacing_s for other_s in times_s)
        if congested and not was_congested and is_apart:
            times_s.append(candidate_s)
        was_congested = congested
    return times_s


def test_it_agrees_with_brute_force_and_with_the_papers_loop_on_random_logs():
    found = 0
    for seed in range(100):
        random, logs = np.random.default_rng(seed), []
        for count in random.integers(0, 30, random.integers(1, 6)):
            # Whole seconds, so that events often coincide, and some queries take no time.
            arrival_s = np.sort(random.integers(0, 150, count)).astype(float)
            end_s = arrival_s + random.integers(0, 25, count)
            logs.append(Log(arrival_s, end_s, random.random(count) < 0.5))
        target, k = random.choice([0, 0.1, 0.5, 1]), random.integers(1, len(logs) + 1)
        arguments = (logs, target, k, random.choice([0, 10]), random.choice([0, 5, 20]))
        expected = brute_force(*arguments)
        assert find_good_spinup_times(*arguments) == expected, seed
        assert reference.find_good_spinup_times(*arguments) == expected, seed
        found += len(expected)
    assert found > 100


def test_the_papers_example_fires_when_the_fifth_blue_query_arrives():
    # Of blue's running queries, half miss until the fifth makes it two in three.
    blue = log((400, 420, 0), (410, 450, 0), (440, 530, 0), (460, 560, 1), (500, 570, 1))
    green = log((405, 430, 0), (470, 550, 1))
    red = log((420, 540, 1), (425, 520, 0), (480, 580, 1))
    assert find_good_spinup_times([blue, green, red], 0.6, 3, 300, 60) == [500 - 300]


@pytest.mark.parametrize(
    ("queries", "expected"),
    [
        ([], []),
        ([(500, 510, 0)], []),  # Even at a target of 0.
        ([(100, 110, 1)], [0]),
        ([(500, 510, 1), (520, 530, 1), (900, 910, 1)], [200, 600]),
        ([(500, 600, 1), (600, 700, 1)], [200]),  # No gap, so one epoch.
    ],
)
def test_the_edges(queries, expected):
    assert find_good_spinup_times([log(*queries)], 0.0, 1, 300, 60) == expected

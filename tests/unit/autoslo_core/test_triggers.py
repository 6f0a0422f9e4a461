import numpy as np
import pytest

from autoslo_core.compiler import records
from autoslo_core.fleet import COMPLETION, Cluster, build_fleet
from autoslo_core.knobs import Limits, Rules, ScalingKnobs
from autoslo_core.triggers import (
    clusters_to_tear_down,
    hold_off,
    maybe_spinup,
    new_trigger,
    spinup_reason,
)
from tests.support.fleets import running

KNOBS = ScalingKnobs(
    idle_s=100, min_lifetime_s=500, trigger_rate=0.25, min_observations=4, window_s=60
)
RULES = Rules(scaling=KNOBS)
WRITER = Cluster(0, 16, ready_at_s=0.0, writer=True)


def done(*latencies_s, arrival_s=10.0, failed=False):
    end_s = arrival_s + np.array(latencies_s)
    columns = {"arrival_s": arrival_s, "end_s": end_s, "slo_s": 5, "failed": failed}
    return records(COMPLETION, len(latencies_s), **columns)


def fires(trigger, completions, now_s=30.0, clusters=(WRITER,)):
    return maybe_spinup(trigger, build_fleet(clusters, 60), completions, RULES.packed, now_s)


@pytest.fixture
def trigger():
    trigger = new_trigger()
    assert not fires(trigger, done(), now_s=0.0)
    return trigger


def test_it_needs_enough_observations_and_a_rate_above_the_threshold(trigger):
    assert not fires(trigger, done(9, 9, 9))
    assert not fires(trigger, done(9, 1, 1, 1))
    assert fires(trigger, done(9, 9, 1, 1))
    assert spinup_reason(trigger).startswith("2 of 4")


def test_running_queries_count_by_their_prediction_or_their_age(trigger):
    predicted_late, already_late, fine = (29, 9, 5), (20, 1, 5), (29, 2, 5)
    cluster = Cluster(0, 16, 0.0, running=running(already_late, predicted_late, fine, fine))
    assert fires(trigger, done(), clusters=[cluster])
    assert spinup_reason(trigger).startswith("2 of 4")


def test_a_failed_query_is_a_violation(trigger):
    assert fires(trigger, done(1, 1, 1, 1, failed=True))


def test_completions_leave_the_window(trigger):
    assert not fires(trigger, done(9, 9, 9, 9), now_s=80.0)


def test_it_waits_for_the_new_cluster_and_then_judges_only_later_arrivals(trigger):
    misses, grown = done(9, 9, 9, 9), [WRITER, Cluster(1, 8, ready_at_s=35.0)]
    assert fires(trigger, misses)
    assert not fires(trigger, misses, 31.0, grown)
    assert not fires(trigger, misses, 36.0, grown)
    assert fires(trigger, done(9, 9, 9, 9, arrival_s=36.0), 50.0, grown)


def test_after_no_spinup_or_a_failed_one_it_can_fire_again_later(trigger):
    assert fires(trigger, done(9, 9, 9, 9))
    hold_off(trigger, 40.0)
    assert not fires(trigger, done(9, 9, 9, 9, arrival_s=39.0), 50.0)
    assert fires(trigger, done(9, 9, 9, 9, arrival_s=40.0), 50.0)


@pytest.mark.parametrize(
    ("cluster", "torn_down"),
    [
        pytest.param({"last_routed_s": 900}, True, id="idle and old enough"),
        pytest.param({}, True, id="never used"),
        pytest.param({"last_routed_s": 901}, False, id="used lately"),
        pytest.param({"ready_at_s": 501}, False, id="too young"),
        pytest.param({"running": running((1, 1, 1))}, False, id="still running a query"),
        pytest.param({"pinned": True}, False, id="pinned"),
    ],
)
def test_teardown_needs_all_three_conditions_and_spares_the_writer(cluster, torn_down):
    fleet = build_fleet([WRITER, Cluster(**{"id": 1, "size": 8, "ready_at_s": 0} | cluster)], 60)
    assert [t.cluster for t in clusters_to_tear_down(fleet, RULES, 1000)] == [1] * torn_down


def test_teardown_keeps_the_minimum_and_takes_the_longest_idle_first():
    others = [Cluster(i, 8, 0.0, last_routed_s=at) for i, at in ((1, 800), (2, 600), (3, 700))]
    rules = Rules(scaling=KNOBS, limits=Limits(min_clusters=2))
    teardowns = clusters_to_tear_down(build_fleet([WRITER, *others], 60), rules, 1000)
    assert [(t.cluster, t.reason) for t in teardowns] == [
        (2, "no query for 400 s"),
        (3, "no query for 300 s"),
    ]

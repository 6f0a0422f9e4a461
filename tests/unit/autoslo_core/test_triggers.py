from dataclasses import replace

import numpy as np
import pytest

from autoslo_core.compiler import records
from autoslo_core.fleet import COMPLETION, Cluster, build_fleet
from autoslo_core.knobs import Limits, Policy, RoutingKnobs, Rules, ScalingKnobs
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
RULES = Rules(RoutingKnobs(Policy.PAPER), KNOBS)
RISK = Rules(scaling=replace(KNOBS, min_observations=32))
WRITER = Cluster(0, 16, ready_at_s=0.0, writer=True)


def done(*latencies_s, arrival_s=10.0, failed=False):
    end_s = arrival_s + np.array(latencies_s)
    columns = {"arrival_s": arrival_s, "end_s": end_s, "slo_s": 5, "failed": failed}
    return records(COMPLETION, len(latencies_s), **columns)


def fires(trigger, completions, now_s=30.0, clusters=(WRITER,), rules=RULES):
    return maybe_spinup(trigger, build_fleet(clusters, 60), completions, rules.packed, now_s)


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


def test_risk_fires_on_chances_long_before_enough_queries_have_missed(trigger):
    even_odds = [(30, 5, 5)] * 8  # Four expected misses, where a rate of 0.25 allows two.
    few, more = (Cluster(0, 16, 0.0, running=running(*even_odds[:n])) for n in (7, 8))
    assert not fires(trigger, done(), clusters=[few], rules=RISK)
    assert not fires(trigger, done(), clusters=[more], rules=RULES)
    assert fires(trigger, done(9), clusters=[more], rules=RISK)


def test_risk_backs_off_while_firing_adds_no_cluster_and_not_once_it_does():
    def fired_at(clusters_at):
        misses = {at: done(*[1] * 30, arrival_s=at - 1, failed=True) for at in range(10, 130)}
        fresh = new_trigger()
        fires(fresh, done(), 0.0, rules=RISK)
        return [at for at in misses if fires(fresh, misses[at], float(at), clusters_at(at), RISK)]

    # The pause starts at a tenth of the 60 s window, and doubles up to eight times that.
    assert fired_at(lambda at: [WRITER]) == [10, 22, 46, 94]
    starting = [Cluster(i, 8, ready_at_s=1e6) for i in range(1, 30)]
    assert fired_at(lambda at: [WRITER, *starting[: at // 6]])[:4] == [10, 16, 22, 28]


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

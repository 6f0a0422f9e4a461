from concurrent.futures import ThreadPoolExecutor

import pytest

from autoslo_core.errors import InputError
from autoslo_store import plans
from autoslo_store.connection import connect
from autoslo_store.lease import Lease
from tests.support.control_plane import make_settings
from tests.support.plans import make_plan


@pytest.fixture
def store(redis_url):
    return connect(make_settings(redis_url).redis)


def test_rollback_retraces_what_was_in_force_down_to_the_config(store):
    assert [plans.publish_plan(store, make_plan(price=price)) for price in (1, 2, 3)] == [1, 2, 3]
    plans.apply_plan(store, 1)
    assert plans.plan_in_force(store).plan == make_plan(price=1)
    assert [plans.roll_back_plan(store) for _ in range(4)] == [3, 2, 1, 0]
    assert plans.plan_in_force(store) is None
    with pytest.raises(InputError, match="nothing to roll back"):
        plans.roll_back_plan(store)


def test_a_plan_that_waits_changes_nothing_until_it_is_approved(store):
    plans.publish_plan(store, make_plan())
    plans.publish_plan(store, make_plan(), approved=False)
    assert (plans.version_in_force(store), plans.read_index(store).pending) == (1, 2)
    assert plans.apply_plan(store) == plans.version_in_force(store) == 2
    with pytest.raises(InputError, match="No plan waits"):
        plans.apply_plan(store)
    with pytest.raises(InputError, match="no plan 7"):
        plans.apply_plan(store, 7)


def test_old_plans_go_but_never_the_one_in_force(store, monkeypatch):
    monkeypatch.setattr(plans, "MAX_PLANS", 3)
    for version in range(1, 9):
        plans.publish_plan(store, make_plan(), approved=version <= 2)
    assert [entry.version for entry in plans.read_index(store).entries] == [2, 7, 8]
    assert store.redis.hlen(store.key("plans")) == 3 + 2
    assert plans.roll_back_plan(store) == plans.NO_PLAN


def test_publishers_that_race_each_get_their_own_version(store):
    with ThreadPoolExecutor(4) as pool:
        versions = list(
            pool.map(lambda p: plans.publish_plan(store, make_plan(price=p)), range(12))
        )
    prices = [plans.read_plan(store, v).plan.configuration.violation_price for v in versions]
    assert prices == list(range(12))


def test_a_run_that_lost_its_lease_publishes_nothing(store):
    old, new = Lease(store, "tuner", 100), Lease(store, "tuner", 100)
    old.hold()
    store.redis.delete(old.key)
    new.hold()
    with pytest.raises(InputError, match="lost its lease"):
        plans.publish_plan(store, make_plan(), lease=old)
    assert plans.publish_plan(store, make_plan(), lease=new) == 1

from contextlib import closing

import pytest

from autoslo_core.errors import InputError
from autoslo_store.connection import connect
from autoslo_store.models import (
    MAX_MODELS,
    STARTER,
    ModelFollower,
    current_version,
    list_models,
    load_current,
    push_model,
    roll_back,
)
from tests.support.control_plane import make_settings
from tests.support.learning import slower_starter


@pytest.fixture
def store(redis_url):
    with closing(connect(make_settings(redis_url).redis)) as store:
        yield store


@pytest.fixture(scope="module")
def models():
    return [slower_starter(2 + i) for i in range(MAX_MODELS + 2)]


def test_rollback_retraces_what_was_in_force_and_skips_what_was_rolled_back(store, models):
    good, bad, newer = models[:3]
    push_model(store, good)
    push_model(store, bad)
    assert roll_back(store) == good.version
    push_model(store, newer, "a note")
    push_model(store, newer)
    assert load_current(store).data == newer.data and list_models(store)[0].note == "a note"
    assert [roll_back(store), roll_back(store)] == [good.version, STARTER]
    assert current_version(store) is None and load_current(store).is_starter
    with pytest.raises(InputError, match="nothing to roll back"):
        roll_back(store)
    with pytest.raises(InputError, match="holds no model typo"):
        roll_back(store, "typo")
    assert roll_back(store, bad.version) == current_version(store) == bad.version


def test_the_oldest_model_makes_room_unless_it_was_just_in_force(store, models):
    for model in models[:-1]:
        push_model(store, model)
    roll_back(store, models[1].version)
    push_model(store, models[-1])
    kept = [model.version for model in list_models(store)]
    assert kept == [model.version for model in [*models[:2:-1], models[1]]]
    assert store.redis.hlen(store.key("models", "files")) == MAX_MODELS


def test_a_conditional_push_does_not_undo_an_operators_choice(store, models):
    assert push_model(store, models[0], replacing=STARTER)
    assert not push_model(store, models[1], replacing=STARTER)
    assert [model.version for model in list_models(store)] == [models[0].version]


def test_a_follower_keeps_the_last_good_model(store, models, caplog):
    follower = ModelFollower(store)
    push_model(store, models[0])
    assert follower.refresh().version == models[0].version
    for model, damage in ((models[1], models[1].data[:-99]), (models[2], models[3].data)):
        push_model(store, model)
        store.redis.hset(store.key("models", "files"), model.version, damage)
        assert follower.refresh().version == follower.refresh().version == models[0].version
    assert [record.levelname for record in caplog.records].count("ERROR") == 2
    with pytest.raises(InputError, match="damaged"):
        roll_back(store)

    store.redis.flushdb()
    assert follower.refresh().is_starter and follower.pushed_at_s is None

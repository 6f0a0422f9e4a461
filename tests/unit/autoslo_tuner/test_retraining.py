from contextlib import closing

import pytest

from autoslo_model.training import train as training
from autoslo_model.training.descent import Recipe
from autoslo_model.training.synthetic import Warehouse
from autoslo_store.connection import connect
from autoslo_store.models import current_version, load_current, push_model
from autoslo_tuner import retraining
from autoslo_tuner.retraining import retrain
from tests.support.control_plane import make_settings
from tests.support.learning import history_of, made_up_records, slower_starter


@pytest.fixture
def settings(redis_url):
    return make_settings(redis_url)


@pytest.fixture
def store(settings):
    with closing(connect(settings.redis)) as store:
        yield store


@pytest.fixture
def logged(monkeypatch):
    """A warehouse unlike what the starter model presumes. A system test reads a real log."""
    history = history_of(made_up_records(500, warehouse=Warehouse(1, 0.2, 9, 99), load=1))
    monkeypatch.setattr(retraining, "read_training_log", lambda store: history)
    monkeypatch.setattr(training, "Recipe", lambda: Recipe(max_epochs=2))
    return history


def test_a_better_model_is_promoted_and_an_equal_one_is_not(store, settings, logged):
    first = retrain(store, settings)
    assert first.promoted and first.version == current_version(store)
    assert load_current(store).parts.trained_on == len(logged) - 75
    again = retrain(store, settings)
    assert not again.promoted and "not promoted" in again.reason
    assert current_version(store) == first.version


def test_a_model_pushed_during_training_stays(store, settings, logged):
    operators = slower_starter(5)
    result = retrain(store, settings, lambda _, done: done > 0.5 and push_model(store, operators))
    assert not result.promoted and current_version(store) == operators.version


def test_a_cancelled_run_changes_nothing(store, settings, logged):
    def cancel(step, done):
        if done > 0:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        retrain(store, settings, cancel)
    assert current_version(store) is None


def test_an_empty_log_or_the_switch_is_a_reason_and_no_error(store, settings, redis_url):
    assert "too few" in retrain(store, settings).reason
    assert "is off" in retrain(store, make_settings(redis_url, training={"enabled": False})).reason

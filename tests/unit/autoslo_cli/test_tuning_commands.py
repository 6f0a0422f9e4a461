import json
import time

import numpy as np
import pytest

from autoslo_core.errors import InputError
from tests.support.commands import autoslo, autoslo_text
from tests.support.days import MONDAY_S, QUICK_TUNER, write_log
from tests.support.plans import make_plan


@pytest.fixture(scope="module")
def log(tmp_path_factory):
    return write_log(tmp_path_factory.mktemp("log") / "log.csv")


@pytest.fixture
def config(tmp_path, monkeypatch):
    path = tmp_path / "config.yaml"
    path.write_text(json.dumps({"tuner": QUICK_TUNER, "scaling": {"sizes": [8, 32]}}))
    monkeypatch.setenv("AUTOSLO_CONFIG", str(path))
    return path


@pytest.fixture
def live(config, redis_url, monkeypatch):
    monkeypatch.setenv("AUTOSLO_REDIS__URL", redis_url)
    monkeypatch.setenv("AUTOSLO_REDIS__TIMEOUT", "60s")


def test_simulate_bills_a_minute_for_each_lone_query(tmp_path):
    sparse = write_log(tmp_path / "log.csv", MONDAY_S + 600 * np.arange(30), slo_s=0.01)
    result = autoslo("simulate", sparse, "--clusters", "16", "--fixed")
    assert (result["queries"], result["violation_rate"], result["unseen_sizes"]) == (30, 1, [16])
    assert result["cost"] == pytest.approx(30 * 16 * 0.375 / 60)
    assert "Missed SLO  0.0%" in autoslo_text("simulate", sparse, "--slo", "10m")


def test_a_plan_from_tune_lowers_the_misses_in_simulate(log, config, tmp_path):
    out = tmp_path / "new" / "plan.json"
    printed = autoslo("tune", log, "--slo", "12s", "--seed", "3", "--out", out)
    assert printed["plan"] == json.loads(out.read_text())
    assert (printed["plan"]["day"], printed["plan"]["validation"]["seed"]) == ("2024-05-09", 3)
    before = autoslo("simulate", log, "--slo", "12s")
    after = autoslo("simulate", log, "--slo", "12s", "--plan", out)
    assert after["violation_rate"] < before["violation_rate"] / 2


@pytest.mark.parametrize(
    ("arguments", "problem"),
    [
        (["simulate", "LOG", "--clusters", "16,x"], "--clusters is '16,x'"),
        (["simulate", "LOG", "--clusters", "0"], "positive sizes"),
        (["simulate", "LOG", "--slo", "soon"], "--slo: 'soon' is not a duration"),
        (["simulate", "LOG", "--slo", "0s"], "longer than zero"),
        (["simulate", "LOG", "--target", "10"], "slo.target"),
        (["simulate", "LOG", "--plan", "LOG"], "not a plan"),
        (["tune", "LOG", "--out", "LOG"], "would overwrite"),
        (["tune", "--slo", "3s"], "go with logs"),
        (["advise", "LOG", "--out", "."], "is a folder"),
    ],
)
def test_a_mistake_is_named(log, arguments, problem):
    with pytest.raises(InputError, match=problem):
        autoslo(*(log if argument == "LOG" else argument for argument in arguments))


def test_from_an_empty_reservoir_to_a_plan_and_back(log, live, monkeypatch):
    assert "holds no queries" in autoslo("tune")["message"]
    assert autoslo("plan", "show")["plan"] is None
    assert autoslo("plan", "seed", log, "--slo", "12s")["reservoir_queries"] == 300
    assert autoslo("tune", "--dry-run", "--time-budget", "1ms")["version"] is None

    monkeypatch.setenv("AUTOSLO_TUNER__REQUIRE_APPROVAL", "true")
    tuned = autoslo("tune", "--time-budget", "1ms")
    assert autoslo("plan", "show") == {"version": 1, "state": "pending", "plan": tuned["plan"]}
    assert autoslo("plan", "apply") == {"version": 1}
    assert "1, in force" in autoslo_text("plan", "show")
    assert autoslo("plan", "rollback") == {"version": None}
    assert [row["state"] for row in autoslo("plan", "list")["plans"]] == ["kept"]


def test_a_plan_file_is_applied_unless_it_has_a_size_that_is_not_allowed(live, tmp_path):
    path = tmp_path / "plan.json"
    path.write_text(make_plan(spinups=[(60, 512)]).to_json())
    with pytest.raises(InputError, match="size 512"):
        autoslo("plan", "apply", path)
    path.write_text(make_plan(spinups=[(3600, 32)]).to_json())
    assert autoslo("plan", "apply", path) == {"version": 1}
    assert "size 32 at 01:00" in autoslo_text("plan", "show", 1)


def test_a_log_from_the_future_is_not_seeded(live, tmp_path):
    with pytest.raises(InputError, match="in the future"):
        autoslo("plan", "seed", write_log(tmp_path / "log.csv", [time.time() + 10**6]))

from dataclasses import replace

import lightgbm
import numpy as np
import pytest

from autoslo_core.errors import InputError
from autoslo_history.history import Execution, History, Status, Template
from autoslo_model.overlap import mean_neighbours, running_at_arrival
from autoslo_model.stage import Stage
from autoslo_model.stage_fit import fit_starter
from autoslo_model.template import MAX_RUNS, Run, add_run, runs_from_json, runs_to_json
from autoslo_model.trees import Trees, trees_to_onnx
from autoslo_sql.features import PlanFeatures, QueryFeatures, SqlFeatures
from tests.support.learning import (
    NO_INTERFERENCE,
    WORK_S,
    history_of,
    made_up_records,
    template_of,
)

HEAVY = max(WORK_S, key=WORK_S.get)


def with_runs(template, *runs):
    kept = ()
    for run in runs:
        kept = add_run(kept, Run(*run))
    return replace(template, runs=kept)


def test_shared_runs_never_push_out_isolated_ones_and_runs_are_bounded():
    runs = with_runs(template_of(), (8, 1.0, 0), *[(8, 9.0 + i, 3) for i in range(100)]).runs
    assert [run.latency_s for run in runs] == [1.0, *range(101, 109)]
    assert len(with_runs(template_of(), *[(size, 1, 0) for size in range(1, 999)]).runs) == MAX_RUNS


def test_stored_runs_come_back_and_a_newer_format_is_refused():
    runs = (Run(8, 0.25, 0.0), Run(16, 3.0, 1.5))
    assert runs_from_json(runs_to_json(runs)) == runs
    assert runs_from_json('{"version":1,"runs":[[0,1,0],[8,NaN,0],[8,1,-2]]}') == ()
    with pytest.raises(InputError, match="upgrade"):
        runs_from_json('{"version":2}')
    with pytest.raises(InputError, match="damaged"):
        runs_from_json('{"version":1,"runs":[[1]]}')


def test_a_template_that_never_ran_alone_still_learns_its_scale():
    template = with_runs(template_of(), (8, 0.5, 9), (8, 0.25, 4), (8, 1.0, 19))
    assert Stage().isolated_s(template, 8) == pytest.approx(0.05)
    assert 0.025 <= Stage().isolated_s(template, 16) < 0.035


def test_one_stalled_run_hardly_moves_the_estimate():
    template = with_runs(template_of(), (8, 300.0, 0), *[(8, 1.0, 0)] * 7)
    assert Stage().isolated_s(template, 8) == pytest.approx(1.0, rel=0.1)


def test_a_new_template_borrows_the_scale_of_the_workload(trained):
    others = (Run(8, 0.004, 0), Run(8, 0.001, 0))
    assert Stage().isolated_s(replace(template_of(), others=others), 8) < 0.005
    heavy = replace(template_of(HEAVY), others=others)
    assert trained.model.isolated_s(heavy, 8) == pytest.approx(5.0, rel=0.1)


def test_live_runs_correct_what_training_learnt(trained):
    template = with_runs(template_of(HEAVY), *[(8, 20.0, 0)] * 8)
    assert 10 < trained.model.isolated_s(template, 8) < 20


def test_unseen_sizes_follow_the_trend_of_the_seen_ones(trained):
    for size in (2, 8, 12, 16, 64):
        estimate_s = trained.model.isolated_s(template_of(HEAVY), size)
        assert estimate_s == pytest.approx(5.0 * 8 / size, rel=0.15)


def test_an_unseen_template_is_judged_by_its_likeness_to_known_ones(trained):
    alike = template_of("select name, sum(y) over (partition by name) from large")
    assert alike.fingerprint not in trained.model.stage.cache
    assert trained.model.isolated_s(alike, 8) == pytest.approx(5.0, rel=0.3)


@pytest.mark.parametrize("interferes", [True, False])
def test_isolated_latencies_come_from_a_log_with_no_isolated_run(interferes):
    options = {"load": 1.1} if interferes else {"load": 8, "warehouse": NO_INTERFERENCE}
    history = history_of(made_up_records(500, **options))
    assert (mean_neighbours(history) == 0).mean() < 0.02
    model = fit_starter(history)
    assert model.is_starter and model.stage.crowding == pytest.approx(int(interferes), abs=0.15)
    for sql, work_s in WORK_S.items():
        assert model.isolated_s(template_of(sql), 8) == pytest.approx(work_s, rel=0.2)


def test_a_plan_tells_apart_statements_that_read_alike():
    def template(name, cost):
        plan = PlanFeatures(cost, 1, 8, 1, {"Seq Scan": 1}, {"Seq Scan": 1.0}, {})
        return Template(name, QueryFeatures(SqlFeatures({"selects": 1}, {}), plan))

    costs = np.geomspace(10, 1e5, 200)
    model = fit_starter(
        History.of(
            Execution(str(i), 1e3 * i, "c", 8, template(str(i), cost), cost / 1000)
            for i, cost in enumerate(costs)
        )
    )
    # The same fingerprint each time: an estimate is not kept once the features change.
    for cost in (100, 10_000):
        assert model.isolated_s(template("new", cost), 8) == pytest.approx(cost / 1000, rel=0.4)


def test_a_log_of_one_query_is_enough_and_one_of_failures_is_not():
    (only,) = made_up_records(1)
    estimate_s = fit_starter(history_of([only])).isolated_s(template_of(only.query_text), 8)
    assert estimate_s == pytest.approx(only.latency_s, rel=0.01)
    with pytest.raises(InputError, match="No query in this log succeeded"):
        fit_starter(history_of([only._replace(status=Status.FAILED)]))


def test_neighbours_are_counted_on_each_cluster_alone():
    template = Template("t", template_of().features)
    runs = [("a", 0, 10), ("b", 1, 10), ("a", 2, 2), ("a", 3, 9), ("a", 12, 0)]
    history = History.of(Execution("", at, name, 8, template, took) for name, at, took in runs)
    assert running_at_arrival(history).tolist() == [0, 0, 1, 2, 0]
    assert mean_neighbours(history) == pytest.approx([9 / 10, 0, 3 / 2, 8 / 9, 0], abs=1e-3)


def test_the_trees_in_onnx_equal_lightgbms_even_on_missing_values():
    random = np.random.default_rng(0)
    rows = np.log1p(random.integers(9, size=(600, 4))).astype(np.float32) - np.float32(1)
    log_s = rows @ [1, -2, 3, 0.5]
    rows[::3, 0], log_s[::3] = np.nan, log_s[::3] + 5
    booster = lightgbm.train({"verbose": -1, "num_threads": 1}, lightgbm.Dataset(rows, log_s), 30)
    rows[random.random(rows.shape) < 0.2] = np.nan
    converted = Trees(trees_to_onnx(booster.dump_model()))
    assert converted(rows) == pytest.approx(booster.predict(rows, num_threads=1), abs=1e-4)

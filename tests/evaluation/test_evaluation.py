import json
import math

import pytest

from tests.evaluation import run, validation
from tests.evaluation.warehouse import Figures, Warehouse


def test_the_emulator_is_close_to_the_papers_model_free_results():
    rate_error, cost_error = validation.errors(validation.TABLE_CELLS, Figures.load(), range(8))
    assert rate_error <= 0.06
    assert cost_error <= 0.12


def test_emulated_queries_share_a_cluster_and_queue_past_its_limit():
    warehouse = Warehouse([0] * 7, seed=0)
    warehouse.work_s[:], warehouse.delay_s[:] = 10, 0
    warehouse.add_cluster(16, 0, standing=True)
    for query in range(7):
        warehouse.submit(query, 0, 0.0)
    # Six run at once, each 1 + 0.8 × 5 times slower. The seventh then runs alone.
    assert [end_s for end_s, _, _ in warehouse.advance(math.inf)] == pytest.approx([50] * 6 + [60])
    assert warehouse.cost() == pytest.approx(0.10)


def test_the_quick_evaluation_runs_and_our_defaults_beat_the_baselines(tmp_path):
    run.main(["--quick", "--workers", "1", "--out", str(tmp_path)])

    out = tmp_path / "quick"
    selector, trigger, day = (
        json.loads((out / f"{name}.jsonl").read_text())[1]
        for name in ("size_selector", "trigger", "end_to_end")
    )
    assert selector["our defaults"][0] < selector["no-op"][0] / 2
    assert trigger["our defaults"][0] < trigger["no-op"][0] / 2
    assert day["our defaults"][0] <= 0.1
    assert day["our defaults"][1] < day["round robin 32 + 32"][1]
    assert "## End to end" in (out / "tables.md").read_text()
    assert (out / "end_to_end.png").stat().st_size > 10_000

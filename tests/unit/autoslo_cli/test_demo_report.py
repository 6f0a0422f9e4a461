import re

import pytest

from autoslo_cli.demo.results import Ran, Run
from autoslo_cli.demo.script import draw_arrivals
from autoslo_cli.reports.demo import write_report
from autoslo_cli.reports.timeline import lay_out
from autoslo_core.knobs import Billing
from autoslo_store.journal import Action, Decision

RUN = Run(
    "AutoSLO",
    {"writer": 8, "replica": 32},
    [
        Ran(3, "writer", 0.0, 1.0, 2.0),
        Ran(3, "writer", 0.5, 3.0, 2.0),
        Ran(3, "writer", 1.5, 0.5, 2.0),
        Ran(8, "replica", 6.0, 0.1, 2.0),
    ],
    [
        Decision(5.0, Action.READY, "<script>alert(1)</script>", "replica", 32),
        Decision(12.0, Action.REMOVED, "idle", "replica", 32),
    ],
    Billing(price_per_unit_hour=3600, minimum_s=2),
)


def test_a_run_is_billed_by_the_timer_and_judged_by_each_slo():
    assert RUN.cost == pytest.approx(8 * 3.5 + 32 * 2)
    assert RUN.violation_rate == 0.25


def test_the_burst_scales_with_the_speed_of_the_machine():
    def in_burst(baseline_s):
        arrivals = draw_arrivals({3: baseline_s})
        assert {arrival.slo_s for arrival in arrivals} == {4 * baseline_s}
        return sum(5 <= arrival.at_s < 25 for arrival in arrivals)

    assert (in_burst(0.4), in_burst(0.2), in_burst(0.001)) == (120, 240, 500)


def test_overlapping_queries_get_rows_of_their_own_and_a_lane_spans_its_clusters_life():
    writer, replica = lay_out(RUN, end_s=20)
    first, second, third = (bar.y for bar in writer.bars)
    assert first == third != second
    assert (writer.life, replica.life) == ((0, 20), (5, 12))


def test_the_report_marks_misses_shades_billed_time_and_loads_nothing(tmp_path):
    write_report(tmp_path / "report.html", [RUN])
    page = (tmp_path / "report.html").read_text()
    counts = [page.count(f'<rect class="{kind}"') for kind in ("met", "missed", "billed")]
    assert counts == [3, 1, 2]
    assert "&lt;script&gt;alert(1)" in page
    assert not re.search(r"<script|src=|href=|url\(", page)

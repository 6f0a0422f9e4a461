"""Violation rate against cost: a panel for each scenario, a point for each system."""

import numpy as np
from matplotlib.figure import Figure

from tests.evaluation.components import DEFAULTS
from tests.evaluation.tables import OURS, array, estimate

_COLOURS = ("#5b6675", "#8a6d3b", "#d1431a", "#1a7f4b", "#8250df", "#c98a00", "#0aa2c0")
_MARKERS = "osD^vPX"


def trade_offs(path, results, labels, title):
    columns = min(4, len(results))
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(11, 1.1 + 2.7 * rows), layout="constrained", facecolor="white")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel, cell, label in zip(panels, results, labels, strict=False):
        systems = [name for name in next(iter(results[cell].values())) if name != "floor"]
        for system, colour, marker in zip(systems, _COLOURS, _MARKERS, strict=False):
            means, errors = estimate(lambda x: x[0], array(results, [cell], system))
            (rate, cost), (rate_error, cost_error) = means, np.nan_to_num(errors)
            style = {"color": colour, "marker": marker, "markersize": 6}
            if system == OURS:
                style = {"color": "#1f6feb", "marker": "*", "markersize": 15, "zorder": 3}
            panel.errorbar(
                cost, rate, rate_error, cost_error, label=system, ls="", elinewidth=0.7, **style
            )
        panel.axhline(DEFAULTS.target, color="#5b6675", ls="--", lw=0.8, label="target")
        panel.set(title=label, xlabel="cost, $", xlim=(0, None), ylim=(0, None))
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[::columns]:
        panel.set_ylabel("SLO violation rate")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside lower center", ncols=7, frameon=False, fontsize=9)
    figure.suptitle(f"{title} (emulated warehouse)")
    figure.savefig(path, dpi=110)

"""Plots of `results[cell][seed][system]`: a panel for each scenario, with 95% intervals."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from tests.evaluation.components import DEFAULTS
from tests.evaluation.tables import OURS, array, estimate, systems_of

_BLUE, _GREY = "#1f6feb", "#5b6675"
_COLOURS = (_GREY, "#8a6d3b", "#d1431a", "#1a7f4b", "#8250df", "#c98a00")
_MARKERS = "osD^vP"
_ON_TARGET = {"facecolor": "#aab3bf", "edgecolor": _GREY}
_OVER_TARGET = {"facecolor": "white", "edgecolor": "#d1431a", "hatch": "///"}


def _panels(labels, title, columns, height, **shared):
    columns = min(columns, len(labels))
    rows = -(-len(labels) // columns)
    figure = Figure(figsize=(10, 0.9 + height * rows), layout="constrained", facecolor="white")
    figure.suptitle(f"{title} (emulated warehouse)")
    panels = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel, label in zip(panels, labels, strict=True):
        panel.set_title(label, fontsize=11)
        panel.spines[["top", "right"]].set_visible(False)
    return figure, panels


def _outcome(results, cell, system):
    means, errors = estimate(lambda x: x[0], array(results, [cell], system))
    return (*means, *np.nan_to_num(errors))


def _save(figure, path, handles):
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False, fontsize=9)
    figure.savefig(path, dpi=100)


def trade_offs(path, results, labels, title):
    """Violation rate against cost, a point for each system."""
    figure, panels = _panels(labels, title, columns=4, height=2.6)
    rivals = [name for name in systems_of(results) if name not in (OURS, "floor")]
    styles = {
        name: {"color": _COLOURS[index], "marker": _MARKERS[index], "markersize": 6}
        for index, name in enumerate(rivals)
    }
    # A rival that never acts lands on the baseline, which must still show.
    styles[rivals[0]] |= {"markersize": 12, "markerfacecolor": "none"}
    styles[OURS] = {"color": _BLUE, "marker": "*", "markersize": 13, "zorder": 3}
    for panel, cell in zip(panels, results, strict=True):
        for system, style in styles.items():
            rate, cost, rate_error, cost_error = _outcome(results, cell, system)
            panel.errorbar(
                cost, rate, rate_error, cost_error, label=system, ls="", elinewidth=0.7, **style
            )
        panel.axhline(_outcome(results, cell, "floor")[0], color=_GREY, ls=":", label="floor")
        panel.set(xlabel="cost, $", ylim=(0, None))
    for panel in panels[::4]:
        panel.set_ylabel("SLO violation rate")
    _save(figure, path, panels[0].get_legend_handles_labels()[0])


def bills(path, results, labels, title):
    """A bar for each system's bill, marked with its violation rate."""
    figure, panels = _panels(labels, title, columns=2, height=2.7, sharex=True, sharey=True)
    systems, widest = systems_of(results), 0
    for panel, cell in zip(panels, results, strict=True):
        for row, system in enumerate(systems):
            rate, cost, _, error = _outcome(results, cell, system)
            style = _ON_TARGET if rate <= DEFAULTS.target else _OVER_TARGET
            if system == OURS:
                style = style | {"facecolor": _BLUE}
            bar = panel.barh(row, cost, xerr=error, error_kw={"lw": 0.7}, lw=0.6, **style)
            panel.bar_label(bar, [f"${cost:.0f}, {rate:.1%} missed"], padding=4, fontsize=8.5)
            widest = max(widest, cost + error)
    panels[0].set(xlim=(0, 1.5 * widest), ylim=(len(systems) - 0.4, -0.6))
    panels[0].set_yticks(range(len(systems)), systems)
    for panel in panels[-2:]:
        panel.set_xlabel("cost of the day, $")
    target = f"the target of {DEFAULTS.target:.0%} missed"
    keys = {f"meets {target}": _ON_TARGET, f"is over {target}": _OVER_TARGET}
    _save(figure, path, [Patch(label=label, **style) for label, style in keys.items()])

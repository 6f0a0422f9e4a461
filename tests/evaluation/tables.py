"""Turns results into Markdown tables.

`results[cell][seed][system]` is a violation rate and a cost. A change is the mean, over scenarios,
of the relative change in the mean over seeds. Its 95% interval is a jackknife over the seeds.
"""

import numpy as np

from autoslo_core.objective import best_with_target
from tests.evaluation import published
from tests.evaluation.components import DEFAULTS

OURS, THEIRS = "our defaults", "paper, SLOs halved"
NEXT_BEST = "the next best of the paper's three"
PAPERS_RIVALS = ("one 64", "round robin 32 + 32", "queue-based scaling")
_ON_TARGET = ("Scenarios on target", "Runs on target")

# Student's t at 97.5%, by the number of seeds. Beyond these, the last is a little cautious.
_T = {2: 12.706, 3: 4.303, 4: 3.182, 5: 2.776, 6: 2.571, 7: 2.447, 8: 2.365, 9: 2.306, 10: 2.262}


def array(results, cells, system):
    """[seed, cell, 2]"""
    return np.array([[r[system] for r in results[cell].values()] for cell in cells]).swapaxes(0, 1)


def estimate(statistic, *arrays):
    """A statistic of the arrays' means over seeds, and the half-width of its interval."""
    seeds = len(arrays[0])
    value = statistic(*(each.mean(0) for each in arrays))
    if seeds < 2:
        return value, np.full_like(value, np.nan)
    left_out = [
        statistic(*(np.delete(each, seed, 0).mean(0) for each in arrays)) for seed in range(seeds)
    ]
    return value, _T[min(seeds, 10)] * np.sqrt((seeds - 1) * np.var(left_out, axis=0))


def change(system, baseline):
    return estimate(lambda a, b: (a / b - 1).mean(0), system, baseline)


def percent(value, error=np.nan):
    if np.isnan(value):
        return ""
    text = f"{value:+.1%}".replace("-", "−")
    return text if np.isnan(error) else f"{text} ± {100 * error:.1f}"


def _outcome(rate, cost, rate_error=np.nan, cost_error=np.nan):
    if np.isnan(rate_error):
        return f"{rate:.3f}, ${cost:.2f}"
    return f"{rate:.3f} ± {rate_error:.3f}, ${cost:.2f} ± {cost_error:.2f}"


def _changes(system, baseline, theirs):
    values, errors = change(system, baseline)
    return [*map(percent, values, errors), ", ".join(map(percent, theirs))]


def _on_target(outcomes):
    """How many scenarios meet the target in the mean over seeds, and how many single runs do."""
    rates = outcomes[..., 0]
    met = (rates.mean(0) <= DEFAULTS.target, rates <= DEFAULTS.target)
    return [f"{each.sum()} of {each.size}" for each in met]


def _markdown(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def systems_of(results):
    return list(next(iter(next(iter(results.values())).values())))


def component(name, results):
    first, *others = systems_of(results)
    baseline = array(results, results, first)
    rows = [[first, f"{baseline[..., 0].mean():.3f}", "", "", ""]]
    for system in others:
        outcomes, theirs = array(results, results, system), published.CHANGES[name].get(system, ())
        rows.append(
            [system, f"{outcomes[..., 0].mean():.3f}", *_changes(outcomes, baseline, theirs)]
        )
    return _markdown(["System", "Violation rate", "Violations", "Cost", "Published"], rows)


def tuner(results):
    rows = []
    for system in (THEIRS, OURS):
        for days in sorted({cell[2] for cell in results}):
            cells = [cell for cell in results if cell[2] == days]
            outcomes = array(results, cells, system)
            baseline = array(results, [(*cell[:2], 0) for cell in cells], system)
            theirs = published.CHANGES["tuner"].get(days, ()) if system == THEIRS else ()
            changes = _changes(outcomes, baseline, theirs) if days else [""] * 3
            mean = _outcome(*outcomes.mean((0, 1)))
            rows.append([system, days, mean, *_on_target(outcomes), *changes])
    header = ["System", "Days", "Mean", *_ON_TARGET, "Violations", "Cost", "Published"]
    return _markdown(header, rows)


def by_scenario(results, labels, theirs=None):
    """A row for each system, and a column for each scenario."""
    rows = []
    for system in systems_of(results):
        means, errors = estimate(lambda x: x, array(results, results, system))
        rows.append([system, *(_outcome(*m, *e) for m, e in zip(means, errors, strict=True))])
    if theirs:
        rows.append(["published AutoSLO", *(_outcome(*each) for each in theirs)])
    return _markdown(["System", *labels], rows)


def savings(results):
    """A row for each rival. The next best is chosen per scenario among the paper's rivals, by
    BestWithTarget."""
    outcomes = {name: array(results, results, name) for name in systems_of(results)}
    theirs = np.array([outcomes[name] for name in PAPERS_RIVALS])
    best = [best_with_target(means, DEFAULTS.target) for means in theirs.mean(1).swapaxes(0, 1)]
    next_best = np.stack([theirs[name, :, cell] for cell, name in enumerate(best)], axis=1)
    rows = []
    for name, rival in ({NEXT_BEST: next_best} | outcomes).items():
        costs = [
            percent(*np.array(change(outcomes[system], rival))[:, 1])
            if name not in (system, OURS)
            else ""
            for system in (THEIRS, OURS)
        ]
        rows.append([name, *_on_target(rival), *costs])
    return _markdown(["System", *_ON_TARGET, "`paper`'s cost against it", "Ours against it"], rows)

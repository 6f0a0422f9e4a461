"""Plans made by hand, for tests of whatever stores or follows one."""

from datetime import UTC, datetime

from autoslo_core.knobs import ScalingKnobs
from autoslo_core.simulator import Spinup
from autoslo_core.tuning.plan import Configuration, Plan, Score, Validation


def make_plan(start_s=0.0, spinups=(), initial=(), standing=False, price=1.0, **knobs):
    """`spinups` are (seconds after `start_s`, size)."""
    spinups = tuple(Spinup(*spinup) for spinup in spinups)
    configuration = Configuration(ScalingKnobs(**knobs), price, tuple(initial), standing, spinups)
    scores = Score(0.05, 0.06, 10.0), Score(0.2, 0.23, 9.0)
    validation = Validation(0.1, *scores, 100, 40, complete=True, model="0" * 12, seed=0)
    day = datetime.fromtimestamp(start_s, UTC).date()
    return Plan(day, start_s, 360.0, configuration, validation)

import math
from dataclasses import replace

import numpy as np
import pytest
import torch

from autoslo_core.errors import InputError
from autoslo_history.history import Execution, History, Status, Template
from autoslo_model import evaluation
from autoslo_model.holdout import hold_out
from autoslo_model.stage_fit import StageFitter
from autoslo_model.training.descent import Recipe
from autoslo_model.training.examples import build_examples
from autoslo_model.training.losses import paper_loss, two_heads_loss
from autoslo_model.training.material import Material
from autoslo_model.training.train import train
from tests.support.learning import history_of, made_up_records, template_of

QUICK = Recipe(max_epochs=1)


def first_query(status):
    """It runs from 0 to 10 with an isolated estimate of 2, and a neighbour arrives at 7."""
    template = Template("t", template_of().features)
    history = History.of(
        [Execution("q", 0, "c", 8, template, 10, status), Execution("n", 7, "c", 8, template, 1)]
    )
    return build_examples(history, np.full(2, 2.0), np.zeros((2, 0), np.float32)), np.arange(2)


def survival(seconds, median_s, scale):
    return 1 / (1 + (seconds / median_s) ** (1 / scale))


def density_of_log(seconds, median_s, scale):
    return survival(seconds, median_s, scale) * (1 - survival(seconds, median_s, scale)) / scale


@pytest.mark.parametrize("status", [Status.SUCCESS, Status.TIMEOUT, Status.FAILED])
def test_the_loss_is_the_likelihood_of_both_heads(status):
    examples, prefix = first_query(status)
    forecasts, hazards = [(8, 0.3), (9, 0.2)], [(6, 0.4), (12, 0.5)]
    heads = torch.tensor([[*f, *h] for f, h in zip(forecasts, hazards, strict=True)])
    heads = (heads / torch.tensor([2, 1, 2, 1])).log()
    ending = density_of_log if status is Status.SUCCESS else survival
    forecast = ending(10, *forecasts[0]) * ending(10, *forecasts[1]) ** 0.25
    hazard = survival(7, *hazards[0]) * ending(10, *hazards[1]) / survival(7, *hazards[1])
    loss = two_heads_loss(heads, prefix, examples, None)
    assert float(loss) == pytest.approx(-math.log(forecast * hazard), rel=1e-5)


@pytest.mark.parametrize(
    ("status", "share", "predicted_s", "q_error"),
    [
        (Status.SUCCESS, 0, (1, 20), 2),
        (Status.SUCCESS, 1, (1, 20), 7 * 2),  # Alone it took at least 7.
        (Status.SUCCESS, 1, (8, 5), 2),
        (Status.TIMEOUT, 0, (1, 20), 1),
        (Status.TIMEOUT, 0, (1, 5), 2),
    ],
)
def test_the_papers_loss_takes_censored_labels_as_lower_bounds(status, share, predicted_s, q_error):
    examples, prefix = first_query(status)
    heads = (torch.tensor(predicted_s)[:, None] / 2).log().expand(2, 4)
    loss = paper_loss(heads, prefix, examples, np.random.default_rng(0), share)
    assert math.exp(loss) == pytest.approx(q_error, rel=1e-5)


def test_a_trained_model_beats_stage_on_a_new_log_and_its_p90_holds(trained):
    history, model = history_of(made_up_records(600, (8, 16), seed=5)), trained.model
    at_arrival, replay, stage = (
        evaluation.accuracy(history, predict(model, history))
        for predict in (
            evaluation.predict_at_arrival,
            evaluation.predict_in_replay,
            evaluation.predict_isolated,
        )
    )
    assert at_arrival.p50 < 1.25 and replay.p50 < 1.25 and stage.p50 > 1.7
    assert 0.82 < at_arrival.under_p90 < 0.97
    assert trained.at_arrival.queries == 120 and trained.at_arrival.p50 < trained.stage_alone.p50


def test_the_same_seed_gives_the_same_file_even_on_the_shortest_log():
    history, steps = history_of(made_up_records(100)), []
    first = train(history, seed=1, recipe=QUICK, progress=lambda _, done: steps.append(done))
    assert train(history, seed=1, recipe=QUICK).model.data == first.model.data
    assert train(history, seed=2, recipe=QUICK).model.data != first.model.data
    assert steps == sorted(steps) and steps[-1] == 1


def test_with_the_papers_loss_both_heads_give_one_number():
    model = train(history_of(made_up_records(150)), use_paper_loss=True, recipe=QUICK).model
    head = model.weights.network.head
    assert np.array_equal(head[:, 0], head[:, 2]) and not head[:, 1::2].any()


def test_the_latest_queries_of_each_size_are_held_out():
    rows = made_up_records(100, (8,)) + [
        row._replace(start_s=row.start_s + 1e6) for row in made_up_records(200, (16,))
    ]
    assert np.flatnonzero(hold_out(history_of(rows))).tolist() == [
        *range(85, 100),
        *range(270, 300),
    ]


def test_too_little_data_is_refused():
    rows = made_up_records(140)
    failed = [row._replace(status=Status.FAILED) for row in rows]
    with pytest.raises(InputError, match="at least 100 successful queries, and there are 99"):
        train(history_of(failed[:41] + rows[41:]))
    with pytest.raises(InputError, match="and there are 0"):
        train(history_of([]))
    with pytest.raises(InputError, match="hardly any"):
        train(history_of(rows[:110] + failed[110:]))


def test_replay_never_reads_outcomes(trained):
    history = history_of(made_up_records(100))
    blind = replace(history, latency_s=history.latency_s * math.nan, status=history.status + 1)
    seen, unseen = (evaluation.predict_in_replay(trained.model, log) for log in (history, blind))
    assert np.array_equal(seen, unseen) and (seen.p90_s > seen.predicted_s).all()
    with pytest.raises(InputError, match="--mode replay"):
        evaluation.predict_at_arrival(trained.model, blind)


def test_a_warehouse_that_is_resized_is_predicted_at_each_size(trained):
    rows = made_up_records(40, (8, 16), load=1e-4)
    history = history_of([row._replace(cluster="one") for row in rows])
    for predict in (evaluation.predict_at_arrival, evaluation.predict_in_replay):
        assert evaluation.accuracy(history, predict(trained.model, history)).p50 < 1.4
    assert (
        evaluation.accuracy(history, evaluation.predict_isolated(trained.model, history)).p90 < 1.2
    )


def test_a_query_that_outlasts_many_others_is_a_neighbour_to_them_all():
    rows = made_up_records(1500, load=0.05)
    history = history_of([rows[0]._replace(latency_s=1e9), *rows[1:]])
    held_out = hold_out(history)
    material = Material.of(history, StageFitter(history, np.arange(1, 1500)), lambda done: None)
    examples, targets = material.held_out(held_out)
    assert examples.pairs.length[targets].min() == 2
    examples, targets = material.draw_epoch(~held_out, np.random.default_rng(0))
    # Only the long query itself found nothing running, in each of the two passes over the log.
    assert len(targets) == 2 * 1275 and (examples.pairs.length[targets] == 1).sum() == 2

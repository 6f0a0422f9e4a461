"""Gradient descent on Iconq+, epoch by epoch."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from autoslo_core.compiler import Integers
from autoslo_model.inputs import QUERY_FEATURES
from autoslo_model.training.batches import run_batch
from autoslo_model.training.examples import Examples
from autoslo_model.training.losses import Loss
from autoslo_model.training.network import IconqPlus

Forward: TypeAlias = Callable[[IconqPlus, Examples, Integers], tuple[Tensor, Integers]]

_WIDENINGS = (0.0, 0.15, 0.3, 0.5)


@dataclass(frozen=True)
class Recipe:
    batch_size: int = 128
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    # The model is a moving average of the weights, over about this many steps.
    averaged_steps: int = 200
    # A rebuilt state knows no template, and a template's first runs have no plan.
    template_dropout: float = 0.1
    # Without noise, the network knows a log's episodes by which templates were running.
    template_noise: float = 0.3
    max_epochs: int = 40
    patience: int = 8


@contextmanager
def repeatable(seed: int) -> Iterator[np.random.Generator]:
    """With one thread, sums always round alike. More would not speed up matrices this small."""
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    # Saturated gates give denormal numbers, on which a CPU is many times slower.
    torch.set_flush_denormal(True)
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            yield np.random.default_rng(seed)
    finally:
        torch.set_flush_denormal(False)
        torch.set_num_threads(threads)


class Descent:
    def __init__(
        self,
        network: IconqPlus,
        loss: Loss,
        recipe: Recipe,
        random: np.random.Generator,
        forward: Forward = run_batch,
    ) -> None:
        self.average = copy.deepcopy(network)
        self._network, self._loss, self._forward = network, loss, forward
        self._recipe, self._random, self._steps = recipe, random, 0
        self._optimizer = torch.optim.AdamW(
            network.parameters(), recipe.learning_rate, weight_decay=recipe.weight_decay, fused=True
        )

    def epoch(self, examples: Examples, rows: Integers) -> None:
        query, recipe = examples.query.copy(), self._recipe
        templates = query[:, len(QUERY_FEATURES) :]
        templates += self._random.normal(0, recipe.template_noise, templates.shape)
        templates[self._random.random(len(query)) < recipe.template_dropout] = 0
        examples = replace(examples, query=query)
        for batch in _split(self._random.permutation(rows), recipe.batch_size):
            heads, prefix = self._forward(self._network, examples, batch)
            self._optimizer.zero_grad()
            loss = self._loss(heads, prefix, examples, self._random) / len(batch)
            torch.autograd.backward(loss)
            torch.nn.utils.clip_grad_norm_(self._network.parameters(), 2.0, foreach=True)
            self._optimizer.step()
            self._steps += 1
            share = 1 / min(1 + self._steps / 4, recipe.averaged_steps)
            with torch.no_grad():
                both = zip(self.average.parameters(), self._network.parameters(), strict=True)
                for mean, latest in both:
                    mean.lerp_(latest, share)

    def mean_loss(self, examples: Examples, rows: Integers) -> float:
        """The loss once the spread is widened to suit.

        A network grows too sure of itself well before its medians stop improving, and
        calibration puts the first right.
        """
        totals = np.zeros(len(_WIDENINGS))
        with torch.no_grad():
            for batch in _split(rows, 512):
                heads, prefix = self._forward(self.average, examples, batch)
                for i, widening in enumerate(_WIDENINGS):
                    wider = heads + torch.tensor([0, widening, 0, widening])
                    totals[i] += float(
                        self._loss(wider, prefix, examples, np.random.default_rng(0))
                    )
        return float(totals.min()) / len(rows)

    def fit(
        self,
        draw_epoch: Callable[[], tuple[Examples, Integers]],
        held_out: tuple[Examples, Integers],
        progress: Callable[[float], None],
    ) -> tuple[IconqPlus, int]:
        """Stops early. Gives the network that did best on `held_out`, and its epoch's number."""
        best, best_epoch, best_loss = copy.deepcopy(self.average), 0, self.mean_loss(*held_out)
        for epoch in range(1, self._recipe.max_epochs + 1):
            self.epoch(*draw_epoch())
            if (loss := self.mean_loss(*held_out)) < best_loss:
                best, best_epoch, best_loss = copy.deepcopy(self.average), epoch, loss
            progress(epoch / self._recipe.max_epochs)
            if epoch - best_epoch >= self._recipe.patience:
                break
        return best, best_epoch


def _split(rows: Integers, most: int) -> list[Integers]:
    return np.array_split(rows, -(-len(rows) // most))

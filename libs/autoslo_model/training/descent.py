"""Gradient descent on Iconq+, epoch by epoch."""

import copy
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from autoslo_core.compiler import Floats, Integers
from autoslo_model.inputs import QUERY_FEATURES
from autoslo_model.training.batches import run_batch
from autoslo_model.training.examples import Examples
from autoslo_model.training.losses import Loss
from autoslo_model.training.network import IconqPlus

Forward: TypeAlias = Callable[[IconqPlus, Examples, Integers, Floats], tuple[Tensor, Integers]]


@dataclass(frozen=True)
class Recipe:
    batch_size: int = 128
    learning_rate: float = 3e-3
    weight_decay: float = 0.05
    # The model is a moving average of the weights, over about this many steps.
    averaged_steps: int = 200
    # A rebuilt state knows no template, and a template's first runs have no plan.
    template_dropout: float = 0.1
    max_epochs: int = 40
    patience: int = 5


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
        query[self._random.random(len(query)) < recipe.template_dropout, len(QUERY_FEATURES) :] = 0
        for batch in _split(self._random.permutation(rows), recipe.batch_size):
            heads, prefix = self._forward(self._network, examples, batch, query)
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
        total, random = 0.0, np.random.default_rng(0)
        with torch.no_grad():
            for batch in _split(rows, 1024):
                heads, prefix = self._forward(self.average, examples, batch, examples.query)
                total += float(self._loss(heads, prefix, examples, random))
        return total / len(rows)

    def until_no_better(
        self,
        examples: Examples,
        rows: Integers,
        held_out: Integers,
        progress: Callable[[float], None],
    ) -> tuple[IconqPlus, int]:
        """The network from the epoch that did best on `held_out`, and that epoch's number."""
        best, best_epoch = copy.deepcopy(self.average), 0
        best_loss = self.mean_loss(examples, held_out)
        for epoch in range(1, self._recipe.max_epochs + 1):
            self.epoch(examples, rows)
            if (loss := self.mean_loss(examples, held_out)) < best_loss:
                best, best_epoch, best_loss = copy.deepcopy(self.average), epoch, loss
            progress(epoch / self._recipe.max_epochs)
            if epoch - best_epoch >= self._recipe.patience:
                break
        return best, best_epoch


def _split(rows: Integers, most: int) -> list[Integers]:
    return np.array_split(rows, -(-len(rows) // most))

"""What training minimises. Each loss is a sum over the queries of a batch."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from autoslo_core.compiler import Integers
from autoslo_core.network import MAX_LOG_SCALE, MIN_LOG_SCALE
from autoslo_core.predictions import FORECAST_LOCATION, HAZARD_LOCATION
from autoslo_model.training.examples import Examples

Loss: TypeAlias = Callable[[Tensor, Integers, Examples, np.random.Generator], Tensor]

# Section 8.3.1.
CENSORED_SHARE = 0.005

_LATER_WEIGHT = 0.25


def two_heads_loss(
    heads: Tensor, prefix: Integers, examples: Examples, _: np.random.Generator
) -> Tensor:
    """The negative log-likelihood of both heads, at every prefix."""
    begins, ends, latency, succeeded, is_last = (
        torch.from_numpy(column[prefix])
        for column in (
            *(examples.begins, examples.ends, examples.latency),
            *(examples.succeeded, examples.is_last),
        )
    )
    # A weight may depend on a prefix's position, but never on how many prefixes follow it: their
    # number gives the latency away.
    position = examples.position[prefix]
    weight = np.where(position == 0, 1, _LATER_WEIGHT / position.clip(1)).astype(np.float32)
    location, log_scale = _head(heads, FORECAST_LOCATION)
    z = (latency - location) * torch.exp(-log_scale)
    forecast = softplus(z) + succeeded * (softplus(-z) + log_scale)

    # The query survives each gap between two arrivals, and ends in the last.
    location, log_scale = _head(heads, HAZARD_LOCATION)
    z_begins, z_ends = (torch.stack([begins, ends]) - location) * torch.exp(-log_scale)
    survived = softplus(z_ends) - softplus(z_begins)
    ended = (succeeded & is_last) * (softplus(-z_ends) + log_scale)
    return (torch.from_numpy(weight) * forecast + survived + ended).sum()


def paper_loss(
    heads: Tensor,
    prefix: Integers,
    examples: Examples,
    random: np.random.Generator,
    censored_share: float = CENSORED_SHARE,
) -> Tensor:
    """Section 4.3: the log of the Q-error with all neighbours known, and a few partial sets.

    It trains the forecast head's location alone.
    """
    is_last = examples.is_last[prefix]
    used = is_last | (random.random(len(prefix)) < censored_share)
    is_exact = torch.from_numpy(is_last & examples.succeeded[prefix])
    shortfall = torch.from_numpy(examples.ends[prefix]) - heads[:, FORECAST_LOCATION]
    errors = torch.where(is_exact, shortfall.abs(), shortfall.relu())
    return errors[torch.from_numpy(used)].sum()


def _head(heads: Tensor, location: int) -> tuple[Tensor, Tensor]:
    return heads[:, location], heads[:, location + 1].clamp(MIN_LOG_SCALE, MAX_LOG_SCALE)

"""Iconq+ in PyTorch. autoslo_core.network describes the same forward pass."""

import numpy as np
import torch
from torch import Tensor, nn

from autoslo_core.compiler import Floats
from autoslo_core.interaction import PAIR_FEATURES
from autoslo_core.network import Network
from autoslo_model.graph import Weights
from autoslo_model.states import WIDTH


class IconqPlus(nn.Module):
    """An interaction vector is the query's features, its neighbour's, and then the pair's."""

    def __init__(self, query_width: int) -> None:
        super().__init__()
        self.query_width = query_width
        self.embedding = nn.Linear(2 * query_width + len(PAIR_FEATURES), WIDTH)
        self.before = nn.LSTM(WIDTH, WIDTH)
        self.after = nn.LSTM(WIDTH, WIDTH)
        self.context = nn.Linear(2 * WIDTH, WIDTH)
        self.head_hidden = nn.Linear(WIDTH, WIDTH, bias=False)
        self.head = nn.Linear(WIDTH, 4)

    def heads(self, context: Tensor, hidden: Tensor) -> Tensor:
        """For each head, an offset from the log of Stage's estimate and the log of a scale."""
        heads: Tensor = self.head(torch.relu(context + self.head_hidden(hidden)))
        return heads

    def embedding_shares(self) -> tuple[Tensor, ...]:
        """The embedding's weights for the query, the neighbour and the pair: [inputs, W] each."""
        widths = [self.query_width, self.query_width, len(PAIR_FEATURES)]
        return tuple(torch.split(self.embedding.weight.T, widths))

    def forward(self, before: Tensor, after: Tensor) -> Tensor:
        """A full pass for one query: the heads at arrival, and after each later neighbour.

        `before` has the vectors of the earlier neighbours and then of the query with itself.
        """
        x = torch.relu(self.embedding(before))
        hidden, state = self.before(x)
        hidden = hidden[-1:]
        context = self.context(torch.cat([x[-1:], hidden], dim=1))
        if len(after):
            hidden = torch.cat([hidden, self.after(torch.relu(self.embedding(after)), state)[0]])
        return self.heads(context, hidden)

    def to_weights(self) -> Weights:
        as_target, as_neighbour, pair = self.embedding_shares()
        tensors = [pair]
        for lstm in (self.before, self.after):
            inputs, hidden, input_bias, hidden_bias = lstm.parameters()
            tensors += [torch.cat([inputs, hidden], dim=1).T, input_bias + hidden_bias]
        tensors += [self.context.weight.T, self.context.bias, self.head_hidden.weight.T]
        tensors += [self.head.weight.T, self.head.bias]
        own = (as_target, as_neighbour, self.embedding.bias)
        return Weights(Network(*map(_to_array, tensors)), *map(_to_array, own))

    @staticmethod
    def from_weights(weights: Weights) -> "IconqPlus":
        core = weights.network
        arrays = {
            "embedding.weight": np.vstack([weights.as_target, weights.as_neighbour, core.pair]).T,
            "embedding.bias": weights.embedding_bias,
            "context.weight": core.context.T,
            "context.bias": core.context_bias,
            "head_hidden.weight": core.head_hidden.T,
            "head.weight": core.head.T,
            "head.bias": core.head_bias,
        }
        for which in ("before", "after"):
            matrix, bias = getattr(core, which).T, getattr(core, f"{which}_bias")
            arrays[f"{which}.weight_ih_l0"] = matrix[:, :WIDTH]
            arrays[f"{which}.weight_hh_l0"] = matrix[:, WIDTH:]
            arrays[f"{which}.bias_ih_l0"], arrays[f"{which}.bias_hh_l0"] = bias, np.zeros_like(bias)
        network = IconqPlus(len(weights.as_target))
        network.load_state_dict({name: torch.tensor(array) for name, array in arrays.items()})
        return network.eval()


def _to_array(tensor: Tensor) -> Floats:
    return np.array(tensor.detach().numpy(), order="C")

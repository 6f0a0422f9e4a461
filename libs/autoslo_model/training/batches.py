"""The network's forward pass over many queries at once, with the heads at every prefix."""

from collections.abc import Iterator

import numpy as np
import torch
from torch import Tensor, nn

from autoslo_core.compiler import Floats, Integers
from autoslo_model.states import WIDTH
from autoslo_model.training.examples import Examples
from autoslo_model.training.network import IconqPlus

# Sequences are padded only to the longest in their bucket.
_BUCKET_EDGES = (6, 20, 44, 80)


def run_batch(network: IconqPlus, examples: Examples, rows: Integers) -> tuple[Tensor, Integers]:
    """The heads at every prefix of these queries, and which prefixes those are.

    The empty prefixes come first, in the order of `rows`.
    """
    target, context, hidden, cell = read_earlier(network, examples, rows)
    first, lengths = examples.first_prefix[rows], examples.later_count[rows]
    heads, prefixes = [network.heads(context, hidden)], [first]
    for group in buckets(lengths):
        steps = np.arange(1, lengths[group].max() + 1)[:, None]
        prefix = first[group] + np.minimum(steps, lengths[group])
        x = embed_later(network, examples, target[group], prefix)
        outputs, _ = network.after(x, (hidden[group][None], cell[group][None]))
        real = np.flatnonzero(steps <= lengths[group])
        padded = network.heads(context[group], outputs).flatten(0, 1)
        heads.append(padded.index_select(0, torch.from_numpy(real)))
        prefixes.append(prefix.ravel()[real])
    return torch.cat(heads), np.concatenate(prefixes)


def read_earlier(network: IconqPlus, examples: Examples, rows: Integers) -> tuple[Tensor, ...]:
    """Each query's share of the embedding, its context, and its LSTM state at arrival."""
    pairs, query = examples.pairs, examples.query
    target = torch.from_numpy(query[rows]) @ network.embedding_shares()[0] + network.embedding.bias
    first, lengths = pairs.first[rows], pairs.length[rows]
    groups, parts = list(buckets(lengths)), []
    for group in groups:
        # Padded at the front, so that every sequence ends at the last step.
        steps = np.arange(-lengths[group].max(), 0)[:, None] + lengths[group]
        row = first[group] + steps.clip(0)
        x = _embed(network, target[group], query[pairs.other[row]], pairs.before[row])
        parts.append(torch.cat([x[-1], *_skip_padding(network.before, x, steps < 0)], dim=1))
    joined = torch.cat(parts)[np.argsort(np.concatenate(groups))]
    itself, hidden, cell = joined.chunk(3, dim=1)
    return target, network.context(torch.cat([itself, hidden], dim=1)), hidden, cell


def embed_later(network: IconqPlus, examples: Examples, target: Tensor, prefix: Integers) -> Tensor:
    pairs = examples.pairs.after[examples.pair_row[prefix]]
    return _embed(network, target, examples.query[examples.neighbour[prefix]], pairs)


def buckets(lengths: Integers) -> Iterator[Integers]:
    """Positions in `lengths`, in groups of like length. Empty sequences are left out."""
    bucket = np.searchsorted(_BUCKET_EDGES, lengths)
    for each in np.unique(bucket[lengths > 0]):
        yield np.flatnonzero((bucket == each) & (lengths > 0))


def _embed(network: IconqPlus, target: Tensor, neighbours: Floats, pairs: Floats) -> Tensor:
    rest = torch.from_numpy(np.concatenate([neighbours, pairs], axis=-1))
    return torch.relu(target + rest @ network.embedding.weight[:, network.query_width :].T)


def _skip_padding(lstm: nn.LSTM, x: Tensor, is_padding: np.ndarray) -> tuple[Tensor, Tensor]:
    """The LSTM's final state, as if the padding at the front were not there.

    One more input shuts every gate while it is 1, so the state stays zero. A packed sequence
    would do the same, but PyTorch's fused CPU kernel does not take those.
    """
    inputs, *others = lstm.parameters()
    weights = [torch.cat([inputs, torch.full((4 * WIDTH, 1), -1e4)], dim=1), *others]
    x = torch.cat([x, torch.from_numpy(is_padding)[:, :, None]], dim=2)
    zeros = torch.zeros(1, x.shape[1], WIDTH)
    training = torch.is_grad_enabled()
    _, hidden, cell = torch.lstm(x, (zeros, zeros), weights, True, 1, 0.0, training, False, False)
    return hidden[0], cell[0]

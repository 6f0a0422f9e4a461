"""The paper's four variants (section 8.3.1), for tests.benchmarks.accuracy.

All have our width, Stage, drawing of examples and early stopping, and start from random weights.
The first three read later neighbours newest first, so each arrival makes them read all again.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch

from autoslo_core.fleet import MAX_TRACKED, empty_fleet
from autoslo_core.interaction import PAIR_FEATURES, describe_arrival
from autoslo_model.graph import build_graph
from autoslo_model.holdout import hold_out
from autoslo_model.inputs import QUERY_FEATURES
from autoslo_model.model import Model
from autoslo_model.model_file import ModelParts, pack
from autoslo_model.overlap import by_cluster
from autoslo_model.stage_fit import StageFitter
from autoslo_model.training import batches
from autoslo_model.training.descent import Descent, repeatable
from autoslo_model.training.examples import MAX_LATER, build_examples
from autoslo_model.training.losses import CENSORED_SHARE, paper_loss
from autoslo_model.training.material import Material
from autoslo_model.training.network import IconqPlus

SIZE_FEATURES = [
    QUERY_FEATURES.index(name) for name in ("size", "log_size", "inverse_size", "work")
]
CONTENTION = PAIR_FEATURES.index("contention")


@dataclass(frozen=True)
class Variant:
    knows_size: bool = True
    censored_share: float = CENSORED_SHARE
    newest_first: bool = True

    def forward(self, network, examples, rows):
        """The heads with all neighbours known, and at some partial sets."""
        first, lengths = examples.first_prefix[rows], examples.later_count[rows]
        owner = np.repeat(np.arange(len(rows)), lengths)
        partial_length = np.arange(len(owner)) - (np.cumsum(lengths) - lengths)[owner]
        chosen = torch.rand(len(owner)).numpy() < self.censored_share * torch.is_grad_enabled()
        owner = np.concatenate([np.arange(len(rows)), owner[chosen]])
        first, lengths = first[owner], np.concatenate([lengths, partial_length[chosen]])
        target, *state = (x[owner] for x in batches.read_earlier(network, examples, rows))

        def embed(group, position):
            prefix = first[group] + 1 + position
            return batches.embed_later(network, examples, target[group], prefix)

        return self.read_later(network, *state, lengths, embed), first + lengths

    def read_later(self, network, context, hidden, cell, lengths, embed):
        final = hidden.clone()
        for group in batches.buckets(lengths):
            position = np.minimum(np.arange(lengths[group].max())[:, None], lengths[group] - 1)
            if self.newest_first:
                position = lengths[group] - 1 - position
            state = (hidden[group][None], cell[group][None])
            outputs, _ = network.after(embed(group, position), state)
            final[group] = outputs[lengths[group] - 1, np.arange(len(group))]
        return network.heads(context, final)


VARIANTS = {
    "Iconq": Variant(knows_size=False, censored_share=0),
    "+Size": Variant(censored_share=0),
    "+Censored": Variant(),
    "Iconq+": Variant(newest_first=False),
}


def prepare(history):
    held_out = hold_out(history)
    fitter = StageFitter(history, np.flatnonzero(~held_out))
    return fitter, Material.of(history, fitter, lambda done: None), held_out


def train_variant(variant, material, held_out, recipe, seed):
    with repeatable(seed) as random:
        network = IconqPlus(len(material.scaling.mean))
        if not variant.knows_size:
            width, seen = network.query_width, torch.ones(network.embedding.in_features)
            seen[[*SIZE_FEATURES, *(width + i for i in SIZE_FEATURES), 2 * width + CONTENTION]] = 0
            network.embedding.weight.data *= seen
            network.embedding.weight.register_hook(lambda gradient: gradient * seen)
        # `forward` has drawn the partial sets already.
        descent = Descent(
            network, partial(paper_loss, censored_share=1), recipe, random, variant.forward
        )
        draw = partial(material.draw_epoch, ~held_out, random)
        return descent.fit(draw, material.held_out(held_out), lambda done: None)[0]


def inputs(fitter, material, history):
    """Stage's estimate and the network's input for each query of any log."""
    stage, trees = fitter.fit()
    network = build_graph(IconqPlus(len(material.scaling.mean)).to_weights())
    model, sizes = Model(pack(ModelParts(network, material.scaling, stage, trees))), stage.sizes
    each = [model.query_features(template, sizes) for template in history.templates]
    cell = (history.template, np.searchsorted(sizes, history.size))
    return tuple(np.array(part)[cell] for part in zip(*each, strict=True))


@torch.no_grad()
def follow(variant, network, history, isolated_s, query):
    """Predictions at arrival and with all neighbours known."""
    examples = build_examples(history, isolated_s, query)
    at_arrival = replace(examples, later_count=np.zeros_like(examples.later_count))
    batches_of_rows = np.array_split(np.arange(len(history)), len(history) // 256 + 1)
    for each in (at_arrival, examples):
        heads = torch.cat([variant.forward(network, each, rows)[0] for rows in batches_of_rows])
        yield isolated_s * np.exp(heads[:, 0].numpy())


@torch.no_grad()
def replay(variant, network, history, isolated_s, query):
    """The paper's simulator: a query ends when its latest prediction says so."""
    end_s = np.zeros(len(history))
    before, after = np.zeros((2, MAX_TRACKED + 1, len(PAIR_FEATURES)), np.float32)
    states = torch.zeros(3, len(history), network.context.out_features)
    later = torch.zeros(len(history), MAX_LATER, network.context.out_features)
    counts = np.zeros(len(history), np.int64)

    def embed(own, neighbours, pairs):
        vectors = np.hstack([query[own], query[neighbours], pairs])
        return network.embedding(torch.from_numpy(vectors)).relu()

    for rows, size in by_cluster(history):
        fleet, running = empty_fleet(1, 0), rows[:0]
        for i, now_s in zip(rows, history.start_s[rows], strict=True):
            running = running[end_s[running] > now_s]
            backlog, tracked = running[:-MAX_TRACKED], running[-MAX_TRACKED:]
            load = fleet.clusters[["size", "tracked", "backlog", "backlog_work_s"]]
            load[0] = (size, len(tracked), len(backlog), isolated_s[backlog].sum())
            fleet.running["arrival_s"][0, : len(tracked)] = history.start_s[tracked]
            fleet.running["isolated_s"][0, : len(tracked)] = isolated_s[tracked]
            describe_arrival(fleet, 0, isolated_s[i], now_s, before, after)

            running, everyone = np.append(running, i), np.append(tracked, i)
            x = embed(np.full(len(everyone), i), everyone, before[: len(everyone)])
            _, (hidden, cell) = network.before(x)
            states[:, i] = torch.cat(
                [network.context(torch.cat([x[-1:], hidden], 1)), hidden, cell]
            )
            x = embed(tracked, np.full(len(tracked), i), after[: len(tracked)])
            later[tracked, counts[tracked].clip(max=MAX_LATER - 1)] = x
            counts[tracked] = (counts[tracked] + 1).clip(max=MAX_LATER)

            def read(group, position, everyone=everyone):
                return later[everyone[group], position]

            heads = variant.read_later(network, *states[:, everyone], counts[everyone], read)
            latency_s = isolated_s[everyone] * np.exp(heads[:, 0].numpy())
            end_s[everyone] = np.maximum(history.start_s[everyone] + latency_s, now_s)
    return (end_s - history.start_s).clip(1e-3)

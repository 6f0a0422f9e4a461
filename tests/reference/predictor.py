"""Iconq+ as the paper describes it, in plain PyTorch: one batched model call per arrival.

tests/reference shares the weights and Stage's estimates with the product, and nothing else. It is
the oracle of the differential tests and the baseline of the speed benchmarks.
"""

import math
from dataclasses import dataclass, field, replace

import torch
from torch.nn.utils.rnn import pack_sequence

from autoslo_model.training.network import IconqPlus


@dataclass(frozen=True)
class LogLogistic:
    location: float
    scale: float

    def hazard(self, elapsed_s):
        """Cumulative."""
        if elapsed_s <= 0:
            return 0.0
        z = (math.log(elapsed_s) - self.location) / self.scale
        return max(z, 0) + math.log1p(math.exp(-abs(z)))

    def latency_at(self, hazard):
        return math.exp(self.location + self.scale * (hazard + math.log(-math.expm1(-hazard))))


@dataclass(frozen=True)
class Query:
    id: int
    arrival_s: float
    slo_s: float
    template: int


@dataclass
class Running:
    query: Query
    isolated_s: float
    features: list
    # The predictor's state and outputs.
    context: torch.Tensor = None
    hidden: torch.Tensor = None
    cell: torch.Tensor = None
    forecast: LogLogistic = None
    hazard: LogLogistic = None
    predicted_s: float = 0.0
    # For the simulator.
    final_hazard: float = 0.0
    end_s: float = 0.0


@dataclass
class Cluster:
    id: int
    size: int
    ready_at_s: float
    last_routed_s: float
    running: list = field(default_factory=list)
    windows: list = field(default_factory=list)  # Billed [start, end], the last perhaps still open.

    def copy(self):
        running, windows = [replace(r) for r in self.running], [[*w] for w in self.windows]
        return replace(self, running=running, windows=windows)


def interaction(own, neighbour, size, load, ahead):
    """`load` and `ahead` are each a count of queries and the sum of their isolated latencies."""
    gap_s = abs(own.query.arrival_s - neighbour.query.arrival_s)
    return [
        *own.features,
        *neighbour.features,
        neighbour.query.id > own.query.id,
        neighbour is own,
        math.log(neighbour.isolated_s / own.isolated_s),
        math.log1p(gap_s / own.isolated_s),
        math.log1p(gap_s / neighbour.isolated_s),
        math.log1p(gap_s),
        math.log1p((own.isolated_s + neighbour.isolated_s) / size),
        math.log1p(load[0]),
        math.log1p(load[1] / own.isolated_s),
        math.log1p(ahead[0]),
        math.log1p(ahead[1] / own.isolated_s),
    ]


class Predictor:
    def __init__(self, model, templates, sizes):
        self.network = IconqPlus.from_weights(model.weights)
        self.stage = {
            (t, size): (float(isolated_s), features.tolist())
            for t, template in enumerate(templates)
            for size, isolated_s, features in zip(
                sizes, *model.query_features(template, sizes), strict=True
            )
        }

    @torch.inference_mode()
    def predict(self, query, clusters):
        """For each cluster, copies of its running queries and then the new one, as they would be
        if the query went there."""
        arrivals, updated, before, after = [], [], [], []
        for cluster in clusters:
            new = Running(query, *self.stage[query.template, cluster.size])
            load = (len(cluster.running), sum(r.isolated_s for r in cluster.running))
            sequence, work_s = [], 0.0
            for count, running in enumerate(cluster.running):
                sequence.append(interaction(new, running, cluster.size, load, (count, work_s)))
                after.append(interaction(running, new, cluster.size, load, (count, work_s)))
                work_s += running.isolated_s
            before.append([*sequence, interaction(new, new, cluster.size, load, load)])
            arrivals.append(new)
            updated.append([replace(running) for running in cluster.running])

        network, others = self.network, [running for group in updated for running in group]
        x = network.embedding(torch.tensor([row for rows in before for row in rows] + after)).relu()
        *sequences, later = x.split([*map(len, before), len(after)])
        _, (hidden, cell) = network.before(pack_sequence(sequences, enforce_sorted=False))
        own = torch.stack([sequence[-1] for sequence in sequences])
        context, hidden, cell = network.context(torch.cat([own, hidden[0]], 1)), hidden[0], cell[0]
        if others:
            state = [torch.stack([r.hidden for r in others]), torch.stack([r.cell for r in others])]
            _, state = network.after(later[None], (state[0][None], state[1][None]))
            context = torch.cat([context, torch.stack([r.context for r in others])])
            hidden, cell = torch.cat([hidden, state[0][0]]), torch.cat([cell, state[1][0]])

        outputs = zip(context, hidden, cell, network.heads(context, hidden).tolist(), strict=True)
        for running, (*state, heads) in zip(arrivals + others, outputs, strict=True):
            running.context, running.hidden, running.cell = state
            running.forecast, running.hazard = (
                LogLogistic(math.log(running.isolated_s) + offset, math.exp(min(max(raw, -4), 1)))
                for offset, raw in (heads[:2], heads[2:])
            )
        return [[*group, new] for group, new in zip(updated, arrivals, strict=True)]

"""Rebuilds the starter model: `python -m autoslo_model.training.starter`.

It knows no workload. It sees only ratios of times, so it serves for milliseconds and for minutes.
"""

import math
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch

from autoslo_core.compiler import Doubles
from autoslo_core.interaction import PAIR_FEATURES
from autoslo_history.history import History
from autoslo_model.graph import build_graph
from autoslo_model.inputs import QUERY_FEATURES, Scaling, query_rows
from autoslo_model.model import STARTER_FILE
from autoslo_model.model_file import ModelParts, pack
from autoslo_model.overlap import mean_neighbours
from autoslo_model.stage import Stage
from autoslo_model.stage_fit import fit_crowding
from autoslo_model.training.descent import Descent, Recipe, repeatable
from autoslo_model.training.examples import build_examples
from autoslo_model.training.losses import two_heads_loss
from autoslo_model.training.network import IconqPlus
from autoslo_model.training.synthetic import draw_arrivals_s, draw_warehouse, execute

_SCALE_FREE_QUERY_FEATURES = ("doubt", "crowding")
_PAIR_FEATURES_IN_SECONDS = ("gap", "contention")


def build_starter(epochs: int = 36, warehouses: int = 120, seed: int = 0) -> bytes:
    """Each epoch is on new warehouses, so there is nothing to overfit."""
    blind = [PAIR_FEATURES.index(name) for name in _PAIR_FEATURES_IN_SECONDS]
    seen = np.isin(QUERY_FEATURES, _SCALE_FREE_QUERY_FEATURES).astype(np.float32)
    scaling = Scaling(low=0 * seen, high=seen, mean=seen * np.float32(0.5), factor=4 * seen)
    with repeatable(seed) as random:
        recipe = Recipe(batch_size=128, weight_decay=0.01, averaged_steps=300)
        descent = Descent(IconqPlus(len(QUERY_FEATURES)), two_heads_loss, recipe, random)
        for epoch in range(epochs):
            history, isolated_s, evidence, crowding = _draw_logs(random, warehouses)
            rows = query_rows(isolated_s, evidence, 1, crowding, np.zeros(0, np.float32))
            examples = build_examples(history, isolated_s, scaling.apply(rows))
            examples.pairs.before[:, blind] = examples.pairs.after[:, blind] = 0
            # Queries in a crowd cost the most to train on, and resemble each other the most.
            chance = 0.6 / (1 + examples.pairs.length / 8)
            chosen = np.flatnonzero(random.random(len(history)) < chance)
            loss = descent.mean_loss(examples, chosen[::16])
            print(f"epoch {epoch + 1} of {epochs}: loss {loss:.3f}", file=sys.stderr)
            descent.epoch(examples, chosen)
    with torch.no_grad():
        as_target, as_neighbour, pair = descent.average.embedding_shares()
        as_target[seen == 0] = as_neighbour[seen == 0] = pair[blind] = 0
    return pack(ModelParts(build_graph(descent.average.to_weights()), scaling, Stage()))


def _draw_logs(
    random: np.random.Generator, count: int
) -> tuple[History, Doubles, Doubles, Doubles]:
    """One cluster for each warehouse, with Stage's estimates, their evidence and its crowding."""
    logs = [_draw_log(random) for _ in range(count)]
    start_s, latency_s, *stage = (np.concatenate(column) for column in zip(*logs, strict=True))
    cluster = np.repeat(np.arange(count, dtype=np.int32), [len(log[0]) for log in logs])
    # Building examples reads no template, and takes each cluster's queries by themselves.
    history = replace(_history(start_s, latency_s, 0 * cluster), cluster=cluster)
    return history, stage[0], stage[1], stage[2]


def _draw_log(random: np.random.Generator) -> tuple[Doubles, ...]:
    shares_a_cpu = random.random() < 0.45
    warehouse = draw_warehouse(random, shares_a_cpu)
    is_swamped = random.random() < 0.1
    count = int(random.integers(300, 1500)) if is_swamped else 300
    peak = random.uniform(3, 20) if is_swamped else random.uniform(0.5, 2.5)

    templates = int(random.choice([1, 4, 20, 20, 60, 60]))
    template = random.integers(templates, size=count).astype(np.int32)
    typical_s = np.exp(random.normal(0, random.uniform(0.3, 1.6), templates))
    noise = random.uniform(0.03, 0.14 if shares_a_cpu else 0.22)
    work_s = typical_s[template] * np.exp(random.logistic(0, noise, count))
    # On a real warehouse a short query leaves most of the machines idle.
    heft = 0 if shares_a_cpu else random.uniform(0, 0.5)
    demand = ((typical_s / typical_s.mean()) ** heft).clip(0.2, 1.5)[template]

    gap_s = float(np.mean(work_s * demand)) / warehouse.throughput
    clients = math.inf
    if not is_swamped and random.random() < 0.2:
        clients, peak = int(random.choice([1, 2, 4, 8, 16, 48])), 3 * peak
    arrivals_s = draw_arrivals_s(random, count, gap_s, peak)
    start_s, end_s = execute(warehouse, arrivals_s, work_s, demand, clients)

    # Stage is wrong about a template by less, the more runs of it there have been.
    evidence = random.exponential(math.exp(random.uniform(0, 3)), templates)
    evidence[random.random(templates) < random.choice([0, 0, 0.05, 0.3])] = 0
    spread = np.where(evidence == 0, 1.2, np.sqrt(0.005 + 4 * noise**2 / (evidence + 0.3)))
    isolated_s = typical_s * np.exp(random.normal(0, spread))

    # Until Stage is fitted to a log it assumes equal shares, whatever the warehouse.
    crowding = Stage().crowding
    if random.random() < (0.3 if shares_a_cpu else 0.85):
        history = _history(start_s, end_s - start_s, template)
        crowding = fit_crowding(history, mean_neighbours(history))
    stage = (isolated_s[template], evidence[template], np.full(count, crowding))
    return start_s, end_s - start_s, *stage


def _history(start_s: Doubles, latency_s: Doubles, template: np.ndarray) -> History:
    zeros = np.zeros(len(start_s), np.int32)
    return History(
        query_id=zeros.astype(object),
        start_s=start_s,
        cluster=zeros,
        size=zeros + 1,
        template=template,
        latency_s=latency_s,
        status=zeros.astype(np.int8),
        slo_s=np.full(len(start_s), math.nan),
        cluster_names=(),
        templates=(),
    )


if __name__ == "__main__":
    (Path(__file__).parent.parent / STARTER_FILE).write_bytes(build_starter())

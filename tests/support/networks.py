"""Small models with known behaviour, for tests of the core."""

import numpy as np

from autoslo_core.interaction import PAIR_FEATURES
from autoslo_core.network import Network, SimulationModel

WIDTH = 32


def _zeros(*shape):
    return np.zeros(shape, np.float32)


def sharing_model(work_s, sizes=(8, 16, 32), interference=1.0, scale=0.2):
    """Template t takes work_s[t] / size alone, and (1 + n) ** interference times as long when it
    finds n queries running. Later arrivals do not change that."""
    network = Network(
        pair=_zeros(len(PAIR_FEATURES), WIDTH),
        before=_zeros(2 * WIDTH, 4 * WIDTH),
        before_bias=_zeros(4 * WIDTH),
        after=_zeros(2 * WIDTH, 4 * WIDTH),
        after_bias=_zeros(4 * WIDTH),
        context=_zeros(2 * WIDTH, WIDTH),
        context_bias=_zeros(WIDTH),
        head_hidden=_zeros(WIDTH, WIDTH),
        head=_zeros(WIDTH, 4),
        head_bias=np.float32([0, np.log(scale), 0, np.log(scale)]),
    )
    network.pair[PAIR_FEATURES.index("running_count"), 0] = 1
    network.context[0, 0] = 1
    network.head[0, [0, 2]] = interference
    embeddings = _zeros(len(work_s), len(sizes), WIDTH)
    isolated_s = np.outer(work_s, 1 / np.array(sizes))
    return SimulationModel(network, np.array(sizes), isolated_s, embeddings, embeddings)

"""Iconq+ as an ONNX graph: one call takes a query to every cluster. See autoslo_core.network.

For C clusters, R running queries in all, and at most T - 1 on any one cluster:

    query        [C, F]      the arriving query's scaled features, on each cluster
    states       [R, 5W]
    cluster      [R]         where each running query is
    after_pairs  [R, P]
    before_pairs [T, C, P]
    own_pairs    [C, P]      the last real pair of each cluster: the query with itself
    neighbour    [T, C]      whom each pair is about: a row of `states`, or R + c for the query
    steps        [C]         how many of the T pairs are real

The outputs, `new_states` and `heads`, have the R running queries and then the C arrivals.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from autoslo_core.compiler import Floats
from autoslo_core.interaction import PAIR_FEATURES
from autoslo_core.network import STATE_PARTS, Network
from autoslo_model.states import VECTORS_WIDTH, WIDTH

OPERATORS = frozenset(
    {"Add", "Concat", "Gather", "Gemm", "LSTM", "MatMul", "Relu", "Split", "Squeeze", "Unsqueeze"}
)

# PyTorch orders an LSTM's gates input, forget, cell, output. ONNX: input, output, forget, cell.
_ONNX_GATES = np.arange(4 * WIDTH).reshape(4, WIDTH)[[0, 3, 1, 2]].ravel()
_TORCH_GATES = np.argsort(_ONNX_GATES)
_LSTM_MATRICES = ("input", "hidden")


class Weights(NamedTuple):
    """The core's weights, and the embedding layer's share for each query's own features."""

    network: Network
    as_target: Floats  # [F, W]
    as_neighbour: Floats  # [F, W]
    embedding_bias: Floats  # [W]


def build_graph(weights: Weights) -> bytes:
    nodes: list[onnx.NodeProto] = []

    def op(kind: str, *inputs: str, name: str = "", **attributes: Any) -> str:
        name = name or f"{kind.lower()}_{len(nodes)}"
        nodes.append(helper.make_node(kind, inputs, [name], **attributes))
        return name

    def embed(target: str, neighbour: str, pairs: str) -> str:
        return op("Relu", op("Add", op("Add", op("MatMul", pairs, "pair"), target), neighbour))

    def lstm(which: str, x: str, *rest: str) -> list[str]:
        inputs = [x, f"{which}_input", f"{which}_hidden", f"{which}_bias", *rest]
        outputs = [f"{which}_h", f"{which}_c"]
        nodes.append(helper.make_node("LSTM", inputs, ["", *outputs], hidden_size=WIDTH))
        return [op("Squeeze", output, "first_axis") for output in outputs]

    parts = [f"part_{i}" for i in range(STATE_PARTS)]
    nodes.append(helper.make_node("Split", ["states"], parts, axis=1, num_outputs=STATE_PARTS))
    target, neighbour, context, hidden, cell = parts
    own_target = op("Gemm", "query", "as_target", "embedding_bias")
    own_neighbour = op("MatMul", "query", "as_neighbour")

    # The new query reads its earlier neighbours, and then itself.
    earlier = op("Gather", op("Concat", neighbour, own_neighbour, axis=0), "neighbour")
    own_hidden, own_cell = lstm("before", embed(own_target, earlier, "before_pairs"), "steps")
    itself = embed(own_target, own_neighbour, "own_pairs")
    own_context = op("Gemm", op("Concat", itself, own_hidden, axis=1), "context", "context_bias")

    # Each running query takes one more step.
    later = embed(target, op("Gather", own_neighbour, "cluster"), "after_pairs")
    x, h, c = (op("Unsqueeze", value, "first_axis") for value in (later, hidden, cell))
    hidden, cell = lstm("after", x, "", h, c)

    running = op("Concat", target, neighbour, context, hidden, cell, axis=1)
    own = op("Concat", own_target, own_neighbour, own_context, own_hidden, own_cell, axis=1)
    op("Concat", running, own, axis=0, name="new_states")
    hidden = op("Concat", hidden, own_hidden, axis=0)
    layer = op("Gemm", hidden, "head_hidden", op("Concat", context, own_context, axis=0))
    op("Gemm", op("Relu", layer), "head", "head_bias", name="heads")

    declare, pairs = helper.make_tensor_value_info, len(PAIR_FEATURES)
    graph = helper.make_graph(
        nodes,
        "iconq_plus",
        [
            declare("query", TensorProto.FLOAT, ["C", len(weights.as_target)]),
            declare("states", TensorProto.FLOAT, ["R", VECTORS_WIDTH]),
            declare("cluster", TensorProto.INT32, ["R"]),
            declare("after_pairs", TensorProto.FLOAT, ["R", pairs]),
            declare("before_pairs", TensorProto.FLOAT, ["T", "C", pairs]),
            declare("own_pairs", TensorProto.FLOAT, ["C", pairs]),
            declare("neighbour", TensorProto.INT32, ["T", "C"]),
            declare("steps", TensorProto.INT32, ["C"]),
        ],
        [
            declare("new_states", TensorProto.FLOAT, ["N", VECTORS_WIDTH]),
            declare("heads", TensorProto.FLOAT, ["N", 4]),
        ],
        [numpy_helper.from_array(value, name) for name, value in _initializers(weights).items()],
    )
    # Fixed versions, so that a newer onnx package writes nothing that an older runtime refuses.
    model = helper.make_model(graph, ir_version=8, opset_imports=[helper.make_opsetid("", 18)])
    return bytes(model.SerializeToString())


def _initializers(weights: Weights) -> dict[str, np.ndarray[Any, Any]]:
    arrays = weights._asdict() | weights.network._asdict()
    del arrays["network"]
    for which in ("before", "after"):
        matrix, bias = arrays.pop(which).T[_ONNX_GATES], arrays[f"{which}_bias"][_ONNX_GATES]
        arrays[f"{which}_input"] = matrix[None, :, :WIDTH]
        arrays[f"{which}_hidden"] = matrix[None, :, WIDTH:]
        arrays[f"{which}_bias"] = np.concatenate([bias, np.zeros_like(bias)])[None]
    return arrays | {"first_axis": np.zeros(1, np.int64)}


def read_weights(graph: bytes, query_width: int) -> Weights:
    """Raises ValueError or KeyError unless every weight is there, finite and of the right shape."""
    found = {t.name: t for t in onnx.load_model_from_string(graph).graph.initializer}
    shapes: Mapping[str, tuple[int, ...]] = {
        "as_target": (query_width, WIDTH),
        "as_neighbour": (query_width, WIDTH),
        "embedding_bias": (WIDTH,),
        "pair": (len(PAIR_FEATURES), WIDTH),
        **{f"{w}_{p}": (1, 4 * WIDTH, WIDTH) for w in ("before", "after") for p in _LSTM_MATRICES},
        **{f"{which}_bias": (1, 8 * WIDTH) for which in ("before", "after")},
        "context": (2 * WIDTH, WIDTH),
        "context_bias": (WIDTH,),
        "head_hidden": (WIDTH, WIDTH),
        "head": (WIDTH, 4),
        "head_bias": (4,),
    }
    arrays: dict[str, Any] = {}
    for name, shape in shapes.items():
        array = arrays[name] = numpy_helper.to_array(found[name])
        # The compiled core checks no bounds, so a wrong shape must never reach it.
        if array.shape != shape or array.dtype != np.float32 or not np.isfinite(array).all():
            raise ValueError(f"the weights {name} are not {shape} finite numbers")
    for which in ("before", "after"):
        matrix = np.hstack([arrays.pop(f"{which}_{part}")[0] for part in _LSTM_MATRICES])
        arrays[which] = matrix[_TORCH_GATES].T
        arrays[f"{which}_bias"] = arrays[f"{which}_bias"].reshape(2, -1).sum(0)[_TORCH_GATES]
    arrays = {name: np.array(array, order="C") for name, array in arrays.items()}
    return Weights(Network(*(arrays.pop(name) for name in Network._fields)), **arrays)

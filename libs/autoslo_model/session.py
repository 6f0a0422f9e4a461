"""ONNX Runtime sessions for the two graphs of a model file."""

from collections.abc import Collection
from typing import Any

import onnx
import onnxruntime


def open_session(graph: bytes, operators: Collection[str]) -> Any:
    """Raises ValueError for a graph that could do more than ours: loop, or read another file."""
    model = onnx.load_model_from_string(graph)
    if unknown := {node.op_type for node in model.graph.node} - set(operators):
        raise ValueError(f"it uses the operator {min(unknown)[:40]!r}")
    tensors = [*model.graph.initializer, *(a.t for n in model.graph.node for a in n.attribute)]
    if model.functions or model.graph.sparse_initializer or any(t.external_data for t in tensors):
        raise ValueError("it refers to data outside its graph")
    options = onnxruntime.SessionOptions()
    # A call takes well under a millisecond, which is less than it costs to share it out.
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.log_severity_level = 4
    return onnxruntime.InferenceSession(graph, options, providers=["CPUExecutionProvider"])

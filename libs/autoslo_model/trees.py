"""Stage's boosted trees in ONNX, so that serving needs only ONNX Runtime."""

from collections.abc import Mapping
from typing import Any

from onnx import TensorProto, helper

from autoslo_core.compiler import Floats
from autoslo_model.session import open_session

_NODE_FIELDS = (
    *("treeids", "nodeids", "modes", "featureids", "values"),
    *("truenodeids", "falsenodeids", "missing_value_tracks_true"),
)
_LEAF_FIELDS = ("treeids", "nodeids", "ids", "weights")


class Trees:
    def __init__(self, graph: bytes) -> None:
        self._session = open_session(graph, {"TreeEnsembleRegressor", "Identity"})

    def __call__(self, rows: Floats) -> Floats:
        log_s: Floats = self._session.run(None, {"rows": rows})[0].ravel()
        return log_s


def trees_to_onnx(dump: Mapping[str, Any]) -> bytes:
    """From LightGBM's `dump_model`. onnxmltools does the same, in longer than it takes to fit."""
    nodes: list[tuple[Any, ...]] = []
    leaves: list[tuple[Any, ...]] = []
    for tree, info in enumerate(dump["tree_info"]):
        queue = [info["tree_structure"]]
        for at, node in enumerate(queue):
            if "leaf_value" in node:
                nodes.append((tree, at, "LEAF", 0, 0.0, 0, 0, 0))
                leaves.append((tree, at, 0, float(node["leaf_value"])))
                continue
            threshold = min(max(float(node["threshold"]), -1e30), 1e30)
            # Where training met no missing value, LightGBM reads one as zero.
            missing_left = node["default_left"] if node["missing_type"] == "NaN" else threshold >= 0
            split = ("BRANCH_LEQ", node["split_feature"], threshold, len(queue), len(queue) + 1)
            nodes.append((tree, at, *split, int(missing_left)))
            queue += [node["left_child"], node["right_child"]]

    attributes: dict[str, Any] = {"n_targets": 1, "domain": "ai.onnx.ml"}
    for kind, fields, rows in (("nodes", _NODE_FIELDS, nodes), ("target", _LEAF_FIELDS, leaves)):
        for field, column in zip(fields, zip(*rows, strict=True), strict=True):
            attributes[f"{kind}_{field}"] = column
    declare = helper.make_tensor_value_info
    graph = helper.make_graph(
        [helper.make_node("TreeEnsembleRegressor", ["rows"], ["log_s"], **attributes)],
        "stage",
        [declare("rows", TensorProto.FLOAT, ["N", dump["max_feature_idx"] + 1])],
        [declare("log_s", TensorProto.FLOAT, ["N", 1])],
    )
    opsets = [helper.make_opsetid("", 18), helper.make_opsetid("ai.onnx.ml", 3)]
    return bytes(helper.make_model(graph, ir_version=8, opset_imports=opsets).SerializeToString())

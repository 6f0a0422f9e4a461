import contextlib
import io
import json
import zipfile

import numpy as np
import onnx
import pytest
from hypothesis import given
from hypothesis import strategies as st

from autoslo_core.errors import InputError
from autoslo_model.graph import build_graph
from autoslo_model.model import Model
from autoslo_model.model_file import MAX_FILE_BYTES


def members(data):
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def with_member(model, name, content):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for each, data in (members(model.data) | {name: content}).items():
            if data is not None:
                archive.writestr(each, data)
    return buffer.getvalue()


def with_fields(model, **fields):
    description = json.loads(members(model.data)["model.json"])
    return with_member(model, "model.json", json.dumps(description | fields))


def test_a_model_is_onnx_and_json_and_loads_from_a_path(trained, tmp_path):
    files = members(trained.model.data)
    assert set(files) == {"model.json", "network.onnx", "stage.onnx"}
    onnx.checker.check_model(onnx.load_model_from_string(files["network.onnx"]), full_check=True)
    (tmp_path / "m").write_bytes(trained.model.data)
    loaded = Model.load(tmp_path / "m")
    assert loaded.version == trained.model.version != Model.starter().version
    assert not loaded.is_starter and Model.load(None).is_starter


def test_a_newer_format_asks_for_an_upgrade(trained):
    with pytest.raises(InputError, match=r"x\.model has format 2.*upgrade AutoSLO"):
        Model.from_bytes(with_fields(trained.model, format_version=2, sizes="?"), "x.model")


@pytest.mark.parametrize(
    ("fields", "cause"),
    [
        ({"pair_features": ["gap"]}, "other features"),
        ({"sizes": [16, 8]}, "out of order"),
        ({"cache": {"f": [1, [0.0]]}}, "cache does not match"),
        ({"cache": {"f": [1, [float("nan"), 0]]}}, "cache"),
        ({"crowding": -1}, "crowding"),
        ({"vocabulary": {}}, "scaling does not match"),
        ({"format": "other"}, "format"),
    ],
)
def test_a_description_that_makes_no_sense_is_refused(trained, fields, cause):
    with pytest.raises(InputError, match=f"damaged.*{cause}"):
        Model.from_bytes(with_fields(trained.model, **fields))


@pytest.mark.parametrize("name", ["model.json", "network.onnx", "stage.onnx"])
@pytest.mark.parametrize("content", [None, b"", b"\x80\x04junk"])
def test_a_missing_or_unreadable_member_is_refused(trained, name, content):
    with pytest.raises(InputError, match="damaged"):
        Model.from_bytes(with_member(trained.model, name, content))


@pytest.mark.parametrize("bias", [np.full(4, np.nan, np.float32), np.zeros(1, np.float32)])
def test_weights_must_be_finite_and_of_the_right_shape(trained, bias):
    weights = trained.model.weights
    graph = build_graph(weights._replace(network=weights.network._replace(head_bias=bias)))
    with pytest.raises(InputError, match="head_bias"):
        Model.from_bytes(with_member(trained.model, "network.onnx", graph))


def test_a_graph_may_not_read_another_file_or_use_other_operators(trained):
    graph = onnx.load_model_from_string(trained.model.parts.network)
    graph.graph.initializer[0].external_data.add(key="location", value="weights.bin")
    with pytest.raises(InputError, match="outside its graph"):
        Model.from_bytes(with_member(trained.model, "network.onnx", graph.SerializeToString()))
    graph.graph.node[0].op_type = "Loop"
    with pytest.raises(InputError, match="'Loop'"):
        Model.from_bytes(with_member(trained.model, "network.onnx", graph.SerializeToString()))


def test_oversized_files_are_refused(trained):
    with pytest.raises(InputError, match="over 16 MB"):
        Model.from_bytes(bytes(MAX_FILE_BYTES + 1))
    with pytest.raises(InputError, match="unpacks to over"):
        Model.from_bytes(with_member(trained.model, "padding", bytes(65 << 20)))


@given(st.floats(0, 1, exclude_max=True), st.integers(1, 255))
def test_damage_anywhere_is_refused_or_changes_no_content(place, flip):
    data = bytearray(Model.starter().data)
    at = int(place * len(data))
    with pytest.raises(InputError):
        Model.from_bytes(bytes(data[:at]))
    data[at] ^= flip
    with contextlib.suppress(InputError):
        assert Model.from_bytes(bytes(data)).parts.network == Model.starter().parts.network

"""The model file: a zip archive of model.json, network.onnx and, once fitted, stage.onnx."""

import io
import zipfile
from dataclasses import asdict, dataclass, replace
from typing import Annotated, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from autoslo_core.errors import InputError
from autoslo_core.interaction import PAIR_FEATURES
from autoslo_model.inputs import QUERY_FEATURES, Scaling
from autoslo_model.stage import Curve, Stage
from autoslo_model.vocabulary import Vocabulary

FORMAT_VERSION = 1

MAX_FILE_BYTES = 16 << 20
_MAX_UNPACKED_BYTES = 64 << 20

_Float32 = Annotated[float, Field(ge=-1e30, le=1e30)]
_LogSeconds = Annotated[float, Field(ge=-100, le=100)]


@dataclass(frozen=True)
class ModelParts:
    network: bytes
    scaling: Scaling
    stage: Stage  # Without its trees, which are next.
    trees: bytes | None = None
    trained_on: int = 0  # How many queries of a real workload.


class _Header(BaseModel):
    format: Literal["autoslo-model"]
    format_version: int = Field(ge=1)


class _Description(_Header):
    model_config = ConfigDict(allow_inf_nan=False)

    pair_features: tuple[str, ...]
    query_features: tuple[str, ...]
    trained_on: int = Field(ge=0)
    scaling: dict[Literal["low", "high", "mean", "factor"], list[_Float32]]
    sizes: tuple[Annotated[int, Field(gt=0)], ...]
    speedup: float = Field(ge=0, le=2)
    crowding: float = Field(ge=0, le=2)
    vocabulary: Vocabulary
    cache: dict[str, tuple[Annotated[float, Field(ge=0)], tuple[_LogSeconds, ...]]]


def pack(parts: ModelParts) -> bytes:
    """The same parts always give the same bytes."""
    stage = parts.stage
    description = _Description(
        format="autoslo-model",
        format_version=FORMAT_VERSION,
        pair_features=PAIR_FEATURES,
        query_features=QUERY_FEATURES,
        trained_on=parts.trained_on,
        scaling={name: row.tolist() for name, row in asdict(parts.scaling).items()},
        sizes=stage.sizes,
        speedup=stage.speedup,
        crowding=stage.crowding,
        vocabulary=stage.vocabulary,
        cache=dict(stage.cache),
    )
    members = {"model.json": description.model_dump_json().encode(), "network.onnx": parts.network}
    if parts.trees is not None:
        members["stage.onnx"] = parts.trees
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def unpack(data: bytes) -> ModelParts:
    """Raises InputError for a newer format, and for damage whatever its readers raise."""
    if len(data) > MAX_FILE_BYTES:
        raise ValueError(f"it is over {MAX_FILE_BYTES >> 20} MB")
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > _MAX_UNPACKED_BYTES:
            raise ValueError(f"it unpacks to over {_MAX_UNPACKED_BYTES >> 20} MB")
        description = _describe(_read(archive, "model.json"))
        network = _read(archive, "network.onnx")
        trees = _read(archive, "stage.onnx") if description.sizes else None

    sizes, vocabulary = description.sizes, description.vocabulary
    if (description.pair_features, description.query_features) != (PAIR_FEATURES, QUERY_FEATURES):
        raise ValueError("it was trained on other features than this release computes")
    if list(sizes) != sorted(set(sizes)):
        raise ValueError("its sizes are out of order")
    if any(len(log_s) != len(sizes) for _, log_s in description.cache.values()):
        raise ValueError("its cache does not match its sizes")
    scaling = Scaling(**{name: np.array(x, np.float32) for name, x in description.scaling.items()})
    if {len(row) - len(QUERY_FEATURES) for row in description.scaling.values()} not in (
        {0},
        {vocabulary.width},
    ):
        raise ValueError("its scaling does not match its features")
    stage = Stage(sizes, description.speedup, description.crowding, vocabulary)
    cache = {fingerprint: Curve(*curve) for fingerprint, curve in description.cache.items()}
    return ModelParts(network, scaling, replace(stage, cache=cache), trees, description.trained_on)


def _read(archive: zipfile.ZipFile, name: str) -> bytes:
    with archive.open(name) as member:
        # With a count, no more is inflated than was asked for, whatever the archive claims.
        return member.read(_MAX_UNPACKED_BYTES)


def _describe(text: bytes) -> _Description:
    try:
        if (version := _Header.model_validate_json(text).format_version) > FORMAT_VERSION:
            raise InputError(
                f"has format {version}, and this release reads up to {FORMAT_VERSION}: "
                "upgrade AutoSLO."
            )
        return _Description.model_validate_json(text)
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"]))[:80]
        raise ValueError(f"model.json {place}: {first['msg']}") from None

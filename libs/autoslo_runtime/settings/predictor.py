"""The predictor service."""

from pydantic import Field

from autoslo_runtime.settings.base import Listener


class PredictorSettings(Listener):
    """The predictor service."""

    port: int = Field(default=50052, ge=0, le=65535, description="gRPC port.")

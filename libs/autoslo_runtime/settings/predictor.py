"""The predictor service."""

from pydantic import Field

from autoslo_runtime.settings.base import Listener
from autoslo_runtime.settings.duration import Duration


class PredictorSettings(Listener):
    """The predictor service."""

    port: int = Field(default=50052, ge=0, le=65535, description="gRPC port.")
    timeout_s: Duration = Field(
        default=0.25,
        gt=0,
        description="How long a router waits for a prediction before it routes by load alone.",
    )
    refresh_s: Duration = Field(
        default=2.0, gt=0, description="How often a predictor looks for a new model in Redis."
    )

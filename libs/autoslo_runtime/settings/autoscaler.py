"""The autoscaler service."""

from pydantic import Field

from autoslo_runtime.settings.base import Listener


class AutoscalerSettings(Listener):
    """The autoscaler service."""

    port: int = Field(default=50053, ge=0, le=65535, description="gRPC port.")

"""The tuner service."""

from pydantic import Field

from autoslo_runtime.settings.base import Listener


class TunerSettings(Listener):
    """The tuner service."""

    port: int = Field(default=50054, ge=0, le=65535, description="gRPC port.")

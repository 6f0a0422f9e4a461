"""The router service."""

from pydantic import Field

from autoslo_runtime.settings.base import Listener


class RouterSettings(Listener):
    """The router service."""

    port: int = Field(default=50051, ge=0, le=65535, description="gRPC port.")

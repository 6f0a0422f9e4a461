"""Logs, traces and metrics."""

from typing import Literal

from pydantic import Field

from autoslo_runtime.settings.base import Section
from autoslo_runtime.settings.duration import Duration


class TelemetrySettings(Section):
    """Logs, traces and metrics. For Prometheus, set each service's `metrics_port`."""

    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="The least severe messages that are logged."
    )
    log_format: Literal["json", "text"] = Field(
        default="json", description="How logs are written to stderr."
    )
    otlp_endpoint: str | None = Field(
        default=None,
        pattern=r"^https?://\S+$",
        description="An OTLP/gRPC collector for traces and metrics, like `http://collector:4317`.",
    )
    trace_sample_ratio: float = Field(
        default=0.1,
        ge=0,
        le=1,
        description="Share of calls traced, where the caller has not decided.",
    )
    export_interval_s: Duration = Field(
        default=10.0, gt=0, description="How often traces and metrics go to the collector."
    )

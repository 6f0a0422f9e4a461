"""Switches telemetry on for a service's process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from autoslo_runtime.settings.base import Listener
from autoslo_runtime.settings.telemetry import TelemetrySettings
from autoslo_runtime.telemetry.logs import configure_logs


@contextmanager
def telemetry(
    service: str, settings: TelemetrySettings, listener: Listener | None
) -> Iterator[None]:
    configure_logs(service, settings)
    with ExitStack() as stack:
        if settings.otlp_endpoint or (listener and listener.metrics_port):
            # Here, because OpenTelemetry is slow to import.
            from autoslo_runtime.telemetry.exporters import exporting

            stack.enter_context(exporting(service, settings, listener))
        yield

"""Logs, traces and metrics. OpenTelemetry is imported only when it is switched on."""

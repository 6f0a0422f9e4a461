"""Latency objectives."""

from autoslo_runtime.settings.base import Section


class SloSettings(Section):
    """Latency objectives."""

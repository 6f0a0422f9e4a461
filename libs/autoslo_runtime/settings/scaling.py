"""When clusters are added and removed."""

from autoslo_runtime.settings.base import Section


class ScalingSettings(Section):
    """When clusters are added and removed."""

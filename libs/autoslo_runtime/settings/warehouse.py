"""The clusters that run queries."""

from autoslo_runtime.settings.base import Section


class WarehouseSettings(Section):
    """The clusters that run queries."""

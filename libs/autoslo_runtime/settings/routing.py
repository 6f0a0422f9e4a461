"""How a query's cluster is picked."""

from autoslo_runtime.settings.base import Section


class RoutingSettings(Section):
    """How a query's cluster is picked."""

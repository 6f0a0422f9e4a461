"""How the latency model is trained."""

from autoslo_runtime.settings.base import Section


class TrainingSettings(Section):
    """How the latency model is trained."""

"""How the latency model is retrained."""

from pydantic import Field

from autoslo_runtime.settings.base import Section


class TrainingSettings(Section):
    """How the tuner retrains the latency model from the routers' training log."""

    enabled: bool = Field(
        default=True, description="Whether each tuning run starts by training a new model."
    )
    min_improvement: float = Field(
        default=0.01,
        ge=0,
        lt=1,
        description="The share by which a new model's typical Q-error on held-out queries must "
        "be lower than the current model's, for it to be promoted.",
    )

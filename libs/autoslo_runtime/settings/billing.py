"""What the warehouse charges."""

from pydantic import Field

from autoslo_runtime.settings.base import Section
from autoslo_runtime.settings.duration import Duration


class BillingSettings(Section):
    """What the warehouse charges. The defaults are Redshift Serverless's."""

    price_per_unit_hour: float = Field(
        default=0.375, gt=0, description="Dollars for one unit of size (an RPU) for an hour."
    )
    minimum_s: Duration = Field(
        default=60.0, description="The least time billed when an idle cluster starts a query."
    )

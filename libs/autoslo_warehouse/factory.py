"""Picks the configured provider."""

from autoslo_runtime.settings import Settings
from autoslo_warehouse.provider import Provider


def make_provider(settings: Settings) -> Provider:
    """Contacts nothing, so a router can call it too. Imports only what that provider needs."""
    if settings.warehouse.provider == "static":
        from autoslo_warehouse.static import StaticProvider

        return StaticProvider(settings.warehouse.static)

    if settings.warehouse.provider == "redshift":
        from autoslo_warehouse.redshift.provider import RedshiftProvider

        return RedshiftProvider(settings.warehouse.redshift)

    from autoslo_warehouse.local.provider import LocalProvider

    return LocalProvider(settings.warehouse.local)

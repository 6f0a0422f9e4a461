"""Drives a provider as the autoscaler does, while the stand-in's time passes."""

from contextlib import suppress

from autoslo_runtime.settings import parse_settings
from autoslo_warehouse.provider import TransientProviderError
from autoslo_warehouse.redshift.provider import RedshiftProvider

NAME = "prod-16rpu-1"


def provider_for(cloud, config, **changes):
    warehouse = config["warehouse"] | {"redshift": config["warehouse"]["redshift"] | changes}
    settings = parse_settings({"warehouse": warehouse}).warehouse.redshift
    return RedshiftProvider(settings, clock=lambda: cloud.now_s)


def poll(cloud, step, every_s=20.0, polls=30):
    """The step's result, or None if it has none in time or its process crashes."""
    for _ in range(polls):
        with suppress(TransientProviderError):
            if result := step():
                return result
        if cloud.effects_until_crash == 0:
            break
        cloud.advance(every_s)
    return None


def spin_up(cloud, provider, name=NAME, size=16, **pace):
    return poll(cloud, lambda: provider.spin_up(name, size), **pace)


def tear_down(cloud, provider, name=NAME, **pace):
    return poll(cloud, lambda: provider.tear_down(name), **pace)


def leftovers(cloud, *foreign):
    """Every namespace, workgroup and grant that the account's owner did not make."""
    return ({*cloud.namespaces, *cloud.workgroups} - {"main", *foreign}) | cloud.share.consumers

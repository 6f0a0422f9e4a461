"""The certificates against which a connection verifies its server."""

import certifi

from autoslo_warehouse.provider import Endpoint


def root_certificates(endpoint: Endpoint) -> str | None:
    """The value for libpq's `sslrootcert`.

    Redshift's certificates chain to Amazon's public roots. Each process finds its own copy of
    those, since a path stored with the endpoint would not survive an upgrade.
    """
    public = endpoint.dialect == "redshift" and endpoint.sslmode.startswith("verify")
    return endpoint.sslrootcert or (certifi.where() if public else None)

"""Channels from one service to another."""

import json
from typing import Any

import grpc

from autoslo_runtime.settings import Settings
from autoslo_runtime.telemetry import tracing
from autoslo_runtime.tls import channel_credentials

# Room for a 16 MB statement with its parameters, or a row with a few 16 MB cells.
MAX_MESSAGE_BYTES = 64 << 20

# Round robin, less a replica that fails most of its calls: a frozen one keeps its connection open.
_EJECTING_ROUND_ROBIN = {
    "interval": "1s",
    "baseEjectionTime": "5s",
    "maxEjectionTime": "10s",
    "maxEjectionPercent": 50,
    "failurePercentageEjection": {
        "threshold": 50,
        "enforcementPercentage": 100,
        "minimumHosts": 2,
        "requestVolume": 1,
    },
    "childPolicy": [{"round_robin": {}}],
}
# gRPC takes the first that it knows.
_BALANCERS = [{"outlier_detection_experimental": _EJECTING_ROUND_ROBIN}, {"round_robin": {}}]

_OPTIONS: list[tuple[str, Any]] = [
    ("grpc.max_send_message_length", MAX_MESSAGE_BYTES),
    ("grpc.max_receive_message_length", MAX_MESSAGE_BYTES),
    ("grpc.service_config", json.dumps({"loadBalancingConfig": _BALANCERS})),
    # gRPC's defaults wait up to 2 minutes to reconnect and 30 s to look a name up again.
    ("grpc.initial_reconnect_backoff_ms", 100),
    ("grpc.max_reconnect_backoff_ms", 1000),
    ("grpc.dns_min_time_between_resolutions_ms", 1000),
    # Finds a peer that vanished without closing its socket, as on a lost node.
    ("grpc.keepalive_time_ms", 20_000),
    ("grpc.keepalive_timeout_ms", 10_000),
    ("grpc.http2.max_pings_without_data", 0),
    # An https_proxy set for reaching AWS must not capture calls inside the cluster.
    ("grpc.enable_http_proxy", 0),
]


def open_channel(settings: Settings, target: str) -> grpc.aio.Channel:
    """A channel to `target`, such as `settings.predictor.target`.

    Give each call `metadata=call_metadata(settings)`. An interceptor could add it, but grpc.aio
    runs each intercepted call in a task of its own, and these calls are on the query path.
    """
    if not settings.tls.enabled:
        return grpc.aio.insecure_channel(target, _OPTIONS)
    return grpc.aio.secure_channel(target, channel_credentials(settings.tls), _OPTIONS)


def call_metadata(settings: Settings) -> tuple[tuple[str, str], ...]:
    """The services' token and the current trace. Build it anew for each call."""
    tokens = settings.auth.admin_tokens[:1]
    bearer = [("authorization", f"Bearer {token.get_secret_value()}") for token in tokens]
    return (*bearer, *tracing.outgoing_headers().items())

"""The chart, installed on this machine: tokens, mutual TLS, and a collector for its telemetry."""

import sys
import tempfile
import urllib.request
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import grpc
import pytest
import trustme
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2 as metrics_pb2
from opentelemetry.proto.collector.metrics.v1 import metrics_service_pb2_grpc as metrics_grpc
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2 as trace_pb2
from opentelemetry.proto.collector.trace.v1 import trace_service_pb2_grpc as trace_grpc

import autoslo
from autoslo_warehouse.local.folder import hold_folder
from tests.support.chart import render
from tests.support.pods import Node

SERVICES = ("predictor", "autoscaler", "router")
SECOND_QUERY_TOKEN = "the-next-query-token"


class Collector:
    """Takes OTLP, and keeps every request."""

    def __init__(self):
        self.requests = []

    def Export(self, request, context):
        self.requests.append(request)
        if isinstance(request, trace_pb2.ExportTraceServiceRequest):
            return trace_pb2.ExportTraceServiceResponse()
        return metrics_pb2.ExportMetricsServiceResponse()

    def spans(self):
        return [
            span
            for request in self.requests.copy()
            for resource in getattr(request, "resource_spans", ())
            for scope in resource.scope_spans
            for span in scope.spans
        ]

    def metric_names(self):
        return {
            metric.name
            for request in self.requests.copy()
            for resource in getattr(request, "resource_metrics", ())
            for scope in resource.scope_metrics
            for metric in scope.metrics
        }


@dataclass(frozen=True)
class Installation:
    node: Node
    collector: Collector
    secret: dict
    tls: autoslo.TLS

    def connect(self, token=None):
        token = token or self.secret["query-token"]
        return autoslo.connect(self.node.address("router", "grpc"), token=token, tls=self.tls)

    def channel(self, name):
        files = (self.tls.ca_file, self.tls.key_file, self.tls.cert_file)
        credentials = grpc.ssl_channel_credentials(*(file.read_bytes() for file in files))
        options = [("grpc.enable_http_proxy", 0)]
        return grpc.secure_channel(self.node.address(name, "grpc"), credentials, options)

    def scrape(self):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        urls = [f"http://{self.node.address(name, 'metrics')}/metrics" for name in SERVICES]
        return "".join(direct.open(url, timeout=60).read().decode() for url in urls)

    def logs(self):
        return {name: self.node.output(name) for name in SERVICES}


def values(collector_port):
    return {
        "tls": {"existingSecret": "tls", "requireClientCert": True},
        "trial": {"replicaSizes": [16]},
        "tuner": {"workers": {"replicas": 1}},
        "monitoring": {"alerts": True, "dashboard": True},
        "config": {
            "telemetry": {
                "otlp_endpoint": f"http://127.0.0.1:{collector_port}",
                "export_interval": "1s",
                "log_level": "debug",
            },
            "scaling": {"max_daily_spend": 1000},
            "tuner": {
                "forecast": {"training": 2, "validation": 1},
                "strategy": "random",
                "max_candidates": 2,
            },
            # On a loaded machine a slow answer is not a fault.
            "redis": {"timeout": "20s"},
            "predictor": {"timeout": "20s"},
        },
    }


@contextmanager
def install():
    if sys.platform != "linux":
        pytest.skip("Each pod needs a loopback address of its own, which only Linux gives freely.")
    with (
        collecting() as (collector, port),
        # Not under TMPDIR, which PostgreSQL's user may be unable to enter.
        tempfile.TemporaryDirectory(dir="/tmp") as root,
        hold_folder() as folder,
    ):
        (root := Path(root)).chmod(0o711)
        node = Node(render(values(port)), folder, root)
        (secret,) = node.secrets.values()
        secret["query-token-2"] = SECOND_QUERY_TOKEN
        node.secrets["tls"] = _certificate(node.addresses.values())
        for name, content in node.secrets["tls"].items():
            (root / name).write_text(content)

        databases = [name for name in node.release.pods if name.startswith("trial-")]
        for name in ("valkey", *databases):
            node.start(name)
        node.process("valkey").wait_until(lambda: node.probe("valkey", "livenessProbe"))
        for name in SERVICES:
            node.start(name)
        for name in (*databases, *SERVICES):
            node.wait_until_ready(name)
        tls = autoslo.TLS(
            ca_file=root / "ca.crt", cert_file=root / "tls.crt", key_file=root / "tls.key"
        )
        yield Installation(node, collector, secret, tls)


@contextmanager
def collecting():
    collector, server = Collector(), grpc.server(ThreadPoolExecutor(2))
    trace_grpc.add_TraceServiceServicer_to_server(collector, server)
    metrics_grpc.add_MetricsServiceServicer_to_server(collector, server)
    port = server.add_insecure_port("127.0.0.1:0")
    server.start()
    try:
        yield collector, port
    finally:
        server.stop(None)


def _certificate(hosts):
    authority = trustme.CA()
    certificate = authority.issue_cert(*hosts)
    return {
        "ca.crt": authority.cert_pem.bytes().decode(),
        "tls.crt": certificate.cert_chain_pems[0].bytes().decode(),
        "tls.key": certificate.private_key_pem.bytes().decode(),
    }

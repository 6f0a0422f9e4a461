import json
import logging
import subprocess
import sys

import grpc
import pytest
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from autoslo_runtime.channel import call_metadata, open_channel
from autoslo_runtime.telemetry import tracing
from autoslo_runtime.telemetry.instruments import MAX_SERIES
from autoslo_runtime.telemetry.logs import LineFormatter
from autoslo_warehouse.local.process import free_port
from tests.support.echo import call, echo_server

LITERAL = "4111-1111-1111-1111"


@pytest.fixture
def spans():
    exporter = InMemorySpanExporter()
    provider = TracerProvider()
    provider.add_span_processor(SimpleSpanProcessor(exporter))
    tracing.enable(provider.get_tracer("test"))
    yield exporter.get_finished_spans
    tracing.enable(None)


@pytest.mark.parametrize(("request_", "code"), [("abort", "INVALID_ARGUMENT"), ("bug", "INTERNAL")])
async def test_a_failed_call_is_traced_and_logged_without_its_message(
    spans, caplog, request_, code
):
    caplog.handler.setFormatter(LineFormatter("router", as_json=True))
    async with echo_server() as echo, open_channel(echo.settings, echo.target) as channel:
        with tracing.span("caller"), pytest.raises(grpc.aio.AioRpcError):
            metadata = call_metadata(echo.settings)
            await call(channel, "Fail", f"{request_} {LITERAL}".encode(), metadata=metadata)
    by_name = {span.name: span for span in spans()}
    served = by_name["test.Echo/Fail"]
    assert served.parent.span_id == by_name["caller"].context.span_id
    assert served.attributes["rpc.response.status_code"] == code
    assert not served.status.is_ok
    assert LITERAL not in served.to_json() + caplog.text
    if code == "INTERNAL":
        line = json.loads(caplog.text)
        assert line["trace_id"] == f"{served.context.trace_id:032x}"
        assert line["error"][0] == "builtins.ValueError"


@pytest.mark.parametrize("as_json", [True, False])
def test_a_users_text_forges_no_log_line(as_json):
    record = logging.makeLogRecord({"msg": "a\nb\x1b[2J", "levelname": "INFO", "cluster": "c\nd"})
    line = LineFormatter("router", as_json).format(record)
    assert line.isprintable()
    assert r"a\nb" in line and r"c\nd" in line


def run_with_telemetry(config, body):
    """In a process of its own, since telemetry is a process's global state."""
    script = (
        "import sys, urllib.request\n"
        "import autoslo_runtime.server\n"
        "from autoslo_runtime.settings import parse_settings\n"
        "from autoslo_runtime.telemetry import metrics, startup, tracing\n"
        f"settings = parse_settings({config!r})\n"
        "with startup.telemetry('router', settings.telemetry, settings.router):\n"
    ) + "".join(f"    {line}\n" for line in body)
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_nothing_of_opentelemetry_is_imported_while_it_is_off():
    body = ["with tracing.span('x'): metrics.QUERIES.add('met')", "print(*sys.modules)"]
    assert "opentelemetry" not in run_with_telemetry({}, body)


def test_labels_are_bounded_and_a_dead_collector_blocks_nothing():
    port = free_port()
    config = {
        "router": {"metrics_port": port},
        "telemetry": {"otlp_endpoint": f"http://127.0.0.1:{free_port()}", "trace_sample_ratio": 1},
    }
    # More spans than the export queue holds, so a queue that blocked when full would hang here.
    body = [
        "for n in range(3000):",
        "    with tracing.span('x'): metrics.FALLBACKS.add(str(n))",
        "metrics.PLAN_AGE.set(1); metrics.PLAN_AGE.clear()",
        "direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))",
        f"print(direct.open('http://127.0.0.1:{port}/metrics').read().decode())",
    ]
    scraped = run_with_telemetry(config, body)
    assert scraped.count("autoslo_fallbacks_total{") == MAX_SERIES + 1
    assert f'autoslo_fallbacks_total{{reason="other"}} {3000 - MAX_SERIES}' in scraped
    assert "autoslo_plan_age_seconds" not in scraped

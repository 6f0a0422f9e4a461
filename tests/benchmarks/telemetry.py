"""What tokens and telemetry add to a call: python -m tests.benchmarks.telemetry

Client and server share one process, so the CPU time is both sides' and the exporters' together.
"""

import asyncio
import statistics
import time
from concurrent.futures import ProcessPoolExecutor

from autoslo_runtime.channel import call_metadata, open_channel
from autoslo_runtime.settings import parse_settings
from autoslo_runtime.telemetry.startup import telemetry
from autoslo_warehouse.local.process import free_port
from tests.support.echo import call, echo_server
from tests.support.installation import collecting

CALLS = 5000
AUTH = {"auth": {"admin_tokens": ["a-token-of-some-length"]}}


async def time_calls(config):
    async with echo_server(**config) as echo, open_channel(echo.settings, echo.target) as channel:
        latencies_s, cpu_start_s = [], time.process_time()
        for _ in range(CALLS):
            start_s = time.perf_counter()
            await call(channel, metadata=call_metadata(echo.settings))
            latencies_s.append(time.perf_counter() - start_s)
        return statistics.median(latencies_s), (time.process_time() - cpu_start_s) / CALLS


def measure(config):
    with telemetry("router", parse_settings(config).telemetry, None):
        return asyncio.run(time_calls(config))


def traced(port):
    endpoint = f"http://127.0.0.1:{port}"
    return AUTH | {"telemetry": {"otlp_endpoint": endpoint, "trace_sample_ratio": 1}}


if __name__ == "__main__":
    with (
        collecting() as (_, collector_port),
        ProcessPoolExecutor(1, max_tasks_per_child=1) as pool,
    ):
        cases = {
            "no token, no telemetry": {},
            "token": AUTH,
            "token, every call traced": traced(collector_port),
            "the same, collector away": traced(free_port()),
        }
        for name, config in cases.items():
            median_s, cpu_s = pool.submit(measure, config).result()
            print(f"{name:26} median {median_s * 1e6:5.0f} µs   CPU {cpu_s * 1e6:5.0f} µs a call")

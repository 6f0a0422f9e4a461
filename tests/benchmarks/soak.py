"""Memory over many placements, each with a new SQL template, on the real stack.

    python -m tests.benchmarks.soak [PLACEMENTS]

Every column must level off. The last to do so is Redis's, once the training log has filled at
200,000 completions, so the default goes on a little beyond that.
"""

import asyncio
import sys
import time
from contextlib import closing

import uvloop

import autoslo.aio
from autoslo_cli.stack.local import local_stack
from autoslo_store.connection import connect
from tests.benchmarks.placement import CONFIG, processes

PLACEMENTS, ROWS, CALLERS = 220_000, 22, 4


async def place(connection, numbers):
    async def caller():
        for number in numbers:
            async with connection.place(f"select relname as name_{number} from pg_class"):
                pass

    await asyncio.gather(*(caller() for _ in range(CALLERS)))


def megabytes(stack, store):
    """Each process's resident memory, and what Redis has in use."""
    sizes = {name: process.memory_info().rss for name, process in processes(stack).items()}
    sizes["redis data"] = used = store.redis.info("memory")["used_memory"]
    log = store.redis.memory_usage(store.key("training"), samples=0) or 0
    sizes["without log"] = used - log
    return {name: size / 2**20 for name, size in sizes.items()}


async def soak(stack, store, placements):
    step, start_s = max(placements // ROWS, 1), time.monotonic()
    print(*(f"{name:>11}" for name in ("placements", "seconds", *megabytes(stack, store))), "(MB)")
    async with autoslo.aio.connect(stack.address, slo=10) as connection:
        for done in range(0, placements + 1, step):
            await place(connection, iter(range(max(done - step, 0), done)))
            stack.check()
            sizes = (f"{size:11.1f}" for size in megabytes(stack, store).values())
            print(f"{done:11,} {time.monotonic() - start_s:11.0f}", *sizes, flush=True)


def main(placements):
    # With scaling on, the autoscaler keeps its windows of arrivals and completions as it would.
    config = CONFIG | {"scaling": {"initial": [8], "max_clusters": 2}}
    with local_stack(config) as stack, closing(connect(stack.settings.redis)) as store:
        uvloop.run(soak(stack, store, placements))


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else PLACEMENTS)

"""`python -m tests.faults.simulation SEED` replays one run, and `FIRST LAST` tries many."""

import logging
import sys

from autoslo_warehouse.local.folder import hold_folder
from autoslo_warehouse.local.valkey import Valkey
from tests.faults.simulation.world import SimulationFailure, simulate


def main(first, last=None):
    logging.disable()
    seeds, failures = range(first, (first if last is None else last) + 1), 0
    with hold_folder() as folder:
        valkey = Valkey(folder)
        valkey.start()
        for seed in seeds:
            try:
                trace = simulate(valkey.url, seed)
            except SimulationFailure as failure:
                failures += 1
                print(failure if last is None else str(failure).partition("\n")[0], flush=True)
            else:
                if last is None:
                    print("\n".join(trace))
    print(f"{failures} of {len(seeds)} seeds failed.")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:3])))

"""The truth about clusters and queries. It is a provider, and it checks what is done to it."""

import itertools
from dataclasses import dataclass, field

from autoslo_warehouse.provider import Endpoint, ListedCluster

WRITER = "writer"
SIZES = (8, 16, 32)


@dataclass
class Machine:
    size: int
    port: int  # Unique, as a name is not.
    ready_at_s: float
    adopted: bool = False
    gone_at_s: float | None = None  # Set once its deletion has begun.
    is_alive: bool = True
    # Made by a call that was on its way when the fleet ceased to want it. No fence can stop that.
    is_stray: bool = False
    queries: set = field(default_factory=set)

    def endpoint(self):
        return Endpoint("simulated", self.port, "dev")


class Warehouse:
    def __init__(self, timeline, scaling, adopted, is_in_fleet):
        self._timeline, self._scaling, self._is_in_fleet = timeline, scaling, is_in_fleet
        self._ports = itertools.count(1)
        self.machines = {name: Machine(8, next(self._ports), 0.0, True) for name in adopted}

    def clusters(self):
        return [
            ListedCluster(
                name,
                machine.size,
                machine.endpoint() if machine.adopted else None,
                adopted=machine.adopted,
                writer=name == WRITER,
                deleting=machine.gone_at_s is not None,
            )
            for name, machine in self.machines.items()
        ]

    def sizes(self, in_use):
        return list(SIZES)

    def new_name(self, size, serial, in_use):
        names = (f"c{number}-{size}" for number in itertools.count(serial))
        return next(name for name in names if name not in in_use)

    def spin_up(self, name, size):
        timeline = self._timeline
        if (machine := self.machines.get(name)) is None:
            ready_at_s = timeline.now_s + timeline.random.uniform(0, 2)
            is_stray = not self._is_in_fleet(name)
            machine = Machine(size, next(self._ports), ready_at_s, is_stray=is_stray)
            self.machines[name] = machine
            timeline.note(f"warehouse: makes {name}" + ", a stray" * is_stray)
            self._check_caps()
        is_ready = machine.is_alive and machine.gone_at_s is None
        return machine.endpoint() if is_ready and timeline.now_s >= machine.ready_at_s else None

    def _check_caps(self):
        """The config's caps. An operator's are only ever lower, and the world checks those."""
        sizes = [machine.size for machine in self.machines.values() if not machine.is_stray]
        caps = self._scaling
        is_within = len(sizes) <= caps.max_clusters and sum(sizes) <= caps.max_total_size
        self._timeline.require(is_within, f"over a cap: the warehouse has sizes {sizes}")

    def tear_down(self, name):
        timeline = self._timeline
        if (machine := self.machines.get(name)) is None:
            return True
        timeline.require(
            not machine.adopted, f"the writer or an adopted cluster is removed: {name}"
        )
        if machine.gone_at_s is None:
            timeline.note(f"warehouse: deletes {name}")
            ids = sorted(query.id for query in machine.queries)
            timeline.require(not ids, f"a query is in flight: {name} is deleted under {ids}")
            machine.gone_at_s = timeline.now_s + timeline.random.uniform(0, 1.5)
        if timeline.now_s >= machine.gone_at_s:
            del self.machines[name]
        return name not in self.machines

    def is_alive(self, name, endpoint):
        return self.answering(name, endpoint.port) is not None

    def answering(self, name, port):
        machine = self.machines.get(name)
        is_up = machine and machine.port == port and machine.is_alive and machine.gone_at_s is None
        return machine if is_up else None

"""A tally that stays within a bound, by counting only one item in 2, 4, 8 and so on."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from random import Random

from autoslo_runtime.settings.tuner import Sampling, TableSettings


@dataclass(frozen=True)
class Sample:
    seen: int = 0  # Every item, tallied or not.
    stride: int = 1
    tally: Mapping[str, int] = field(default_factory=dict)

    def add(self, items: Iterable[str], table: TableSettings, seed: int) -> "Sample":
        """Early and late items are equally likely to be in the result, however they are batched."""
        seen, stride, tally = self.seen, self.stride, dict(self.tally)
        random = Random(f"{seed}:{seen}") if table.sampling is Sampling.RANDOM else None
        for item in items:
            if (random.randrange(stride) if random else seen % stride) == 0:
                tally[item] = tally.get(item, 0) + 1
            seen += 1
            while len(tally) > table.max_per_hour:
                stride, tally = 2 * stride, _halve(tally, random)
        return Sample(seen, stride, tally)


def _halve(tally: Mapping[str, int], random: Random | None) -> dict[str, int]:
    halved, passed = {}, 0
    for item, count in tally.items():
        every_other = (passed + count + 1) // 2 - (passed + 1) // 2
        if kept := random.getrandbits(count).bit_count() if random else every_other:
            halved[item] = kept
        passed += count
    return halved

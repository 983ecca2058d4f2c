"""Points that fill ranges of values evenly: Sobol's sequence, randomised by a digital shift.

A larger count continues the same sequence, so a folder can take more points. The shift is drawn here and not by SciPy,
whose scrambling for a given seed may differ between its releases.
"""

import math
import random
from dataclasses import dataclass, field
from typing import Any

_BITS = 30
_DIGITS = 5  # that are kept of a point's place within its range


@dataclass(frozen=True)
class Sample:
    count: int
    seed: int
    ranges: dict[str, list[Any]]  # the lowest and the highest value of each key
    whole: list[str] = field(default_factory=list)  # the keys that take only whole numbers

    def points(self) -> list[dict[str, Any]]:
        from scipy.stats.qmc import Sobol  # slow to import

        generator = random.Random(self.seed)
        shifts = [int(generator.random() * 2**_BITS) for _ in self.ranges]
        sequence = Sobol(len(self.ranges), scramble=False, bits=_BITS).random_base2((self.count - 1).bit_length())
        shares = ((sequence[: self.count] * 2**_BITS).astype(int) ^ shifts) / 2**_BITS
        return [
            {key: self._value(key, share) for key, share in zip(self.ranges, point, strict=True)}
            for point in shares.tolist()
        ]

    def _value(self, key: str, share: float) -> int | float:
        low, high = self.ranges[key]
        if key in self.whole:
            return int(low) + int(share * (high - low + 1))
        decimals = _DIGITS - math.floor(math.log10(high - low))
        return float(min(max(round(low + share * (high - low), decimals), low), high))

"""95% intervals for success rates, and for differences between them.

Episode k of a seed meets the same hidden world in every cell, so cells are not independent. That makes a difference
between two cells sharper than their own intervals suggest, and a rate over many cells less sharp than their number of
episodes suggests.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

Z_95 = NormalDist().inv_cdf(0.975)


class Estimate(NamedTuple):
    value: float
    low: float
    high: float

    def __str__(self) -> str:
        return "failed" if math.isnan(self.value) else "{:z.3f} ({:z.3f} to {:z.3f})".format(*self)


def rate(successes: int | float, trials: int | float) -> Estimate:
    """With Wilson's score interval. SciPy has it too, but takes half a second to import."""
    square = Z_95**2
    middle = (successes + square / 2) / (trials + square)
    half = math.sqrt(square * (successes * (trials - successes) / trials + square / 4)) / (trials + square)
    return Estimate(
        successes / trials, middle - half if successes else 0.0, middle + half if successes < trials else 1.0
    )


def difference(one: Bool[np.ndarray, " episode"], other: Bool[np.ndarray, " other"], paired: bool) -> Estimate:
    """The first rate less the second, by method 10 of Newcombe (Statistics in Medicine 17, 2635-2650, 1998).

    The distances from each rate to the ends of its Wilson interval are added as correlated errors are:
    d² = a² + b² − 2ρab. If `paired`, episodes of equal number are pairs, and ρ is their correlation.
    """
    first, second = rate(int(one.sum()), len(one)), rate(int(other.sum()), len(other))
    pairs = min(len(one), len(other)) if paired else 0
    # Episodes without a partner thin the correlation of the two means.
    correlation = _correlation(one[:pairs], other[:pairs]) * pairs / math.sqrt(len(one) * len(other))

    def combined(a: float, b: float) -> float:
        return math.sqrt(max(a * a + b * b - 2 * correlation * a * b, 0))

    gap = first.value - second.value
    below = combined(first.value - first.low, second.high - second.value)
    return Estimate(gap, gap - below, gap + combined(first.high - first.value, second.value - second.low))


def _correlation(one: Bool[np.ndarray, " pair"], other: Bool[np.ndarray, " pair"]) -> float:
    """φ, with Newcombe's continuity correction, which keeps an interval open where all pairs agree."""
    count, first, second = len(one), int(one.sum()), int(other.sum())
    excess = count * int((one & other).sum()) - first * second
    scale = math.sqrt(first * (count - first) * second * (count - second))
    return (max(excess - count / 2, 0) if excess > 0 else excess) / scale if scale else 0.0


def pooled_rate(successes: int, cells: Sequence[tuple[int, int]]) -> Estimate:
    """Over cells given as (seed, episodes). It holds even if cells that share a world always agree in it."""
    total = sum(episodes for _, episodes in cells)
    trials = effective_trials(cells)
    fewest = successes * trials // total
    most = -(-successes * trials // total)
    return Estimate(successes / total, rate(fewest, trials).low, rate(most, trials).high)


def effective_trials(cells: Iterable[tuple[int, int]]) -> int:
    """Kish's (Σw)² / Σw² for cells given as (seed, episodes), where a world that w cells meet has the weight w."""
    sizes = defaultdict(list)
    for seed, episodes in cells:
        sizes[seed].append(episodes)
    total = sum(map(sum, sizes.values()))
    # The worlds of the k-th largest cell are met k times or more, and k² − (k − 1)² = 2k − 1.
    squares = sum((2 * k - 1) * size for each in sizes.values() for k, size in enumerate(sorted(each)[::-1], 1))
    return total * total // squares

"""Decides whether a cell meets a required success rate, in few episodes: an exact group sequential test.

The successes among a cell's first 16, 32, 48, 64, 96, … episodes are compared with two bounds. By the look at n
episodes, a cell whose true rate is exactly the required one may have crossed either bound with a chance of at most 0.05
n / (n + 64). That is error spending, after Lan and DeMets. The bounds follow from the binomial law of the counts that
have not yet crossed.

A cell whose rate is lower crosses the upper bound less often still, and one whose rate is higher the lower bound. So
the chance of a wrong verdict is under 5% at every true rate, however many looks are taken. A verdict depends on nothing
but the outcomes in the order of their episodes' numbers.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

MEETS, MISSES, UNDECIDED = VERDICTS = ("meets", "misses", "undecided")
ERROR = 0.05
_FIRST_LOOK = 16
_HALF_SPENT = 64  # the episodes by which half of the error is spent
_NEGLIGIBLE = 1e-18  # a count that is less likely is left out of the law


class Decision(NamedTuple):
    verdict: str | None  # None while episodes are missing
    episodes: int  # those that gave the verdict, or that the next look needs


def decide(successes: Bool[np.ndarray, " episode"], required: float, most: int) -> Decision:
    """`successes` are those of a cell's first episodes, of which it may have `most`."""
    for look in looks(most):
        if len(successes) < look:
            return Decision(None, look)
        count = int(successes[:look].sum())
        if count >= _upper_bound(required, look).least:
            return Decision(MEETS, look)
        if look - count >= _upper_bound(1 - required, look).least:
            return Decision(MISSES, look)
    return Decision(UNDECIDED, most)


def looks(most: int) -> Iterator[int]:
    look = _FIRST_LOOK
    while look < most:
        yield look
        power_of_two = 1 << (look.bit_length() - 1)
        look += max(power_of_two // 2, _FIRST_LOOK)
    yield most


def fewest_to_meet(required: float, most: int) -> int | None:
    """The first look at which a cell that never fails is shown to meet the rate, if one up to `most` does."""
    return next((look for look in looks(most) if _upper_bound(required, look).least <= look), None)


class _Bound(NamedTuple):
    least: int  # the fewest successes that cross it
    crossed: float  # the chance of having crossed, at this look or before
    lowest: int
    chances: Float[np.ndarray, " count"]  # of each count from `lowest` on, without having crossed


@cache
def _upper_bound(rate: float, look: int) -> _Bound:
    """For episodes that succeed at `rate`. The lower bound on successes is the upper bound on failures."""
    from scipy.stats import binom  # slow to import

    previous = max(list(looks(look))[:-1], default=0)
    before = _upper_bound(rate, previous) if previous else _Bound(1, 0.0, 0, np.ones(1))
    gains = binom.pmf(np.arange(look - previous + 1), look - previous, rate)
    likely = np.flatnonzero(gains > _NEGLIGIBLE)
    chances = np.convolve(before.chances, gains[likely[0] : likely[-1] + 1])
    lowest = before.lowest + int(likely[0])
    at_least = np.append(np.cumsum(chances[::-1])[::-1], 0.0)
    allowed = ERROR * look / (look + _HALF_SPENT) - before.crossed
    first = int(np.argmax(at_least <= allowed))
    return _Bound(lowest + first, before.crossed + float(at_least[first]), lowest, chances[:first])

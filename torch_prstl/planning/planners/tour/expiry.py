"""The step at which a mission is lost if nothing more is seen, exactly.

Large machines round their clocks in the formula's favour, which is near enough for stages still to come. The deadline
that a route is racing must be the true one, so it is worked out from the exact remainder whenever a route is made.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.remainders import Remainders
from torch_prstl.logic.terms import FALSE, Term, letter_of, truths
from torch_prstl.mission.schema import Mission


class Left(NamedTuple):
    time: int  # the last step read
    terms: list[Term]


class Expiry:
    def __init__(self, parts: Sequence[Formula], mission: Mission) -> None:
        signals, self._horizon = mission.signals, mission.horizon
        self._terms = Remainders(signals.names, mission.cut)
        unobserved = 3 * truths(range(len(signals.targets), signals.uncertain))
        self._roots = [self._terms.granted(self._terms.of(part), unobserved) for part in parts]
        # No target is seen, and every other signal is as the formula would like it.
        self._quiet = ~truths(range(len(signals.targets)))

    def after_flight(self, earlier: Left | None, past: Float[np.ndarray, "signal time"], time: int) -> Left:
        begun, terms = earlier or (-1, self._roots)
        for step in range(begun + 1, time + 1):
            letter = letter_of(np.flatnonzero(past[:, step]).tolist(), len(past))
            terms = [self._terms.after(term, step, letter) for term in terms]
        return Left(time, terms)

    def of(self, left: Left, mine: Sequence[bool], reach: int) -> int:
        """Of the parts that are `mine`. A step past the horizon if no sighting is needed in the next `reach` steps."""
        terms = list(compress(left.terms, mine))
        for step in range(left.time, min(left.time + reach, self._horizon) + 1):
            if FALSE in terms:
                return step
            terms = [self._terms.after(term, step + 1, self._quiet) for term in terms]
        return self._horizon + 1

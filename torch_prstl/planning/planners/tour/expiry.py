"""The step at which a mission is lost if nothing more is seen, exactly.

Large machines round their clocks in the formula's favour, which is near enough for stages still to come. The deadline
that a route is racing must be the true one, so it is worked out from the exact remainder whenever a route is made.
"""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.remainders import FALSE, Remainders, Term, letter_of, truths


class Expiry:
    def __init__(self, parts: Sequence[Formula], names: Sequence[str], targets: int, horizon: int) -> None:
        self._terms, self._horizon = Remainders(names), horizon
        self._roots = [self._terms.of(part) for part in parts]
        # No target is seen, and every region is as the formula would like it.
        self._quiet = ~truths(range(targets))
        self._flown: dict[int, tuple[int, list[Term]]] = {}
        self._ends: dict[tuple[Term, int], int] = {}

    def after_flight(self, row: int, past: Float[np.ndarray, "signal time"], time: int) -> int:
        """A step past the horizon if no sighting is needed."""
        begun, left = self._flown.get(row, (0, self._roots))
        for step, signals in enumerate(past.T[begun : time + 1].tolist(), begun):
            letter = letter_of((name for name, value in enumerate(signals) if value), len(signals))
            left = [self._terms.after(term, step, letter) for term in left]
        self._flown[row] = time + 1, left
        return min(self._end(term, time) for term in left)

    def _end(self, term: Term, time: int) -> int:
        passed = []
        while term is not FALSE and time <= self._horizon and (term, time) not in self._ends:
            passed.append((term, time))
            term, time = self._terms.after(term, time + 1, self._quiet), time + 1
        end = self._ends.get((term, time), time)
        self._ends |= dict.fromkeys(passed, end)
        return end

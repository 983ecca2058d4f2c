"""The step at which a mission is lost if nothing more is seen, exactly.

Large automata round their clocks in the formula's favour, which is near enough for stages still to come. The deadline
that a route is racing must be the true one, so the exact formula is progressed whenever a route is made.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.terms import FALSE, TRUE, Term, letter_at, truths
from torch_prstl.mission.schema import Mission


class Progressed(NamedTuple):
    time: int  # the last step read
    terms: list[Term]


class Expiry:
    def __init__(self, parts: Mapping[int, Formula], mission: Mission) -> None:
        """`parts` has the formula of each automaton whose clocks are rounded."""
        signals = mission.signals
        self._horizon = mission.horizon
        self._automata = list(parts)
        self._terms = Progression(signals.names, mission.cut)
        self._roots = [self._terms.of(part) for part in parts.values()]
        # No target is seen, and every other signal is as the formula would like it.
        self._quiet = ~truths(range(len(signals.targets)))
        self._failures: dict[tuple[Term, int, int], int] = {}

    def after_flight(self, earlier: Progressed | None, past: Float[np.ndarray, "signal time"], time: int) -> Progressed:
        """The parts after a row's steps up to `time`. An `earlier` result saves the work."""
        begun, terms = earlier or (-1, self._roots)
        for step in range(begun + 1, time + 1):
            letter = letter_at(past, step)
            terms = [self._terms.after(term, step, letter) for term in terms]
        return Progressed(time, terms)

    def of(self, left: Progressed, mine: Sequence[bool], reach: int) -> int:
        """The step at which an automaton that is `mine` fails unseen; past the horizon if none does within `reach`."""
        terms = (term for term, automaton in zip(left.terms, self._automata, strict=True) if mine[automaton])
        return min((self._failure(term, left.time, reach) for term in terms), default=self._horizon + 1)

    def _failure(self, term: Term, time: int, reach: int) -> int:
        key = term, time, reach
        if key not in self._failures:
            last = min(time + reach, self._horizon)
            while term is not FALSE and term is not TRUE and time < last:
                time += 1
                term = self._terms.after(term, time, self._quiet)
            self._failures[key] = time if term is FALSE else self._horizon + 1
        return self._failures[key]

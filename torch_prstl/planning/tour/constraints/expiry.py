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
from torch_prstl.logic.terms import FALSE, Term, letter_at, truths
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

    def after_flight(self, earlier: Progressed | None, past: Float[np.ndarray, "signal time"], time: int) -> Progressed:
        """The parts after a row's steps up to `time`. An `earlier` result saves the work."""
        begun, terms = earlier or (-1, self._roots)
        for step in range(begun + 1, time + 1):
            letter = letter_at(past, step)
            terms = [self._terms.after(term, step, letter) for term in terms]
        return Progressed(time, terms)

    def of(self, left: Progressed, mine: Sequence[bool], reach: int) -> int:
        """The step at which an automaton that is `mine` fails unseen; past the horizon if none does within `reach`."""
        terms = [term for term, automaton in zip(left.terms, self._automata, strict=True) if mine[automaton]]
        for step in range(left.time, min(left.time + reach, self._horizon) + 1):
            if FALSE in terms:
                return step
            terms = [self._terms.after(term, step + 1, self._quiet) for term in terms]
        return self._horizon + 1

"""The safety constraints that a formula puts on one trace, and where the trace breaks them.

The formula is progressed along the trace. A literal is *required* at a step if flipping it there, and nothing else,
would violate the formula whatever came later. So `!tower U goal`, `G (tower -> false)` and `F (goal & H !tower)` all
require `!tower`, and no rule needs to know their shapes. Progression is monotone in the literals, so the required ones
are found by group testing: deny many at once, and bisect only if that violates the formula.

A formula is also violated when a deadline passes, as in `F[0,9] goal`. That is a missed goal and no breach: a
violation counts as a breach only if it stands when the deadlines that end at that step are lifted. The exception is a
literal that says to keep out of a region, which no deadline excuses. Either way the monitor goes on, with the deadline
lifted or the literal granted, so that one failure does not hide the next.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.parts import mission_parts
from torch_prstl.logic.progression import Progression
from torch_prstl.logic.structure import FOREVER
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term

UNKNOWN: Letter = -1  # gives every signal the benefit of the doubt


class Breach(NamedTuple):
    step: int
    part: Formula
    literals: Letter  # a minimal set that would have kept the part, had they held


class Safety(NamedTuple):
    breaches: list[Breach]  # in order of time; the first of each part and cause
    mentioned: Letter  # with the polarity that the formula has them in
    required: Letter  # at some step, given the other signals at that step
    unconditional: Letter  # required at some step whatever the other signals are


def each_literal(literals: Letter) -> Iterator[Letter]:
    while literals:
        yield (lowest := literals & -literals)
        literals ^= lowest


def check_safety(
    formula: Formula, names: Sequence[str], letters: Sequence[Letter], controlled: Letter, keep_out: Letter
) -> Safety:
    """`letters` has one for each step up to the horizon. Only `controlled` literals are blamed for a breach.

    Those in `keep_out` say that a region is not met, or not approached.
    """
    monitor, parts = _Monitor(names, len(letters) - 1, controlled, keep_out), mission_parts(formula)
    # Each conjunct of each part, and the step before which it need not be read again unless its signals change
    pending = {(number, monitor.of(part.formula)): 0 for number, part in enumerate(parts)}
    mentioned, soonest = 0, 0
    for _, term in pending:
        mentioned |= term.literals
    breaches: dict[tuple[int, Letter], Breach] = {}
    for time, letter in enumerate(letters):
        before = letters[max(time - 1, 0)]
        if time < soonest and not (letter ^ before) & mentioned:
            continue
        changed, current, pending = letter ^ before, pending, {}
        monitor.forget_steps()
        for (number, term), due in current.items():
            if time < due and not changed & term.literals:
                pending.setdefault((number, term), due)
            elif term is not FALSE and not monitor.is_only_goals(term):
                left, blamed = monitor.read(term, time, letter, before)
                if blamed:
                    breaches.setdefault((number, blamed), Breach(time, parts[number].formula, blamed))
                for conjunct in left.parts if left.kind is Kind.ALL else (left,):
                    pending[number, conjunct] = monitor.steady_until(term, time) if left is term else 0
        soonest = min(pending.values(), default=FOREVER)
    return Safety(list(breaches.values()), mentioned, monitor.required, monitor.unconditional_literals)


class _Monitor(Progression):
    """Progression that can lift deadlines, and notes the literals that it finds to be required."""

    def __init__(self, names: Sequence[str], end: int, controlled: Letter, keep_out: Letter) -> None:
        super().__init__(names, end)
        self.required = self.unconditional_literals = 0
        self._horizon, self._controlled, self._keep_out, self._lifts = end, controlled, keep_out, False
        self._caches: dict[bool, tuple[Any, Any]] = {False: ({}, {}), True: ({}, {})}
        self._violations: dict[tuple[Term, int, bool], bool] = {}
        self._timings: dict[Term, tuple[frozenset[int], int]] = {}

    def of(self, node: Formula, ticks: int | None = None, wanted: bool = True, nested: bool = False) -> Term:
        term = super().of(node, ticks, wanted, nested)
        if term.kind is Kind.UNTIL and term.first == term.last:  # `F[5,5] p` has no deadline to lift: it is `G[5,5] p`
            always = self._window(Kind.RELEASE, (FALSE, term.parts[1]), term.first, term.last, 1, False)
            return self.join(Kind.ALL, [term, always])
        return term

    def forget_steps(self) -> None:
        """What is cached of a step is of no use once it has been read."""
        self._caches = {False: ({}, {}), True: ({}, {})}

    def is_only_goals(self, term: Term) -> bool:
        """Whether nothing but a deadline can violate it. Such terms may grow large, and need not be followed."""

        def is_goal(one: Term) -> bool:
            return one.kind is not Kind.RELEASE and not one.is_past and (not one.is_window or one.parts[0] is TRUE)

        def throughout(one: Term) -> bool:
            return is_goal(one) and all(map(throughout, one.parts))

        return term.is_window and not term.literals & self._keep_out and throughout(term)

    def read(self, term: Term, time: int, letter: Letter, before: Letter) -> tuple[Term, Letter]:
        """What is left of `term` after this step, and the literals with which the step breaches it."""
        blamed, lifts = 0, False
        if self._violates(term, time, letter, False):
            if self._violates(term, time, letter | self._controlled, True):  # the fault is not the trace's own
                letter |= ~self._controlled
            lifts = self._violates(term, time, letter | self._keep_out, False)
            if self._violates(term, time, letter | self._controlled, lifts):
                return TRUE, 0
            blamed = self._blame(term, time, letter, before, lifts)
        letter |= blamed
        self.required |= blamed
        held, unknown = term.literals & letter, letter | self._controlled
        for some, excused in ((held & self._keep_out, lifts), (held & ~self._keep_out, True)):
            self.required |= self._needed(term, time, letter, some & ~self.required, excused)
            some &= self.required & ~self.unconditional_literals
            self.unconditional_literals |= self._needed(term, time, unknown, some, excused)
        return self._step(term, time, letter, lifts), blamed

    def _blame(self, term: Term, time: int, letter: Letter, before: Letter, lifts: bool) -> Letter:
        """Of `field U goal`, the field that was left is blamed sooner than the goal that was not reached."""
        if not self._violates(term, time, letter, lifts):
            return 0
        blamed = term.literals & ~letter & (self._controlled if lifts else self._keep_out)

        def suspicion(one: Letter) -> tuple[bool, bool]:
            return bool(one & before), self._step(term, time, letter | one, lifts) is not TRUE

        for one in sorted(each_literal(blamed), key=suspicion):
            if not self._violates(term, time, letter | blamed ^ one, lifts):
                blamed ^= one
        return blamed

    def _needed(self, term: Term, time: int, letter: Letter, suspects: Letter, lifts: bool) -> Letter:
        """Those of `suspects` that cannot be flipped, each alone, without violating `term`."""
        if not suspects or not self._violates(term, time, letter & ~suspects, lifts):
            return 0
        if suspects.bit_count() == 1:
            opposite = 1 << ((suspects.bit_length() - 1) ^ 1)
            is_mixed = opposite & term.literals & ~letter
            return 0 if is_mixed and not self._violates(term, time, letter & ~suspects | opposite, lifts) else suspects
        middle = ((suspects & -suspects).bit_length() + suspects.bit_length() - 1) // 2
        low = suspects & (1 << middle) - 1
        return self._needed(term, time, letter, low, lifts) | self._needed(term, time, letter, suspects ^ low, lifts)

    def _step(self, term: Term, time: int, letter: Letter, lifts: bool) -> Term:
        self._lifts, (self._steps, self._ages) = lifts, self._caches[lifts]
        return self.after(term, time, letter)

    def _violates(self, term: Term, time: int, letter: Letter, lifts: bool) -> bool:
        """A term that looks back may turn false some steps after its fate is sealed, so it is run on to its end."""
        left, passed = self._step(term, time, letter, lifts), []
        while left.recalls and (left, time, lifts) not in self._violations:
            passed.append((left, time, lifts))
            term, time = left, time + 1
            if (left := self._step(term, time, UNKNOWN, lifts)) is term:
                time = self.steady_until(term, time) - 1
        found = self._violations.get((left, time, lifts), left is FALSE)
        self._violations |= dict.fromkeys(passed, found)
        return found

    def _window_after(self, term: Term, time: int, letter: Letter) -> Term:
        if self._lifts and term.kind is Kind.UNTIL:
            offset = 0 if term.opened else time
            first, last = term.first + offset, min(term.last + offset, self._horizon)
            if last < max(first, time):
                return TRUE
            if time == self._horizon:
                return self.join(Kind.ANY, [self.after(part, time, letter) for part in term.parts])
            if time == last:
                term = self._term(Kind.UNTIL, term.parts, 0, FOREVER, 1, True)
        return super()._window_after(term, time, letter)

    def steady_until(self, term: Term, time: int) -> int:
        """The next step at which `term` may read the same letter differently, since a window opens or closes."""
        edges, reach = self._timing(term)
        edge = min((edge for edge in (*edges, self._horizon) if edge >= time - 1), default=time)
        return max(edge - reach - 2, time + 1)

    def _timing(self, term: Term) -> tuple[frozenset[int], int]:
        """The ends of the opened windows within it, and how far the other windows reach from the present."""
        if term not in self._timings:
            inner = [self._timing(part) for part in term.parts]
            edges = frozenset(edge for own, _ in inner for edge in own)
            reach = max((own for _, own in inner), default=0)
            if term.opened:
                edges |= {term.first, term.last}
            elif term.is_window or term.is_past:
                reach += term.last if term.last < FOREVER else term.first
            self._timings[term] = edges, reach
        return self._timings[term]

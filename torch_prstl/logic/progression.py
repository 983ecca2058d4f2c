"""Formula progression (Bacchus and Kabanza): what is left of a formula after each step of a trace of 0 and 1.

`F[0,9] a` at step 0 leaves nothing if `a` holds, and else "a at one of the steps 1 to 9". The progressed formula is
`TRUE` once the formula is satisfied and `FALSE` once it is violated, exactly when the three-valued verdict is. Routes
with equal progressed formulas have the same future, which is what lets a search merge them. `Progression.after` is the
one transition rule: every automaton and hard constraint of the planner is built from it.

A term that looks back carries what it remembers: at each step it is *aged*, and gains an echo of that step. So the
progressed formula stays the whole state. It may be decided later than the verdict, but no later than the horizon.
"""

from collections.abc import Sequence

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import FOREVER
from torch_prstl.logic.terms import FALSE, TRUE, Kind, Letter, Term, Terms, truths

_DEEPEST = 6


class Progression(Terms):
    """Makes and progresses terms over the signals in `names`."""

    def __init__(self, names: Sequence[str], end: int | None = None) -> None:
        super().__init__(end)
        self.names = tuple(names)
        self._ages: dict[tuple[Term, int, Letter, int, int], Term] = {}
        self._fates: dict[tuple[Term, int, Letter], tuple[int, bool]] = {}
        self._steps: dict[tuple[Term, int, Letter], Term] = {}
        self._shapes: dict[Term, Term] = {}
        self._safeties: dict[Term, Term] = {}

    def of(self, node: Formula, ticks: int | None = None, wanted: bool = True, nested: bool = False) -> Term:
        """The term that holds where `node` has the value `wanted`.

        With `ticks`, the clock of each nested window is rounded to that many values, always in the formula's favour.
        """

        def inner(child: Formula, value: bool = wanted, within: bool = nested) -> Term:
            return self.of(child, ticks, value, within)

        every, some = (Kind.ALL, Kind.ANY) if wanted else (Kind.ANY, Kind.ALL)
        match node:
            case syntax.Constant():
                return TRUE if node.value == wanted else FALSE
            case syntax.Name() | syntax.Predicate():
                signal, is_plain = syntax.signal_of(node)
                return self._term(Kind.LITERAL, (), 2 * self.names.index(signal) + (wanted != is_plain))
            case syntax.Not() | syntax.Minimise():
                return inner(node.inner, not wanted)
            case syntax.And() | syntax.Or():
                return self.join(every if isinstance(node, syntax.And) else some, map(inner, node.parts))
            case syntax.Implies():
                return self.join(some, [inner(node.left, not wanted), inner(node.right)])
            case syntax.Threshold():
                if node.admits(0.0) == node.admits(1.0):
                    return inner(syntax.Constant(node.admits(1.0)))
                return inner(node.inner, wanted == node.admits(1.0))
        assert isinstance(node, syntax.Eventually | syntax.Always | syntax.Until | syntax.Once | syntax.Historically)
        waits, end = isinstance(node, syntax.Always | syntax.Historically) != wanted, int(min(node.end, FOREVER))
        grain = 1 if ticks is None or not nested or end == FOREVER else max(1, -(-end // ticks)) if ticks else FOREVER
        parts = tuple(inner(child, within=True) for child in node.children)
        if isinstance(node, syntax.Once | syntax.Historically):
            return self._window(Kind.ONCE if waits else Kind.HISTORICALLY, parts, node.start, end, grain, False)
        parts = parts if isinstance(node, syntax.Until) else (TRUE if waits else FALSE, *parts)
        return self._window(Kind.UNTIL if waits else Kind.RELEASE, parts, node.start, end, grain, False)

    def after(self, term: Term, time: int, letter: Letter) -> Term:
        """What must hold from the next step on, for `term` to hold at the step `time`, which reads `letter`."""
        if term.kind is Kind.LITERAL:
            return TRUE if term.literals & letter else FALSE
        key = term, time, letter & term.literals
        left = self._steps.get(key)
        if left is None:
            if term.is_window:
                left = self._window_after(term, time, letter)
            elif term.is_past:
                is_heard = term.first <= time <= term.last if term.opened else term.first == 0
                left = (
                    self.after(term.parts[0], time, letter) if is_heard else FALSE if term.kind is Kind.ONCE else TRUE
                )
            else:
                left = self._flattened(self.join(term.kind, [self.after(part, time, letter) for part in term.parts]))
            self._steps[key] = left
        return left

    def _flattened(self, term: Term) -> Term:
        """An until of two windows nests deeper at every step. Multiplying out keeps that within Python's recursion."""
        if term.depth <= _DEEPEST:
            return term
        deepest = max(term.parts, key=lambda part: part.depth)
        others = [part for part in term.parts if part is not deepest]
        return self.join(deepest.kind, [self.join(term.kind, [*others, choice]) for choice in deepest.parts])

    def _window_after(self, term: Term, time: int, letter: Letter) -> Term:
        waits = term.kind is Kind.UNTIL
        first, last = (term.first, term.last) if term.opened else _span(term, time)
        last = last if self.end is None else min(last, self.end)
        if last < max(first, time):
            return FALSE if waits else TRUE
        parts = tuple(self._aged(part, time, letter, max(first, time + 1), last) for part in term.parts)
        # A window that has begun has first = 0, however long ago that was.
        rest = self._window(term.kind, parts, first * (first > time + 1), last, 1, True)
        if first > time:
            return rest
        left, right = (self.after(part, time, letter) for part in term.parts)
        if last == time:
            return right
        now_or_later, meanwhile = (Kind.ANY, Kind.ALL) if waits else (Kind.ALL, Kind.ANY)
        return self.join(now_or_later, [right, self.join(meanwhile, [left, rest])])

    def _aged(self, term: Term, time: int, letter: Letter, soonest: int, latest: int) -> Term:
        """`term` with the step `time` remembered, for it to be read at the steps from `soonest` to `latest`."""
        if not term.recalls:
            return term
        key = term, time, letter & term.literals, soonest, latest
        if key not in self._ages:
            if term.is_past and term.opened:
                aged = self._echo(term, (term.first, term.last), time, letter, soonest, latest)
            else:
                within = (time + 1, latest) if term.is_past else (soonest, latest)
                if term.is_window:
                    within = (soonest + term.first, latest + term.last) if term.grain == 1 else (time + 1, FOREVER)
                aged = self._rebuilt(term, lambda part: self._aged(part, time, letter, *within))
                if term.is_past:
                    echo = self._echo(term, _span(term, time), time, letter, soonest, latest)
                    aged = self.join(Kind.ANY if term.kind is Kind.ONCE else Kind.ALL, [aged, echo])
            self._ages[key] = aged
        return self._ages[key]

    def _echo(self, term: Term, span: tuple[int, int], time: int, letter: Letter, soonest: int, latest: int) -> Term:
        """Its window is widened over the steps at which it will not be read, so that echoes merge."""
        (first, last), latest = span, min(latest, FOREVER if self.end is None else self.end)
        if last < max(first, soonest) or first > latest:
            return FALSE if term.kind is Kind.ONCE else TRUE
        left = self.after(term.parts[0], time, letter)
        return self._window(term.kind, (left,), first * (first > soonest), last if last < latest else FOREVER, 1, True)

    def fate(self, term: Term, time: int, letter: Letter) -> tuple[int, bool]:
        """The step at which what is left after step `time` is decided, and how, if all later steps read `letter`."""
        passed = []
        while term not in (TRUE, FALSE) and (term, time, letter) not in self._fates:
            passed.append((term, time, letter))
            term, time = self.after(term, time + 1, letter), time + 1
        fate = self._fates.get((term, time, letter), (time, term is TRUE))
        self._fates |= dict.fromkeys(passed, fate)
        return fate

    def assuming(self, term: Term, literals: Letter) -> Term:
        """`term` if these literals held at every step."""
        if not term.literals & literals:
            return term
        return TRUE if term.kind is Kind.LITERAL else self._rebuilt(term, lambda part: self.assuming(part, literals))

    def safety_part(self, term: Term) -> Term:
        """What `term` forbids, without what it asks to happen: `!door U key` forbids the door until the key."""
        if term not in self._safeties:
            self._safeties[term] = (
                self._weakened(term) if term.kind is Kind.UNTIL else self._rebuilt(term, self.safety_part)
            )
        return self._safeties[term]

    def _weakened(self, term: Term) -> Term:
        hold, goal = map(self.safety_part, term.parts)
        # `F[5,5] !zone` leaves no choice of time, and so is a safety property too.
        kept = goal if term.first == term.last else self.join(Kind.ANY, [hold, goal])
        return self._window(Kind.RELEASE, (goal, kept), term.first, term.last, term.grain, term.opened)

    def unconditional(self, term: Term) -> Term:
        """`term` with every `p U q` eased to `F q`."""
        if term.kind is not Kind.UNTIL:
            return self._rebuilt(term, self.unconditional)
        parts = TRUE, self.unconditional(term.parts[1])
        return self._window(term.kind, parts, term.first, term.last, term.grain, term.opened)

    def shape(self, term: Term) -> Term:
        """A token that is the same for terms which differ only in their clocks."""
        if term not in self._shapes:
            if term.is_window or term.is_past:
                parts = tuple(self.shape(part) if part.recalls else part for part in term.parts)
                self._shapes[term] = self._term(term.kind, parts)
            else:
                self._shapes[term] = self._rebuilt(term, self.shape)
        return self._shapes[term]


def holds_forever(term: Term, letter: Letter) -> bool:
    """Whether `term` holds on an endless trace whose every step reads `letter`."""
    if term.kind is Kind.LITERAL:
        return bool(term.literals & letter)
    if term.is_window or term.is_past:
        return holds_forever(term.parts[-1], letter)
    return (all if term.kind is Kind.ALL else any)(holds_forever(part, letter) for part in term.parts)


def restricts(formula: Formula, regions: Sequence[str]) -> bool:
    """Whether the formula has a safety part that concerns any of these regions."""
    terms = Progression([*regions, *(name for name in syntax.signals_of(formula) if name not in regions)])
    return bool(terms.safety_part(terms.of(formula)).literals & 3 * truths(range(len(regions))))


def _span(window: Term, time: int) -> tuple[int, int]:
    """The first and last step of a window that is read at `time`, moved to its grain in the formula's favour."""
    first, last, grain = time + window.first, min(time + window.last, FOREVER), window.grain
    # The left side of an until counts from the first step, so no move of that is in its favour.
    is_fixed = window.is_window and window.parts[0] not in (TRUE, FALSE)
    if window.kind in (Kind.UNTIL, Kind.ONCE):
        return first if is_fixed else first // grain * grain, -(-last // grain) * grain
    return first if is_fixed or not window.first else -(-first // grain) * grain, max(last // grain * grain, time)

"""What is left of a formula after each step of a trace of 0 and 1: progression, after Bacchus and Kabanza.

`F[0,9] a` at step 0 leaves nothing if `a` holds, and else "a at one of the steps 1 to 9". A remainder is `TRUE` once
the formula is satisfied and `FALSE` once it is violated, exactly when the three-valued verdict is. Routes with equal
remainders have the same future, which is what lets a search merge them.

Negations are pushed down to the names, so that only two temporal operators remain: until (with F as `true U`) and its
dual, release (with G as `false R`). Equal terms are one object, so they compare and hash as fast as integers.
"""

from collections.abc import Callable, Iterable, Sequence
from enum import Enum, auto
from functools import reduce
from operator import or_

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Formula

# The literals that hold at one step: bit 2i says that name i is true, and bit 2i + 1 that it is false. A letter with
# both bits of a name gives it the benefit of the doubt, and one with neither denies it that.
Letter = int


class Kind(Enum):
    LITERAL = auto()
    ALL = auto()
    ANY = auto()
    UNTIL = auto()  # parts[1] at some step of the window, and parts[0] at those before it
    RELEASE = auto()  # parts[1] at every step of the window, up to the first with parts[0]


class Term:
    """A window counts from the step at which it is read until it is `opened`, and from step 0 after that."""

    __slots__ = ("depth", "first", "grain", "kind", "last", "literals", "number", "opened", "parts")

    def __init__(
        self, number: int, kind: Kind, parts: tuple["Term", ...], first: int, last: int, grain: int, opened: bool
    ) -> None:
        self.number, self.kind, self.parts = number, kind, parts
        self.first, self.last, self.grain, self.opened = first, last, grain, opened
        self.literals: Letter = 1 << first if kind is Kind.LITERAL else reduce(or_, (p.literals for p in parts), 0)
        self.depth: int = 0 if self.is_window else max((part.depth + 1 for part in parts), default=0)  # of & and |

    @property
    def is_window(self) -> bool:
        return self.kind is Kind.UNTIL or self.kind is Kind.RELEASE


TRUE = Term(-1, Kind.ALL, (), 0, 0, 1, False)
FALSE = Term(-2, Kind.ANY, (), 0, 0, 1, False)


def truths(indices: Iterable[int]) -> Letter:
    """The literals that say these names are true. Shifted left by one, they say that the names are false."""
    return sum(1 << 2 * index for index in set(indices))


def letter_of(true: Iterable[int], names: int) -> Letter:
    held = truths(true)
    return held | (truths(range(names)) ^ held) << 1


class Remainders:
    """Makes and progresses terms over `names`. Terms of different makers must not be mixed."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = tuple(names)
        self._terms: dict[tuple[object, ...], Term] = {}
        self._joins: dict[tuple[Kind, frozenset[Term]], Term] = {}
        self._implications: dict[tuple[Term, Term], bool] = {}
        self._steps: dict[tuple[Term, int, Letter], Term] = {}
        self._shapes: dict[Term, Term] = {}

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
            case syntax.Name():
                return self._term(Kind.LITERAL, (), 2 * self.names.index(node.name) + (not wanted))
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
        assert isinstance(node, syntax.Eventually | syntax.Always | syntax.Until)
        waits = isinstance(node, syntax.Always) != wanted
        left = inner(node.left, within=True) if isinstance(node, syntax.Until) else TRUE if waits else FALSE
        grain = 1 if ticks is None or not nested else max(1, -(-node.end // ticks)) if ticks else _NO_CLOCK
        parts = left, inner(node.children[-1], within=True)
        return self._window(Kind.UNTIL if waits else Kind.RELEASE, parts, node.start, node.end, grain, False)

    def after(self, term: Term, time: int, letter: Letter) -> Term:
        """What must hold from the next step on, for `term` to hold at the step `time`, which reads `letter`."""
        if term.kind is Kind.LITERAL:
            return TRUE if term.literals & letter else FALSE
        key = term, time, letter & term.literals
        left = self._steps.get(key)
        if left is None:
            if term.is_window:
                left = self._window_after(term, time, letter)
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
        if last < max(first, time):
            return FALSE if waits else TRUE
        # A window that has begun has first = 0, however long ago that was.
        rest = self._window(term.kind, term.parts, first * (first > time + 1), last, 1, True)
        if first > time:
            return rest
        left, right = (self.after(part, time, letter) for part in term.parts)
        if last == time:
            return right
        now_or_later, meanwhile = (Kind.ANY, Kind.ALL) if waits else (Kind.ALL, Kind.ANY)
        return self.join(now_or_later, [right, self.join(meanwhile, [left, rest])])

    def join(self, kind: Kind, parts: Iterable[Term]) -> Term:
        """The conjunction or disjunction of `parts`, without those that the others make needless."""
        decisive = FALSE if kind is Kind.ALL else TRUE
        flat = frozenset(leaf for part in parts for leaf in (part.parts if part.kind is kind else (part,)))
        if decisive in flat:
            return decisive
        if len(flat) < 2:
            return next(iter(flat), TRUE if kind is Kind.ALL else FALSE)
        if (kind, flat) not in self._joins:
            covers = self.implies if kind is Kind.ALL else lambda one, other: self.implies(other, one)
            kept: list[Term] = []
            for part in sorted(flat, key=lambda term: term.number):
                related = [] if part.kind is Kind.LITERAL else [one for one in kept if one.literals & part.literals]
                if not any(covers(one, part) for one in related):
                    needless = [one for one in related if covers(part, one)]
                    kept = [*(one for one in kept if one not in needless), part]
            self._joins[kind, flat] = kept[0] if len(kept) == 1 else self._term(kind, tuple(kept))
        return self._joins[kind, flat]

    def implies(self, one: Term, other: Term) -> bool:
        """Whether that is plain from their windows alone. It may miss an implication, but never invents one."""
        if one is other or not one.literals & other.literals:
            return one is other
        if one.is_window and other.is_window:
            if one.kind is not other.kind or one.parts != other.parts or one.opened != other.opened:
                return False
            narrow, wide = (one, other) if one.kind is Kind.UNTIL else (other, one)
            unconditional = not one.parts[0].literals
            return narrow.last <= wide.last and (
                wide.first <= narrow.first if unconditional else one.first == other.first
            )
        if (one, other) not in self._implications:
            if one.kind is Kind.ANY:
                found = all(self.implies(part, other) for part in one.parts)
            elif other.kind is Kind.ALL:
                found = all(self.implies(one, part) for part in other.parts)
            else:
                found = one.kind is Kind.ALL and any(self.implies(part, other) for part in one.parts)
                found = found or (other.kind is Kind.ANY and any(self.implies(one, part) for part in other.parts))
            self._implications[one, other] = found
        return self._implications[one, other]

    def granted(self, term: Term, literals: Letter) -> Term:
        """`term` if these literals held at every step."""
        if not term.literals & literals:
            return term
        return TRUE if term.kind is Kind.LITERAL else self._rebuilt(term, lambda part: self.granted(part, literals))

    def bans(self, term: Term) -> Term:
        """What `term` forbids, without what it asks to happen some time: `!door U key` bans the door until the key."""
        if term.kind is not Kind.UNTIL:
            return self._rebuilt(term, self.bans)
        hold, goal = map(self.bans, term.parts)
        # `F[5,5] !zone` leaves no choice of time, and so is a ban too.
        kept = goal if term.first == term.last else self.join(Kind.ANY, [hold, goal])
        return self._window(Kind.RELEASE, (goal, kept), term.first, term.last, term.grain, term.opened)

    def unconditional(self, term: Term) -> Term:
        """`term` with every `p U q` eased to `F q`."""
        if term.kind is not Kind.UNTIL:
            return self._rebuilt(term, self.unconditional)
        parts = TRUE, self.unconditional(term.parts[1])
        return self._window(term.kind, parts, term.first, term.last, term.grain, term.opened)

    def shape(self, term: Term) -> Term:
        """A token that is the same for remainders which differ only in their clocks."""
        if term not in self._shapes:
            if term.is_window:
                self._shapes[term] = self._term(term.kind, term.parts)
            else:
                self._shapes[term] = self._rebuilt(term, self.shape)
        return self._shapes[term]

    def _rebuilt(self, term: Term, change: Callable[[Term], Term]) -> Term:
        if term.kind is Kind.LITERAL:
            return term
        parts = tuple(map(change, term.parts))
        if term.is_window:
            return self._window(term.kind, parts, term.first, term.last, term.grain, term.opened)
        return self.join(term.kind, parts)

    def _window(self, kind: Kind, parts: tuple[Term, ...], first: int, last: int, grain: int, opened: bool) -> Term:
        return self._term(kind, parts, first, last, grain, opened) if parts[1].literals else parts[1]

    def _term(
        self, kind: Kind, parts: tuple[Term, ...], first: int = 0, last: int = 0, grain: int = 1, opened: bool = False
    ) -> Term:
        key = kind, parts, first, last, grain, opened
        if key not in self._terms:
            self._terms[key] = Term(len(self._terms), *key)
        return self._terms[key]


def holds_forever(term: Term, letter: Letter) -> bool:
    """Whether `term` holds if every step from now on reads `letter`."""
    if term.kind is Kind.LITERAL:
        return bool(term.literals & letter)
    if term.is_window:
        return holds_forever(term.parts[1], letter)
    return (all if term.kind is Kind.ALL else any)(holds_forever(part, letter) for part in term.parts)


def restricts(formula: Formula, regions: Sequence[str]) -> bool:
    """Whether the formula has a ban that concerns any of these regions."""
    terms = Remainders([*regions, *(name for name in formula.names if name not in regions)])
    return bool(terms.bans(terms.of(formula)).literals & 3 * truths(range(len(regions))))


_DEEPEST = 6
# A grain beyond every horizon: such a deadline never comes.
_NO_CLOCK = 1 << 30


def _span(window: Term, time: int) -> tuple[int, int]:
    """The first and last step of a window that is read at `time`, moved to its grain in the formula's favour."""
    first, last, grain = time + window.first, time + window.last, window.grain
    if window.kind is Kind.UNTIL:
        return first // grain * grain, -(-last // grain) * grain
    return -(-first // grain) * grain if window.first else first, max(last // grain * grain, time)

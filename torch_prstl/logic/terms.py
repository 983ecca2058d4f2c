"""Formulas over traces of 0 and 1, in a form that `progression.py` can progress.

Negations are pushed down to the signals, so that the temporal operators come in dual pairs: until (with F as `true U`)
and release (with G as `false R`), once and historically. Equal terms are one object, so they compare and hash as fast
as integers.
"""

from collections.abc import Callable, Iterable
from enum import Enum, auto
from functools import lru_cache, reduce
from operator import or_
from typing import Any, SupportsIndex

import numpy as np
from jaxtyping import Float

from torch_prstl.logic.structure import FOREVER

# The literals that hold at one step: bit 2i says that name i is true, and bit 2i + 1 that it is false. A letter with
# both bits of a name gives it the benefit of the doubt, and one with neither denies it that.
Letter = int


class Kind(Enum):
    LITERAL = auto()
    ALL = auto()
    ANY = auto()
    UNTIL = auto()  # parts[1] at some step of the window, and parts[0] at those before it
    RELEASE = auto()  # parts[1] at every step of the window, up to the first with parts[0]
    ONCE = auto()
    HISTORICALLY = auto()


class Term:
    """A window counts from the step at which it is read until it is `opened`, and from step 0 after that.

    One that looks back sees only the steps that are yet to be read. Each step that has been read leaves an *echo*, an
    opened term of the same kind: it stands for its part while the present lies in its window, and is neutral outside.
    """

    __slots__ = ("depth", "first", "grain", "kind", "last", "literals", "number", "opened", "parts", "recalls")

    def __init__(
        self, number: int, kind: Kind, parts: tuple["Term", ...], first: int, last: int, grain: int, opened: bool
    ) -> None:
        self.number, self.kind, self.parts = number, kind, parts
        self.first, self.last, self.grain, self.opened = first, last, grain, opened
        self.literals: Letter = 1 << first if kind is Kind.LITERAL else reduce(or_, (p.literals for p in parts), 0)
        self.recalls: bool = self.is_past or any(part.recalls for part in parts)
        is_junction = kind is Kind.ALL or kind is Kind.ANY
        self.depth: int = max((part.depth + 1 for part in parts), default=0) if is_junction else 0  # of & and |

    def __reduce_ex__(self, protocol: SupportsIndex) -> Any:
        """The constants stay themselves in a copy or a pickle."""
        return "TRUE" if self is TRUE else "FALSE" if self is FALSE else super().__reduce_ex__(protocol)

    @property
    def is_past(self) -> bool:
        return self.kind is Kind.ONCE or self.kind is Kind.HISTORICALLY

    def shares(self, other: "Term") -> bool:
        """Whether the two may have anything to do with each other."""
        return bool(self.literals & other.literals) or (self.recalls and other.recalls)

    @property
    def is_window(self) -> bool:
        return self.kind is Kind.UNTIL or self.kind is Kind.RELEASE


TRUE = Term(-1, Kind.ALL, (), 0, 0, 1, False)
FALSE = Term(-2, Kind.ANY, (), 0, 0, 1, False)


def truths(indices: Iterable[int]) -> Letter:
    """The literals that say these names are true."""
    return sum(1 << 2 * index for index in set(indices))


def negated(true: Letter) -> Letter:
    """For some `truths`, the literals that say their names are false."""
    return true << 1


def either_sign(true: Letter) -> Letter:
    """For some `truths`, both literals of each of their names."""
    return true | negated(true)


def letter_of(true: Iterable[int], names: int) -> Letter:
    held = truths(true)
    return held | (truths(range(names)) ^ held) << 1


def letter_at(trace: Float[np.ndarray, "signal time"], time: int) -> Letter:
    """The letter of one step of a trace. A signal above 0 is true."""
    return _letter_of_values(tuple(trace[:, time].tolist()))


@lru_cache(maxsize=4096)
def _letter_of_values(values: tuple[float, ...]) -> Letter:
    return letter_of((name for name, value in enumerate(values) if value), len(values))


class Terms:
    """Makes terms, as simple as they can plainly be. Terms of different makers must not be mixed.

    `end` is the last step, if it may cut a window short.
    """

    def __init__(self, end: int | None) -> None:
        self.end = end
        self._terms: dict[tuple[object, ...], Term] = {}
        self._joins: dict[tuple[Kind, frozenset[Term]], Term] = {}
        self._implications: dict[tuple[Term, Term], bool] = {}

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
                related = [] if part.kind is Kind.LITERAL else [one for one in kept if one.shares(part)]
                if not any(covers(one, part) for one in related):
                    needless = [one for one in related if covers(part, one)]
                    kept = [*(one for one in kept if one not in needless), part]
            self._joins[kind, flat] = kept[0] if len(kept) == 1 else self._term(kind, tuple(kept))
        return self._joins[kind, flat]

    def implies(self, one: Term, other: Term) -> bool:
        """Whether that is plain from their windows alone. It may miss an implication, but never invents one."""
        if one is other or not one.shares(other):
            return one is other
        if one.is_past and other.is_past:
            narrow, wide = (one, other) if one.kind is Kind.ONCE else (other, one)
            alike = one.kind is other.kind and one.parts == other.parts and one.opened == other.opened
            return alike and wide.first <= narrow.first and narrow.last <= wide.last
        if one.is_window and other.is_window:
            if one.kind is not other.kind or one.parts != other.parts or one.opened != other.opened:
                return False
            narrow, wide = (one, other) if one.kind is Kind.UNTIL else (other, one)
            unconditional = one.parts[0] in (TRUE, FALSE)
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

    def _rebuilt(self, term: Term, change: Callable[[Term], Term]) -> Term:
        if term.kind is Kind.LITERAL:
            return term
        parts = tuple(map(change, term.parts))
        if term.is_window or term.is_past:
            return self._window(term.kind, parts, term.first, term.last, term.grain, term.opened)
        return self.join(term.kind, parts)

    def _window(self, kind: Kind, parts: tuple[Term, ...], first: int, last: int, grain: int, opened: bool) -> Term:
        """A window of a constant is that constant, unless it may be empty."""
        is_past, goal = kind in (Kind.ONCE, Kind.HISTORICALLY), parts[-1]
        is_full = (
            (first == 0 and (last >= FOREVER or not opened)) if is_past else first == 0 or opened or self.end is None
        )
        if goal is (FALSE if kind in (Kind.UNTIL, Kind.ONCE) else TRUE) or (goal in (TRUE, FALSE) and is_full):
            return goal
        return self._term(kind, parts, first, last, grain, opened)

    def _term(
        self, kind: Kind, parts: tuple[Term, ...], first: int = 0, last: int = 0, grain: int = 1, opened: bool = False
    ) -> Term:
        key = kind, parts, first, last, grain, opened
        if key not in self._terms:
            self._terms[key] = Term(len(self._terms), *key)
        return self._terms[key]

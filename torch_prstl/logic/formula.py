"""The syntax of PrSTL (the paper's Section III) as immutable trees."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterator
from dataclasses import dataclass
from decimal import Decimal

from torch_prstl.inputs.limits import MAX_FORMULA_DEPTH, MAX_FORMULA_NODES
from torch_prstl.logic.wellformed import (
    INFIXES,
    RELATIONS,
    FormulaError,
    Steps,
    checked_bound,
    checked_level,
    checked_quantity,
    checked_signal,
    checked_window,
    common,
    folded,
)

COMPARISONS = {
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
    "=": operator.eq,
    "!=": operator.ne,
}
_OPPOSITES = {">": "<=", ">=": "<", "!=": "="}


class Formula:
    """A formula. Combine formulas with `~`, `&` and `|`; `str` gives text that parses back."""

    _depth = 0
    _size = 1

    def __post_init__(self) -> None:
        for child in self.children:
            if not isinstance(child, Formula):
                raise FormulaError(f"an operand must be a formula, such as Name('a'), not {type(child).__name__}")
            if isinstance(child, Minimise):
                raise FormulaError("Pmin may stand only at the top, round the whole formula")
        self._set(
            _depth=max((child._depth + 1 for child in self.children), default=0),
            _size=1 + sum(child._size for child in self.children),
        )
        if self._depth > MAX_FORMULA_DEPTH:
            raise FormulaError(f"operators are nested past the limit of {MAX_FORMULA_DEPTH} levels")
        if self._size > MAX_FORMULA_NODES:
            raise FormulaError(f"the formula is past the limit of {MAX_FORMULA_NODES:,} operators and names")

    def _set(self, **values: object) -> None:
        for key, value in values.items():
            object.__setattr__(self, key, value)

    @property
    def children(self) -> tuple[Formula, ...]:
        return ()

    @property
    def horizon(self) -> Steps:
        """The paper's hrz: how many steps after t the value at t depends on. Infinite if a window is unbounded."""
        return max((child.horizon for child in self.children), default=0)

    @property
    def names(self) -> tuple[str, ...]:
        """The targets and regions mentioned, in order of first appearance."""
        found = (atom.name if isinstance(atom, Name) else atom.subject for atom in atoms(self))
        return tuple(dict.fromkeys(filter(None, found)))

    def __invert__(self) -> Formula:
        return Not(self)

    def __and__(self, other: Formula) -> Formula:
        return And(self, other)

    def __or__(self, other: Formula) -> Formula:
        return Or(self, other)


@dataclass(frozen=True)
class Constant(Formula):
    value: bool

    def __post_init__(self) -> None:
        if not isinstance(self.value, bool):
            raise FormulaError(f"a constant is True or False, not {self.value!r}")

    def __str__(self) -> str:
        return "true" if self.value else "false"


@dataclass(frozen=True)
class Name(Formula):
    """The paper's predicate μ: a target is seen, or a region is met; by one drone, if written `base@alpha`."""

    name: str

    def __post_init__(self) -> None:
        self._set(name=checked_signal(self.name))

    def __str__(self) -> str:
        return self.name


@dataclass(frozen=True)
class Predicate(Formula):
    """A test of a real number, as in `Predicate("battery", ">=", 0.2)` or `Predicate("distance(guard)", ">", 10)`."""

    quantity: str
    relation: str
    level: int | float
    _signal = "", True

    def __post_init__(self) -> None:
        if self.relation not in tuple(COMPARISONS):
            raise FormulaError(f"a predicate compares with one of {' '.join(COMPARISONS)}, not {self.relation!r}")
        self._set(quantity=checked_quantity(self.quantity), level=checked_level(self.level))
        # Worked out here, since compiled code can neither build a formula nor print one.
        signal, is_plain = literal(self)
        self._set(_signal=(str(signal), is_plain))

    @property
    def subject(self) -> str | None:
        """The name whose distance it tests, if it tests one."""
        return common(self.quantity).partition("(")[2][:-1] or None

    def __str__(self) -> str:
        return f"{self.quantity} {self.relation} {repr(self.level).removesuffix('.0')}"


@dataclass(frozen=True)
class Not(Formula):
    inner: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.inner,)

    def __str__(self) -> str:
        return f"!{_tight(self.inner)}"


@dataclass(frozen=True, init=False)
class _Junction(Formula):
    parts: tuple[Formula, ...]

    def __init__(self, *parts: Formula) -> None:
        # Kept flat, so that a long conjunction is not a deep tree.
        flat = tuple(leaf for part in parts for leaf in (part.children if type(part) is type(self) else (part,)))
        if len(flat) < 2:
            raise FormulaError(f"{type(self).__name__} needs at least two operands")
        self._set(parts=flat)
        self.__post_init__()

    @property
    def children(self) -> tuple[Formula, ...]:
        return self.parts


class And(_Junction):
    def __str__(self) -> str:
        return " & ".join(map(_operand, self.parts))


class Or(_Junction):
    def __str__(self) -> str:
        return " | ".join(map(_operand, self.parts))


@dataclass(frozen=True)
class Implies(Formula):
    left: Formula
    right: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.left, self.right)

    def __str__(self) -> str:
        return f"{_operand(self.left)} -> {_operand(self.right)}"


@dataclass(frozen=True)
class _Window(Formula):
    start: int
    end: Steps
    inner: Formula
    _letter = ""

    def __post_init__(self) -> None:
        start, end = checked_window(self.start, self.end)
        self._set(start=start, end=end)
        super().__post_init__()

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.inner,)

    @property
    def horizon(self) -> Steps:
        return self.end + self.inner.horizon

    def __str__(self) -> str:
        window = _window(self)
        # With no window between them, `F U` could be the name F before an until.
        is_unclear = not window and isinstance(self.inner, Name) and folded(self.inner.name) in INFIXES
        return f"{self._letter}{window} " + (f"({self.inner})" if is_unclear else _tight(self.inner))


class Eventually(_Window):
    _letter = "F"


class Always(_Window):
    _letter = "G"


class _PastWindow(_Window):
    """From `end` steps ago to `start` steps ago, cut at step 0."""

    @property
    def horizon(self) -> Steps:
        return max(self.inner.horizon - self.start, 0)


class Once(_PastWindow):
    _letter = "O"


class Historically(_PastWindow):
    _letter = "H"


@dataclass(frozen=True)
class Until(Formula):
    """`right` holds at some step of the window, and `left` from the window's start up to that step."""

    start: int
    end: Steps
    left: Formula
    right: Formula

    def __post_init__(self) -> None:
        start, end = checked_window(self.start, self.end)
        self._set(start=start, end=end)
        super().__post_init__()

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.left, self.right)

    @property
    def horizon(self) -> Steps:
        return self.end + max(self.left.horizon - 1, self.right.horizon)

    def __str__(self) -> str:
        return f"{_tight(self.left)} U{_window(self)} {_tight(self.right)}"


@dataclass(frozen=True)
class Threshold(Formula):
    """The paper's P operator: 1 where the probability of `inner` stands in `relation` to `bound`, else 0."""

    relation: str
    bound: float
    inner: Formula

    def __post_init__(self) -> None:
        if self.relation not in RELATIONS:
            raise FormulaError(f"P compares with one of {' '.join(RELATIONS)}, not {self.relation!r}")
        self._set(bound=checked_bound(self.bound))
        super().__post_init__()

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.inner,)

    def admits(self, chance: float) -> bool:
        return bool(COMPARISONS[self.relation](chance, self.bound))

    def __str__(self) -> str:
        return f"P{self.relation}{Decimal(repr(self.bound)).normalize():f} [{self.inner}]"


@dataclass(frozen=True)
class Minimise(Formula):
    """`Pmin [inner]`, at the top only. `Pmax` is implied and needs no node."""

    inner: Formula

    @property
    def children(self) -> tuple[Formula, ...]:
        return (self.inner,)

    def __str__(self) -> str:
        return f"Pmin [{self.inner}]"


def walk(formula: Formula) -> Iterator[Formula]:
    """Every node, parents first."""
    pending = [formula]
    while pending:
        node = pending.pop()
        yield node
        pending.extend(reversed(node.children))


def atoms(formula: Formula) -> list[Name | Predicate]:
    return list(dict.fromkeys(node for node in walk(formula) if isinstance(node, Name | Predicate)))


def drone_of(atom: Name | Predicate) -> str | None:
    return (atom.name if isinstance(atom, Name) else atom.quantity).partition("@")[2] or None


def subject_of(atom: Name | Predicate) -> str | None:
    """The target or region that an atom speaks of, if any."""
    return common(atom.name) if isinstance(atom, Name) else atom.subject


def literal(atom: Name | Predicate) -> tuple[Name | Predicate, bool]:
    """The signal that an atom reads, and whether it is true when that is. A distance's signal is always being near."""
    if isinstance(atom, Predicate) and atom.subject and atom.relation in _OPPOSITES:
        return Predicate(atom.quantity, _OPPOSITES[atom.relation], atom.level), False
    return atom, True


def signal_of(atom: Name | Predicate) -> tuple[str, bool]:
    """As `literal`, with the signal's name."""
    return (atom.name, True) if isinstance(atom, Name) else atom._signal


def signals_of(formula: Formula) -> tuple[str, ...]:
    return tuple(dict.fromkeys(signal_of(atom)[0] for atom in atoms(formula)))


def _window(node: _Window | Until) -> str:
    return "" if (node.start, node.end) == (0, math.inf) else f"[{node.start},{node.end}]"


def _tight(formula: Formula) -> str:
    return f"({formula})" if isinstance(formula, Predicate) else _operand(formula)


def _operand(formula: Formula) -> str:
    return f"({formula})" if isinstance(formula, And | Or | Implies | Until) else str(formula)

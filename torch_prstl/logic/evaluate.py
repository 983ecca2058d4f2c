"""One walk over a formula, shared by every kind of truth value."""

from collections.abc import Sequence
from typing import Generic, Protocol, TypeVar, runtime_checkable

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Formula, FormulaError

Value = TypeVar("Value")


@runtime_checkable
class Algebra(Protocol[Value]):
    """Truth values over a stretch of time, and the operators from which the paper derives the rest.

    `always` and `until` give `count` windows of `width` steps. The first starts at the first step of the
    operands, which is time `first`; windows that run past the operands' end are cut there.
    """

    def constant(self, value: bool, count: int) -> Value: ...

    def name(self, name: str, first: int, count: int) -> Value: ...

    def negate(self, inner: Value) -> Value: ...

    def conjoin(self, parts: Sequence[Value]) -> Value: ...

    def always(self, inner: Value, first: int, width: int, count: int) -> Value: ...

    def until(self, hold: Value, goal: Value, first: int, width: int, count: int) -> Value: ...

    def threshold(self, node: syntax.Threshold, inner: Value, first: int, count: int) -> Value: ...

    def preceded(self, inner: Value, steps: int) -> Value:
        """With so many steps of truth in front."""


class Evaluator(Generic[Value]):
    """Evaluates each subformula only at the times that its parent needs, on a trace of `length` steps."""

    def __init__(self, algebra: Algebra[Value], length: int) -> None:
        self.algebra = algebra
        self.length = length

    def values(self, node: Formula, first: int = 0, count: int = 1) -> Value:
        """The values of `node` at `count` times from `first` on."""
        algebra = self.algebra
        if isinstance(node, syntax.Constant):
            return algebra.constant(node.value, count)
        if isinstance(node, syntax.Name | syntax.Predicate):
            signal, is_plain = syntax.signal_of(node)
            value = algebra.name(signal, first, count)
            return value if is_plain else algebra.negate(value)
        if isinstance(node, syntax.Once | syntax.Historically):
            return self._past(node, first, count)
        if isinstance(node, syntax.Eventually | syntax.Always | syntax.Until):
            return self._temporal(node, first, count)
        parts = [self.values(child, first, count) for child in node.children]
        if isinstance(node, syntax.Not):
            return algebra.negate(parts[0])
        if isinstance(node, syntax.And):
            return algebra.conjoin(parts)
        if isinstance(node, syntax.Or):
            return algebra.negate(algebra.conjoin([algebra.negate(part) for part in parts]))
        if isinstance(node, syntax.Implies):
            return algebra.negate(algebra.conjoin([parts[0], algebra.negate(parts[1])]))
        if isinstance(node, syntax.Threshold):
            return algebra.threshold(node, parts[0], first, count)
        if isinstance(node, syntax.Minimise):
            return parts[0]
        raise FormulaError(f"{type(node).__name__} is not a PrSTL operator")

    def _temporal(self, node: syntax.Eventually | syntax.Always | syntax.Until, first: int, count: int) -> Value:
        algebra = self.algebra
        opening = first + node.start
        span = int(min(first + count + node.end, self.length)) - opening
        if span <= 0:
            return algebra.constant(isinstance(node, syntax.Always), count)
        width = int(min(node.end - node.start + 1, span))
        parts = [self.values(child, opening, span) for child in node.children]
        if isinstance(node, syntax.Until):
            return algebra.until(parts[0], parts[1], opening, width, count)
        if isinstance(node, syntax.Always):
            return algebra.always(parts[0], opening, width, count)
        return algebra.negate(algebra.always(algebra.negate(parts[0]), opening, width, count))

    def _past(self, node: syntax.Once | syntax.Historically, first: int, count: int) -> Value:
        """A window that looks back is one that looks ahead from its oldest step. Those before step 0 are neutral."""
        algebra, is_once = self.algebra, isinstance(node, syntax.Once)
        oldest = int(min(node.end, first + count - 1))
        if oldest < node.start:
            return algebra.constant(not is_once, count)
        opening = max(first - oldest, 0)
        inner = self.values(node.inner, opening, first + count - node.start - opening)
        inner = algebra.preceded(algebra.negate(inner) if is_once else inner, opening - (first - oldest))
        value = algebra.always(inner, first - oldest, oldest - node.start + 1, count)
        return algebra.negate(value) if is_once else value

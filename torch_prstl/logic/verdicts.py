"""Three-valued verdicts on traces whose future is not known yet."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool
from torch import Tensor

from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import Always, And, Eventually, Formula, Historically, Once, Or, Threshold, Until, walk
from torch_prstl.logic.linear import LinearAlgebra
from torch_prstl.logic.parser import parse
from torch_prstl.logic.semantics import gather_signals
from torch_prstl.logic.windows import fit


class Verdict(NamedTuple):
    """Neither is set while the future can still decide."""

    satisfied: Bool[Tensor, "..."]
    violated: Bool[Tensor, "..."]


class BoundsAlgebra(LinearAlgebra):
    """Kleene's logic: the first dimension holds the least and the greatest possible value."""

    def negate(self, inner: Tensor) -> Tensor:
        return 1 - inner.flip(0)

    def threshold(self, node: Threshold, inner: Tensor, first: int, count: int) -> Tensor:
        return torch.stack(super().threshold(node, inner, first, count).aminmax(dim=0))


def bounded_verdict(formula: Formula, bounds: Mapping[str, Tensor], like: Tensor) -> Verdict:
    """The verdict at t = 0, given each signal's least and greatest values, [2, ..., time], shaped `like`."""
    least, greatest = Evaluator(BoundsAlgebra(bounds, like), like.shape[-1]).values(formula)[..., 0]
    return Verdict(least == 1, greatest == 0)


def holds(formula: Formula, signals: Mapping[str, Tensor], like: Tensor) -> Bool[Tensor, "..."]:
    """Whether whole traces of 0.0 and 1.0, shaped `like`, satisfy the formula at t = 0."""
    return Evaluator(LinearAlgebra(signals, like), like.shape[-1]).values(formula)[..., 0] == 1


def verdict(formula: Formula | str, signals: Mapping[str, Any]) -> Verdict:
    """What the observations so far, [..., time] of true and false, already settle at t = 0.

    The trace is taken to go on for ever, so an unbounded G is never satisfied and an unbounded F never violated.
    """
    formula = parse(formula) if isinstance(formula, str) else formula
    traces = gather_signals(formula, signals)[0]
    if formula.horizon == math.inf:
        # Once no window looks back to what is known, all steps are alike, and a longer window changes nothing.
        recalls = (node for node in walk(formula) if isinstance(node, Once | Historically))
        memory = sum(int(node.end) if node.end < math.inf else node.start for node in recalls)
        formula = _bounded(formula, next(iter(traces.values())).shape[-1] + memory)
    length = int(formula.horizon) + 1
    bounds = {
        name: torch.stack([fit(past.detach(), length, 0.0), fit(past.detach(), length, 1.0)])
        for name, past in traces.items()
    }
    return bounded_verdict(formula, bounds, next(iter(bounds.values())))


def _bounded(node: Formula, width: int) -> Formula:
    """With each window that looks ahead for ever cut to this width."""
    if isinstance(node, And | Or):
        return type(node)(*(_bounded(part, width) for part in node.parts))
    operands: Any = {key: _bounded(part, width) for key, part in vars(node).items() if isinstance(part, Formula)}
    if isinstance(node, Eventually | Always | Until) and node.end == math.inf:
        operands["end"] = node.start + width
    return replace(node, **operands)  # type: ignore[type-var]

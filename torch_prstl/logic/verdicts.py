"""Three-valued verdicts on traces whose future is not known yet."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool
from torch import Tensor

from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import Formula, Threshold
from torch_prstl.logic.linear import LinearAlgebra
from torch_prstl.logic.parser import parse
from torch_prstl.logic.semantics import gather_signals
from torch_prstl.logic.windows import fit


class Verdict(NamedTuple):
    """Neither is set while the future can still decide."""

    satisfied: Bool[Tensor, "..."]
    violated: Bool[Tensor, "..."]


class _BoundsAlgebra(LinearAlgebra):
    """Kleene's logic: the first dimension holds the least and the greatest possible value."""

    def negate(self, inner: Tensor) -> Tensor:
        return 1 - inner.flip(0)

    def threshold(self, node: Threshold, inner: Tensor, first: int, count: int) -> Tensor:
        return torch.stack(super().threshold(node, inner, first, count).aminmax(dim=0))


def bounded_verdict(formula: Formula, bounds: Mapping[str, Tensor], like: Tensor) -> Verdict:
    """The verdict at t = 0, given each signal's least and greatest values, [2, ..., time], shaped `like`."""
    least, greatest = Evaluator(_BoundsAlgebra(bounds, like), like.shape[-1]).values(formula)[..., 0]
    return Verdict(least == 1, greatest == 0)


def holds(formula: Formula, signals: Mapping[str, Tensor], like: Tensor) -> Bool[Tensor, "..."]:
    """Whether whole traces of 0.0 and 1.0, shaped `like`, satisfy the formula at t = 0."""
    return Evaluator(LinearAlgebra(signals, like), like.shape[-1]).values(formula)[..., 0] == 1


def verdict(formula: Formula | str, signals: Mapping[str, Any]) -> Verdict:
    """What the observations so far, [..., time] of true and false, already settle at t = 0."""
    formula = parse(formula) if isinstance(formula, str) else formula
    length = formula.horizon + 1
    bounds = {
        name: torch.stack([fit(past.detach(), length, 0.0), fit(past.detach(), length, 1.0)])
        for name, past in gather_signals(formula, signals)[0].items()
    }
    return bounded_verdict(formula, bounds, next(iter(bounds.values())))

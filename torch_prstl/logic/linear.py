"""The product semantics on plain numbers: exact Boolean STL on 0 and 1, and differentiable there too."""

from collections.abc import Callable, Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.chance import from_probability
from torch_prstl.logic.formula import Threshold
from torch_prstl.logic.product import meets
from torch_prstl.logic.windows import PRODUCT, fold, fold_in_order


class LinearAlgebra:
    """`decide(node, first, count)`, if given, supplies the values of P operators, which rounding here could flip."""

    def __init__(
        self,
        signals: Mapping[str, Tensor],
        like: Tensor,
        decide: Callable[[Threshold, int, int], Tensor] | None = None,
    ) -> None:
        self.signals, self.like, self.decide = signals, like, decide

    def constant(self, value: bool, count: int) -> Tensor:
        return self.like.new_full((*self.like.shape[:-1], count), float(value))

    def name(self, name: str, first: int, count: int) -> Tensor:
        return self.signals[name][..., first : first + count]

    def negate(self, inner: Tensor) -> Tensor:
        return 1 - inner

    def conjoin(self, parts: Sequence[Tensor]) -> Tensor:
        return reduce(torch.mul, parts)

    def always(self, inner: Tensor, first: int, width: int, count: int) -> Tensor:
        return fold(PRODUCT, inner, width, count)

    def until(self, hold: Tensor, goal: Tensor, first: int, width: int, count: int) -> Tensor:
        return fold_in_order(_then, [goal, (1 - goal) * hold], [0.0, 0.0], width, count)[0]

    def preceded(self, inner: Tensor, steps: int) -> Tensor:
        return pad(inner, (steps, 0), value=1.0)

    def threshold(self, node: Threshold, inner: Tensor, first: int, count: int) -> Tensor:
        if self.decide is not None:
            return self.decide(node, first, count)
        return meets(from_probability(inner), node.relation, node.bound).to(inner.dtype)


def _then(early: list[Tensor], late: list[Tensor]) -> list[Tensor]:
    win, undecided = early
    return [win + undecided * late[0], undecided * late[1]]

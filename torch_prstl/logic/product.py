"""The paper's Prob (Section III) and its relaxation Prob′ (Section IV), in log space."""

import math
from collections.abc import Mapping, Sequence
from functools import reduce

import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.chance import Chance, Lazy, complement, from_product, from_truth
from torch_prstl.logic.formula import Threshold
from torch_prstl.logic.windows import LOG_SUM, SUM, fold, fold_in_order, log_add


class ProductAlgebra:
    """Events are independent: a conjunction is a product, and negation is the complement.

    `like` is any one signal, for its shape, dtype and device. If `last` is given, windows are cut at that
    time, however long the signals are: Prob′ for a growing trace, with shapes that never change.
    """

    def __init__(self, signals: Mapping[str, Chance], like: Tensor, last: Tensor | None = None) -> None:
        self.signals, self.like, self.last = signals, like, last

    def constant(self, value: bool, count: int) -> Chance:
        return from_truth(self.like.new_full((*self.like.shape[:-1], count), value, dtype=torch.bool), self.like)

    def name(self, name: str, first: int, count: int) -> Chance:
        return self.signals[name].map(lambda side: side[..., first : first + count])

    def negate(self, inner: Chance) -> Chance:
        return inner.negated()

    def conjoin(self, parts: Sequence[Chance]) -> Chance:
        return from_product(
            Lazy(lambda: reduce(torch.add, [part.yes() for part in parts])),
            lambda: reduce(log_add, [part.no() for part in parts]),
            any(part.no_faint for part in parts),
        )

    def always(self, inner: Chance, first: int, width: int, count: int) -> Chance:
        return from_product(
            Lazy(lambda: fold(SUM, self._cut(inner.yes(), first, 0.0), width, count)),
            lambda: fold(LOG_SUM, self._cut(inner.no(), first, -torch.inf), width, count),
            inner.no_faint,
        )

    def until(self, hold: Chance, goal: Chance, first: int, width: int, count: int) -> Chance:
        """u[k] = q[k] + (1 − q[k]) · p[k] · u[k+1]: each step wins, loses or passes the question on."""
        past_the_end = [-torch.inf, 0.0, -torch.inf]
        steps = [goal.yes(), goal.no() + hold.no(), goal.no() + hold.yes()]
        steps = [self._cut(part, first, fill) for part, fill in zip(steps, past_the_end, strict=True)]
        win, lose, undecided = fold_in_order(_then, steps, past_the_end, width, count)
        win, lose = win.clamp(max=0), log_add(lose, undecided).clamp(max=0)
        # The smaller side is the accurate one.
        yes = Lazy(lambda: torch.where(win < lose, win, complement(lose)))
        return Chance(yes, Lazy(lambda: torch.where(win < lose, complement(win), lose)), True, True)

    def preceded(self, inner: Chance, steps: int) -> Chance:
        yes, no = (
            Lazy(lambda: pad(inner.yes(), (steps, 0))),
            Lazy(lambda: pad(inner.no(), (steps, 0), value=-torch.inf)),
        )
        return Chance(yes, no, inner.yes_faint, inner.no_faint)

    def threshold(self, node: Threshold, inner: Chance, first: int, count: int) -> Chance:
        return from_truth(meets(inner, node.relation, node.bound), self.like)

    def _cut(self, steps: Tensor, first: int, fill: float) -> Tensor:
        if self.last is None:
            return steps
        return torch.where(torch.arange(steps.shape[-1], device=steps.device) + first <= self.last, steps, fill)


def _then(early: list[Tensor], late: list[Tensor]) -> list[Tensor]:
    win, lose, undecided = early
    return [log_add(win, undecided + late[0]), log_add(lose, undecided + late[1]), undecided + late[2]]


def meets(chance: Chance, relation: str, bound: float) -> Tensor:
    """Whether p stands in `relation` to `bound`. Bounds 0 and 1 are exact; others forgive rounding."""
    if bound in (0, 1):
        equal = (chance.no() if bound == 1 else chance.yes()) == -torch.inf
        above = torch.zeros_like(equal) if bound == 1 else ~equal
    else:
        yes, level = chance.yes(), math.log(bound)
        rounding = torch.finfo(yes.dtype).eps * (0.5 - 4 * level)
        equal = ((yes - level).abs() <= rounding) & (yes < 0)
        above = (yes > level) & ~equal
    return {"=": equal, ">": above, ">=": above | equal, "<=": ~above, "<": ~(above | equal)}[relation]

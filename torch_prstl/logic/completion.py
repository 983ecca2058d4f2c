"""When a trace was done: the first step from which the formula, on the trace so far, stays true.

On the trace so far, windows are cut at its last step (the paper's Prob′). The truth can then flip many times as the cut
moves, so the cuts are gone through backwards until one is false. To do that in few evaluations, a whole range of cuts
is tried at once, in Kleene's logic: a step within the range may or may not exist. That never passes a false cut, and is
exact for a range of one. The range doubles while it passes and halves when it does not, as in a galloping search.
"""

from collections.abc import Mapping

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import Formula, signals_of
from torch_prstl.logic.verdicts import BoundsAlgebra

NEVER = -1


class _CutAlgebra(BoundsAlgebra):
    """For traces that end somewhere from step `earliest` to step `latest`."""

    def __init__(
        self, signals: Mapping[str, Tensor], like: Tensor, earliest: Int[Tensor, " row"], latest: Int[Tensor, " row"]
    ) -> None:
        super().__init__(signals, like)
        self._ends = torch.stack([earliest, latest])[..., None]

    def _exists(self, values: Tensor, first: int) -> Tensor:
        """The bounds on whether each step of `values` is part of the trace."""
        return (torch.arange(first, first + values.shape[-1]) <= self._ends).to(values.dtype)

    def always(self, inner: Tensor, first: int, width: int, count: int) -> Tensor:
        is_absent = self.negate(self._exists(inner, first))
        return super().always(torch.maximum(inner, is_absent), first, width, count)

    def until(self, hold: Tensor, goal: Tensor, first: int, width: int, count: int) -> Tensor:
        return super().until(hold, goal * self._exists(goal, first), first, width, count)


def first_lasting_step(
    formula: Formula, signals: Mapping[str, Bool[Tensor, "row time"]], last: Int[Tensor, " row"]
) -> Int[Tensor, " row"]:
    """For traces on the CPU that end at the steps `last`. `NEVER` where the formula is false at the end."""
    traces = {name: signals[name] for name in signals_of(formula)}
    true_from = last + 1
    stride = torch.ones_like(last)
    growth = torch.full_like(last, 2)
    rows = torch.arange(len(last))
    while len(rows):
        latest = true_from[rows] - 1
        earliest = (true_from[rows] - stride[rows]).clamp(min=0)
        passed = _holds_at_every_cut(formula, {name: trace[rows] for name, trace in traces.items()}, earliest, latest)
        true_from[rows[passed]] = earliest[passed]
        stride[rows] = torch.where(passed, stride[rows] * growth[rows], (latest - earliest + 1) // 2)
        growth[rows] = 1 + passed.long()  # the range after one that failed is not worth doubling
        rows = rows[(stride[rows] > 0) & (true_from[rows] > 0)]
    return torch.where(true_from > last, NEVER, true_from)


def _holds_at_every_cut(
    formula: Formula,
    traces: Mapping[str, Bool[Tensor, "row time"]],
    earliest: Int[Tensor, " row"],
    latest: Int[Tensor, " row"],
) -> Bool[Tensor, " row"]:
    length = int(latest.max()) + 1
    like = torch.zeros(()).expand(2, len(latest), length)
    bounds = {name: trace[:, :length].float().expand_as(like) for name, trace in traces.items()}
    least, _ = Evaluator(_CutAlgebra(bounds, like, earliest, latest), length).values(formula)[..., 0]
    return least == 1

"""P operators as chance constraints, met by risk allocation (Ono and Williams).

`P<0.1 [F[0,45] guard]` allows a chance of 0.1 that a sighting breaks it. Each step spends the chance that its look
does so, given that none has yet. If no flight spends more than the bound, then no more than that share of flights
break it, so each plan may use what the steps before it have left. Under a G the operator is read anew at every step:
there each step has its own budget, the bound shared out over the operand's window.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic import formula as syntax
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import caps
from torch_prstl.planning.tour.config import ConstraintConfig


class Bounds(NamedTuple):
    automata: Float[Tensor, "automaton bound"]  # 1 for the automata whose violation each bound limits
    budgets: Float[Tensor, " bound"]
    lasting: Bool[Tensor, " bound"]  # the budget is for the whole flight
    pairs: tuple[tuple[int, int], ...]  # where `automata` is 1

    def spend(self, spent: Float[Tensor, "*batch bound"], risks: Float[Tensor, "*batch bound"]) -> Tensor:
        """What has been spent after a step that takes these risks."""
        return torch.where(self.lasting, spent + risks, torch.maximum(spent, risks))


def bounds_of(parts: Sequence[Formula | None], config: ConstraintConfig) -> Bounds:
    """The bounds of a formula. `parts` has the part of the formula that each automaton follows, if that counts."""
    found = {part: bound for part in parts if part is not None and (bound := bound_of(part))}
    return Bounds(
        torch.tensor([[part == bounded for bounded in found] for part in parts]).float().view(len(parts), len(found)),
        torch.tensor([max(budget, config.least_budget) for budget, _ in found.values()]).float(),
        torch.tensor([lasting for _, lasting in found.values()], dtype=torch.bool),
        tuple((at, list(found).index(part)) for at, part in enumerate(parts) if part in found),
    )


def bound_of(node: Formula, wanted: bool = True, lasting: bool = True) -> tuple[float, bool] | None:
    """The budget of a part of the formula, if it has one, and whether that is for the whole flight."""
    match node:
        case syntax.Threshold():
            budget = node.bound if caps(node) == wanted else 1 - node.bound
            return budget if lasting else budget / (node.horizon + 1), lasting
        case syntax.Not():
            return bound_of(node.inner, not wanted, lasting)
        case syntax.Always() | syntax.Eventually() if isinstance(node, syntax.Always) == wanted:
            return bound_of(node.inner, wanted, False)
        case syntax.Implies() if wanted:
            return bound_of(node.right, wanted, lasting)
        case syntax.Until() if wanted:
            return bound_of(node.left, wanted, False)
    return None


def overspending(
    spent: Float[Tensor, "row candidate bound"], budgets: Float[Tensor, "row bound"], config: ConstraintConfig
) -> Float[Tensor, "row candidate"]:
    """The cost to a candidate's rank. It grows slowly, so that a risk which no route avoids does not decide all."""
    budgets = budgets[:, None].double()
    excess = (spent - budgets).clamp(min=0) / budgets.clamp(min=config.least_budget)
    return (config.strictness * excess.sum(-1)).log1p()

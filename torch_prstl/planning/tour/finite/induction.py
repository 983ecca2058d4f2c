"""Backward induction on a finite POMDP, in product with the formula's automaton.

The values are those of a *memoryless* policy, which knows its own state, the automaton's, and the latest observation.
From the horizon back, each such case gets the control that is best on average over the hidden states that could give
that observation (policy search by dynamic programming, by Bagnell, Kakade, Ng and Schneider). A pilot that weighs these
values by its whole belief improves on that policy. Unlike QMDP's, they do not count on knowing what is out of view.
"""

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.finite.model import FiniteModel

Values = Float[Tensor, "state control _undecided hidden"]


def control_values(model: FiniteModel, discount: float, sees_all: bool = False) -> list[Values]:
    """For each step before the horizon, the chance of success after each control.

    With `sees_all` the policy knows the hidden state, so they are an upper bound.
    """
    (states, reports, hidden), successors = model.reports.shape, model.agent.successors
    possible, values = [model.prior > 0], []
    for _ in model.automaton[2:]:
        possible.append(possible[-1].float() @ model.motion > 0)
    weights = model.agent.chances[..., None, None] * model.reports[successors]
    undecided = weights.new_zeros(states, 0, reports, hidden)  # their values, just after the look
    for table, is_possible in zip(reversed(model.automaton[1:]), reversed(possible), strict=True):
        decided = pad(torch.ones_like(model.reports)[:, None], (0, 0, 0, 0, 1, 0))
        after = torch.cat([decided, discount * undecided], 1)[successors]
        reached = after.gather(3, table[2:, model.symbols].movedim(0, 3))
        # A control is barred if its nominal step leaves no chance, which keeps the safety constraints on that step.
        is_viable = (reached.amax((4, 5)) * model.is_nominal[..., None]).amax(2) > 0
        values.append((reached * weights[:, :, :, None]).sum((2, 4)) @ model.motion.T * is_viable[..., None])
        options = values[-1][:, :, :, None].expand(-1, -1, -1, reports, -1)
        undecided = options.amax(1) if sees_all else _chosen(model, options, is_possible)
    return values[::-1]


def _chosen(
    model: FiniteModel, options: Float[Tensor, "state control undecided report hidden"], is_possible: Tensor
) -> Float[Tensor, "state undecided report hidden"]:
    """The value of the one control that is best for each observation."""
    weights = model.reports * (is_possible + 1e-6)  # an impossible observation still gets a sound control
    weighted = (options * weights[:, None, None]).flatten(3)
    totals = torch.zeros_like(weighted).index_add_(3, model.observations.flatten(), weighted)
    best = totals.movedim(1, -1).contiguous().argmax(-1)[:, :, model.observations]
    return options.gather(1, best[:, None])[:, 0]

"""Flies a finite mission: at every step, the control with the best value under the belief."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.belief.history import joint_sample
from torch_prstl.logic.terms import TRUE
from torch_prstl.models.world import World
from torch_prstl.planning.tour.drone import Request
from torch_prstl.planning.tour.finite.induction import Values, control_values
from torch_prstl.planning.tour.finite.model import ACCEPTED, FiniteModel, as_states, model_of
from torch_prstl.planning.tour.incumbent import Incumbent
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.scenarios.parts import Parts
from torch_prstl.runtime.tensors import join, take_rows


class _Solved(NamedTuple):
    model: FiniteModel
    values: list[Values]


class FinitePlanner:
    def __init__(self, problem: Problem, world: World) -> None:
        """`world` is that of the problem's variants, without proxies. It keeps nothing of any episode."""
        self.problem, self.world = problem, world
        parts = Parts(problem.missions[0])
        self._is_guarded = parts.certain is not TRUE or bool(parts.conditional)
        self._solved = [self._solve(variant) for variant in range(len(problem.missions))]

    def replan(self, request: Request, incumbent: Incumbent) -> Bool[Tensor, " row"]:
        """Give the request's rows of the batch's `incumbent` their next control, and say which got one.

        The others have left the listed states, or have no chance left and still their safety constraints to keep.
        """
        values = self.world.gust.new_full((len(request.rows), self.world.agent.controls), torch.nan)
        for variant in request.variant.unique().tolist():
            if (solved := self._solved[variant]) is not None:
                rows = (request.variant == variant).nonzero()[:, 0]
                values[rows] = self._expected(solved, take_rows(request, rows))
        (chance, control), time = values.max(1), request.time
        is_planned = chance > 0 if self._is_guarded else chance >= 0
        rows = request.rows[is_planned]
        incumbent.controls[rows, time:] = -1
        incumbent.controls[rows, time] = control[is_planned]
        incumbent.chances[rows, time:] = chance[is_planned, None].clamp(max=1)
        incumbent.pose[rows] = join(request.agents[0])[is_planned]
        incumbent.due[rows] = time + 1
        incumbent.blame[rows] = 1 / incumbent.blame.shape[1]
        incumbent.reliability[rows] = 1
        incumbent.infeasible[rows], incumbent.truncated[rows] = False, False
        return is_planned

    def _solve(self, variant: int) -> _Solved | None:
        """None where the policy's lack of memory may cost much: a target that never moves is best remembered."""
        config = self.problem.config.finite
        model = model_of(self.problem, self.world, variant)
        if model is None or (len(model.prior) > 1 and model.motion.diagonal() @ model.prior > config.stillness):
            return None
        values, bounds = (control_values(model, config.discount, sees_all) for sees_all in (False, True))
        lower, upper = (float((one[0][0] @ model.prior).sum(1).max()) for one in (values, bounds))
        return _Solved(model, values) if lower >= config.share * upper else None

    def _expected(self, solved: _Solved, request: Request) -> Float[Tensor, "row control"]:
        """NaN where the pose is not among the listed states."""
        model, values = solved.model, solved.values[request.time]
        state = model.agent.number(join(request.agents[0]))
        drawn, hidden = request.belief, 0 * state[:, None]
        if self.problem.task.targets:  # a filter that has lost its target starts again from anywhere
            drawn = joint_sample(drawn, drawn.weights.shape[-1])
            hidden = model.targets.nearest(as_states(drawn.points))
        belief = values.new_zeros(len(state), 2 + values.shape[2], len(model.prior))
        cells = self._reached(model, request, drawn) * len(model.prior) + hidden
        belief.flatten(1).scatter_add_(1, cells, torch.ones_like(cells, dtype=torch.float))
        won = belief[:, ACCEPTED].sum(1, keepdim=True)
        undecided = belief[:, None, ACCEPTED + 1 :]
        expected = (won + (values[state] * undecided).sum((2, 3))) / hidden.shape[1]
        return expected.masked_fill(state[:, None] < 0, torch.nan)

    def _reached(self, model: FiniteModel, request: Request, drawn: Belief) -> Int[Tensor, "row _particle"]:
        """The automaton's state for each particle, which remembers when the hidden predicates held of it."""
        signals, steps = self.problem.missions[0].signals, request.time + 1
        bits = 1 << torch.arange(len(signals.names), device=request.rows.device)
        bits[signals.unobserved] = 0
        symbols = ((request.past[..., :steps] > 0.5) * bits[:, None]).sum(1).byte()[:, None]
        if drawn.history is not None:
            symbols = symbols | drawn.history[..., :steps].sum(1, dtype=torch.uint8) << len(signals.targets)
        reached = torch.zeros_like(symbols[..., 0], dtype=torch.long)
        for table, symbol in zip(model.automaton, symbols.movedim(2, 0).contiguous(), strict=False):
            reached = table.take(reached.mul_(table.shape[1]).add_(symbol))
        return reached

"""`DronePlanner.replan` in flight on a GPU, as a few replayed CUDA graphs and a wait or two. It finds the same routes.

With its hard constraint in a table, a search needs nothing of the host. Its opening, each stretch of depths and its
close are recorded once for each of a few numbers of rows, and serve at every step. A row whose route breaks the hard
constraint is handed back, for the `SearchSchedule`'s feasibility searches.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.planning.beam.loop import BeamSearch, Front, Stretch
from torch_prstl.planning.task import TeamSituation
from torch_prstl.planning.tour.constraints.table import ConstraintTable
from torch_prstl.planning.tour.drone import Constrained, DronePlanner, Obligations, Request
from torch_prstl.planning.tour.incumbent import Incumbent
from torch_prstl.planning.tour.interfaces import Root
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.route import route_of
from torch_prstl.planning.tour.search.search import LoopInputs, RouteExpander
from torch_prstl.planning.tour.triggers import Review, Triggers
from torch_prstl.planning.tour.trust import Trust
from torch_prstl.runtime.tensors import (
    copy_rows,
    leaves,
    listed,
    map_tensors,
    per_row,
    put_rows,
    take_rows,
    zip_tensors,
)
from torch_prstl.runtime.transfers import send

# A hard constraint may be followed to the horizon, and each stretch of that keeps its own memory.
LONGEST_CONSTRAINED = 128


class Opening(NamedTuple):
    rows: Int[Tensor, " row"]
    particles: int
    incumbent: Incumbent
    root: Root
    setting: LoopInputs
    front: Front


def can_replay(problem: Problem) -> bool:
    """Whether a `ReplayedPlanner` can plan for this drone."""
    is_short = not problem.constraints.parts or problem.task.horizon <= LONGEST_CONSTRAINED
    return is_short and not problem.in_team and problem.rollouts.replayable and problem.trust is not Trust.NONE


class ReplayedPlanner:
    def __init__(self, drone: DronePlanner, triggers: Triggers, table: ConstraintTable | None = None) -> None:
        """It plans for the rows of `triggers`. A fork shares the `table` of its original."""
        problem, self.variant, self.states = drone.problem, triggers.variant, triggers.states
        if table is None and problem.constraints.parts:
            table = ConstraintTable(problem.constraints, len(problem.scene.world.regions), self.variant.device)
        self.drone, self.incumbent, self.table = drone, triggers.plans.incumbents[0], table
        self.horizon = problem.task.horizon
        compiler = drone.schedule.compiler
        rules = drone.schedule.rules(1, drone.schedule.beams)
        self.replayer = compiler.replayer
        self.expander = RouteExpander(replace(problem.search, constraints=table), rules, compiler)
        self.search = BeamSearch(self.expander, compiler, replayed_depth=self.horizon - 1)
        blank = map_tensors(torch.zeros_like, (self.variant, self.incumbent.infeasible, self.incumbent.constraining))
        expiry = None if problem.expiry is None else torch.zeros_like(self.variant)
        self._owed = Obligations(None if table is None else Constrained(*blank), expiry)
        self._variants = self.variant.cpu()
        self._past = torch.empty(0)
        self._followed = -2

    def follow(self, situation: TeamSituation, signals: Float[Tensor, "row signal"], time: int) -> None:
        """Note a step's `signals`. Obligations are worked out on the host, so it keeps its own copy of the past."""
        if leaves(self._owed):
            if time > self._followed + 1:
                self._past = situation.past.cpu()
            self._past[..., time], self._followed = signals, time

    def replan(self, situation: TeamSituation, review: Review, rows: Tensor, time: int) -> tuple[Tensor, Tensor]:
        """New routes for the wanted `rows`, which are on the host. Gives the candidates, and the rows handed back."""
        if leaves(self._owed) and not self._send_obligations(rows, time):
            return torch.zeros_like(self.variant), rows
        size = max(2, self.replayer.size(len(rows), len(self.variant)))
        opening = self.replayer.run(self._open, situation, review, size)
        depths = min(self.horizon if self.table else max(self.drone.lookahead(time), 2), self.horizon - time)
        stretches = self.search.run(opening.setting, opening.front, depths)
        candidates, is_left = self.replayer.run(self._close, situation, opening, *stretches, changes=self.incumbent)
        return candidates, rows[is_left.cpu()[: len(rows)]] if self.table else rows[:0]

    def _send_obligations(self, rows: Int[Tensor, " some"], time: int) -> bool:
        """Fails if the table is full."""
        owed = self.drone.obligations(time, rows, self._variants[rows], self._past[rows])
        if self.table is not None and owed.constrained is not None:
            if (numbers := self.table.enter(owed.constrained.constraint.tolist())) is None:
                return False
            owed.constrained.constraint.copy_(torch.tensor(numbers))
        for some, place in zip(leaves(owed), leaves(self._owed), strict=True):
            send(some.new_zeros(place.shape).index_copy_(0, rows, some), place)
        return True

    def _open(self, situation: TeamSituation, review: Review, size: int) -> Opening:
        rows, schedule = listed(review.wanted, size), self.drone.schedule
        known = self.variant, situation.team.states(situation.pose), situation.flying, review.causes.disturbance
        belief = schedule.thinned(take_rows(situation.belief, situation.holders[rows]), 1)
        flown = take_rows((situation.past, self.states, situation.times), rows)
        request = Request(rows, *take_rows(known, rows), belief, *flown, 1, take_rows(self._owed, rows))
        incumbent = take_rows(self.incumbent, rows)
        root = self.drone.root(request, incumbent)
        opened = schedule.opened(self.expander.rules.rollout, root, belief, request.time)
        return Opening(rows, belief.weights.shape[-1], incumbent, root, *self.expander.begin(opened))

    def _close(self, situation: TeamSituation, opening: Opening, *stretches: Stretch) -> tuple[Tensor, Tensor]:
        route = route_of(self.expander.result(stretches), opening.root, self.horizon, opening.particles)
        old = opening.incumbent
        new = map_tensors(torch.clone, opening.incumbent)
        self.drone.adopt(new, route, opening.root)
        is_left = new.infeasible & ~old.infeasible
        if self.table is not None:
            new = zip_tensors(lambda pair: pair[0].where(per_row(is_left, pair[0]), pair[1]), [old, new])
        candidates = torch.zeros_like(self.variant)
        put_rows((self.incumbent, candidates), (new, route.candidates), opening.rows)
        copy_rows((self.incumbent, candidates), situation.representatives)
        return candidates, is_left

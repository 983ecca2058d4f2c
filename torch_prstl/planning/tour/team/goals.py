"""Assigns the regions that a team has to reach to its drones, so that each has as much slack as may be.

A drone's slack is the time that `Deadlines` leaves it for its own goals, less the flight to the first of them. That is
only a bound, so an assignment is proved by planning it, and the next best is tried if that fails. Assignments are built
one goal at a time, by a beam search.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.planning.tour.constraints.hard import Constraint, Constraints
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.team.mates import UNREACHABLE
from torch_prstl.planning.tour.team.plan import TeamPlan
from torch_prstl.runtime.transfers import fetched


class Flights(NamedTuple):
    """From each drone to each goal."""

    likely: Float[np.ndarray, "drone goal"]  # steps
    soonest: Float[np.ndarray, "drone goal"]  # a lower bound on them
    fitting: Bool[np.ndarray, "drone goal"]  # the task allocation would have this drone go there


class Assignment(NamedTuple):
    drones: dict[int, int]  # for each region that is still needed
    is_possible: bool  # the bounds do not rule it out


class GoalAssignments:
    """Each row's assignments, best first. They are worked out when they are first asked for."""

    def __init__(
        self, drones: Sequence[DronePlanner], request: Request, team: TeamPlan, travel: Tensor, soonest: Tensor
    ) -> None:
        """`travel` is [row, drone, site], and `soonest` [row, drone, region]."""
        problem = drones[0].problem
        self._constraints = [drone.problem.constraints for drone in drones]
        self._goals = problem.rules.goals
        self._width = problem.config.team.assignments[request.time > 0]
        likely, automata = travel[..., problem.task.targets :], problem.search.automata
        fitting = torch.ones_like(likely, dtype=torch.bool)
        if automata is not None:
            wanted = automata.wanted[request.states][..., problem.sites[problem.task.targets :]]
            fitting = (wanted[:, None] & team.mine[..., None]).any(2)
            fitting |= ~fitting.any(1, keepdim=True)
        flown = request.rows, request.variant, request.past
        self._flights, flown = fetched(((likely, soonest[..., list(self._goals)], fitting), flown))
        self._lefts = list(zip(*(drone.progressed(*flown, request.time) for drone in drones), strict=True))
        self._found: dict[int, list[Assignment]] = {}

    def assign(self, team: TeamPlan, places: Tensor, rank: int, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Put the assignment of this `rank` into these `places` of `team`, which stand for `rows` of the request.

        Gives the drones whose goals have changed, and the places for which that assignment exists and is possible.
        """
        goals = team.goals.cpu().numpy().copy()
        is_possible = np.zeros(len(places), bool)
        for at, (place, row) in enumerate(
            zip(places.tolist(), (places if rows is None else rows).tolist(), strict=True)
        ):
            if row not in self._found:
                flights = Flights(*(part[row].numpy() for part in self._flights))
                self._found[row] = assignments(self._constraints, self._lefts[row], self._goals, flights, self._width)
            for drones, is_possible[at] in self._found[row][rank : rank + 1]:
                for region, drone in drones.items():
                    goals[place, :, region] = np.arange(goals.shape[1]) == drone
        changed = (team.goals.new_tensor(goals) != team.goals).any(-1)
        team.goals.copy_(torch.from_numpy(goals))
        return changed, changed.new_tensor(is_possible)


def assignments(
    constraints: Sequence[Constraints], lefts: Sequence[Constraint], goals: Sequence[int], flights: Flights, width: int
) -> list[Assignment]:
    """The best `width` assignments of the `goals`. `constraints` and what is left of them are each drone's."""
    needed = [goals.index(region) for region in constraints[0].goals_left(lefts[0], goals)]
    able = {at: np.flatnonzero(flights.likely[:, at] < UNREACHABLE).tolist() for at in needed}
    order = sorted((at for at in needed if able[at]), key=lambda at: (len(able[at]), -flights.likely[:, at].min()))

    @cache
    def slack(drone: int, own: tuple[int, ...]) -> tuple[float, float]:
        """By the estimate, and at the most."""
        others = [region for at, region in enumerate(goals) if at not in own]
        dues = constraints[drone].deadlines(lefts[drone], others)[[goals[at] for at in own]].clip(max=UNREACHABLE)
        likely, most = (float((dues - steps[drone, list(own)]).max()) - lefts[0].time for steps in flights[:2])
        return likely, most

    def cost(drones: tuple[int, ...]) -> tuple[bool, bool, int, list[float]]:
        pairs = list(zip(order, drones, strict=False))
        each = [slack(drone, tuple(at for at, own in pairs if own == drone)) for drone in set(drones)]
        likely = sorted(one for one, _ in each) + [np.inf] * (len(lefts) - len(each))
        misfits = sum(not flights.fitting[drone, at] for at, drone in pairs)
        return any(most < -1e-3 for _, most in each), likely[0] < 0, misfits, [-one for one in likely]

    best: list[tuple[int, ...]] = [()]
    for at in order:
        best = sorted(((*drones, drone) for drones in best for drone in able[at]), key=cost)[:width]
    return [
        Assignment({goals[at]: one for at, one in zip(order, each, strict=True)}, not cost(each)[0]) for each in best
    ]

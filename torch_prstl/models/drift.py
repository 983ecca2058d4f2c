"""Targets that follow a forecast's trajectories.

Such a particle is one member of the ensemble. Two more coordinates, which come before that of cover, say which member
it is and where it stands in a table of steps; each step then looks up the member's move. Weighing the particles
therefore weighs whole trajectories. The other targets have 0 in both, where the table holds no move.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_prstl.geo.tracks import Ensemble
from torch_prstl.mission.schema import ForecastPrior, Mission
from torch_prstl.models.custom import MixedMotion
from torch_prstl.models.motion import Walk
from torch_prstl.runtime.tensors import Constants, State, stored

COORDINATES = 2


class Drift(NamedTuple):
    own: Walk | MixedMotion  # what each target does besides
    # By step, where its moves begin; and the moves east and north, a run of members for each stretch of steps.
    table: Constants
    follows: tuple[bool, ...]
    place: int  # of the member among the coordinates
    draws: int

    def step(self, points: State, noise: Tensor) -> State:
        begins, east, north = self.table.tensors
        member = points[self.place]
        step = points[self.place + 1]
        begin = begins[step.long()]
        moved = self.own.step(self.without(points), noise)
        index = stored(begin + member.long())
        x, y = moved[0] + east[index], moved[1] + north[index]
        return x, y, *moved[2 : self.place], member, step + (begin > 0), *moved[self.place :]

    def without(self, points: State) -> State:
        return *points[: self.place], *points[self.place + COORDINATES :]

    def repeated(self, targets: tuple[int, ...]) -> "Drift":
        follows = (*self.follows, *(self.follows[target] for target in targets))
        return Drift(self.own.repeated(targets), self.table, follows, self.place, self.draws)


def ensembles_of(mission: Mission) -> tuple[Ensemble | None, ...]:
    priors = (target.prior for target in mission.targets.values())
    return tuple(prior.ensemble if isinstance(prior, ForecastPrior) else None for prior in priors)


def first_step(mission: Mission, target: int) -> int:
    """Where a target's steps begin in the table."""
    return 1 + target * (mission.horizon + 1)


def drifting(own: Walk | MixedMotion, mission: Mission, place: int, device: torch.device) -> Drift:
    ensembles = ensembles_of(mission)
    follows = tuple(one is not None for one in ensembles)
    return Drift(own, _table(ensembles, mission.horizon, device), follows, place, own.draws)


@lru_cache(2)
def _table(ensembles: tuple[Ensemble | None, ...], horizon: int, device: torch.device) -> Constants:
    """It opens with a run of no moves, for the horizon and beyond."""
    moves = [np.zeros((max(len(one.mass) for one in ensembles if one), 2), np.float32)]
    begins = np.zeros((len(ensembles), horizon + 1), np.int64)
    for row, one in zip(begins, ensembles, strict=True):
        if one is not None:
            row[:-1] = sum(map(len, moves)) + len(one.mass) * np.arange(len(one.lengths)).repeat(one.lengths)
            moves.append(one.moves.reshape(-1, 2))
    parts = np.append(0, begins), *(np.concatenate([some[:, axis] for some in moves]) for axis in (0, 1))
    return Constants(tuple(torch.from_numpy(part).to(device) for part in parts))


def walk_of(motion: object, like: Tensor, holds_members: bool) -> tuple[Walk, Tensor | None]:
    """The built-in part of a motion; and, [target, 1], whose particles the filter may shift, unless that is all.

    Users' states may be discrete. If it `holds_members`, they stay on their trajectories too.
    """
    fixed: list[tuple[bool, ...]] = []
    if isinstance(motion, Drift):
        fixed, motion = [motion.follows] if holds_members else [], motion.own
    if isinstance(motion, MixedMotion):
        fixed = [*fixed, tuple(not one for one in motion.built_in)]
        motion = motion.walk
    assert isinstance(motion, Walk)
    if not fixed:
        return motion, None
    flags = [like.new_full((1,), not any(each), dtype=torch.bool) for each in zip(*fixed, strict=True)]
    return motion, torch.stack(flags)

"""The targets' dynamics g. Coordinates are [row, target, particle]; noise is uniform, [..., particle, draw]."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.mission import schema
from torch_prstl.runtime.tensors import State, map_tensors

Column = Float[Tensor, "row target 1"]


@runtime_checkable
class MotionModel(Protocol):
    @property
    def draws(self) -> int: ...

    def step(self, points: State, noise: Tensor) -> State: ...

    def repeated(self, targets: tuple[int, ...]) -> "MotionModel":
        """With these targets once more, at the end."""


class Walk(NamedTuple):
    """Stay or go `speed` in one of 8 compass directions, drift, and stop at the area's edge.

    A static target walks at speed 0. With cover, a third coordinate is 1 while the target is hidden.
    """

    speed: Column
    drift_x: Column
    drift_y: Column
    west: Column
    east: Column
    south: Column
    north: Column
    hide: Column
    reveal: Column
    covered: bool
    draws: int

    @staticmethod
    def of(missions: Sequence[schema.Mission]) -> "Walk":
        def numbers(mission: schema.Mission, target: schema.Target) -> list[float]:
            motion, cover = target.motion, target.cover
            moves = [motion.speed, *motion.drift] if isinstance(motion, schema.RandomWalk) else [0.0] * 3
            switches = [cover.share / (1 - cover.share) / cover.steps, 1 / cover.steps] if cover else [0.0, 1.0]
            # A user's prior need not lie in the area, and what stands still must not be moved into it.
            pinned = isinstance(target.prior, schema.Custom) and isinstance(motion, schema.Static)
            is_free = pinned or isinstance(target.prior, schema.ForecastPrior)  # the sea does not stop at the edge
            bounds = [-math.inf, math.inf] * 2 if is_free else [*mission.area.x, *mission.area.y]
            return [*moves, *bounds, *switches]

        table = torch.tensor([[numbers(mission, each) for each in mission.targets.values()] for mission in missions])
        columns = table.float().reshape(len(missions), len(missions[0].targets), 1, 9).movedim(-1, 0).contiguous()
        return Walk._make([*columns, has_cover(missions[0]), 1 + has_cover(missions[0])])

    def step(self, points: State, noise: Tensor) -> State:
        # The nine moves are the cells of a 3 × 3 grid, with the corners drawn in to unit length.
        cell = (noise[..., 0] * 9).floor()
        column = ((cell + 0.5) * (1 / 3)).floor()
        east, north = column - 1, cell - 3 * column - 1
        length = 1 - (1 - math.sqrt(0.5)) * (east * north).abs()
        x, y = self.confine(
            points[0] + self.speed * (east * length) + self.drift_x,
            points[1] + self.speed * (north * length) + self.drift_y,
        )
        if not self.covered:
            return x, y
        return x, y, (noise[..., 1] < torch.where(points[2] > 0, 1 - self.reveal, self.hide)).to(x.dtype)

    def repeated(self, targets: tuple[int, ...]) -> "Walk":
        return map_tensors(lambda column: torch.cat([column, column[:, list(targets)]], 1), self)

    def confine(self, x: Tensor, y: Tensor) -> tuple[Tensor, Tensor]:
        return x.clamp(self.west, self.east), y.clamp(self.south, self.north)


def has_cover(mission: schema.Mission) -> bool:
    return any(target.cover is not None for target in mission.targets.values())

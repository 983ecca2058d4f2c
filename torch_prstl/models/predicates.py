"""Predicates as tensors. One on the agent's state is as certain as a region, so planners take it for one."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic.formula import Predicate
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.schema import Mission
from torch_prstl.mission.signals import axis_of
from torch_prstl.mission.vehicle import coordinates_of
from torch_prstl.models.regions import ROUND_CORNERS, Point, Region
from torch_prstl.runtime.tensors import State, per_row, position

# Each relation as a side of the level, which includes the level itself; or as all that is outside that side.
_SIDES = {"<=": (1, False), ">": (1, True), ">=": (-1, False), "<": (-1, True), "=": (0, False), "!=": (0, True)}
# Planners allow for errors in metres. Another coordinate is stretched so that its level spans this many areas,
# which makes their allowance about its rounding error.
_STRETCH = 10.0
# A heading is read in hundredths of a degree, above −180° and up to 180°, so that rounding decides nothing.
_HALF_TURN = 18_000


class Limit(NamedTuple):
    """A `Region` in the space of states. Unlike a shape, it is tested only where a leg ends."""

    measure: int | Region  # an axis, or the region whose distance counts
    side: int
    level: Float[Tensor, " row"]
    area: Float[Tensor, "row 2 2"]
    outside: bool
    is_heading: bool = False

    def is_ground(self) -> bool:
        return self.side != 0 and (not isinstance(self.measure, int) or self.measure < 2)

    def level_on(self, axis: int) -> Float[Tensor, " row"] | None:
        return self.level if isinstance(self.measure, int) and self.measure == axis else None

    def distance(self, point: State) -> Tensor:
        if isinstance(self.measure, int) and self.measure >= 2:
            return torch.zeros_like(point[0])
        return self._signed(self._beyond(point))

    def clearance(self, start: State, end: State) -> Tensor:
        beyond = self._beyond(end)
        if self.is_ground():
            return self._signed(beyond)
        stretch = _STRETCH * self.area.diff()[:, 0, 0] / self.level.abs().clamp(min=0.1)
        # A coordinate that sits on its level, such as a mode or a full battery, is not there by chance.
        return self._signed(torch.where(beyond == 0, -1e9, beyond * per_row(stretch, beyond)))

    def margin(self, start: State, end: State) -> Tensor:
        return self.clearance(start, end)

    def outline(self, count: int) -> Point:
        if not isinstance(self.measure, int):
            x, y = self.measure.outline(count)
            nudge = 1e-3 * self.area.diff()[:, 0]
            east, north = (
                self.measure.distance((x + dx, y + dy)) - self.measure.distance((x - dx, y - dy))
                for dx, dy in ((nudge, 0), (0, nudge))
            )
            outward = self.level[:, None] / east.hypot(north).clamp(min=1e-20)
            return x + outward * east, y + outward * north
        along = torch.linspace(-0.25, 1.25, count, device=self.level.device)
        line = [torch.lerp(self.area[:, axis, :1], self.area[:, axis, 1:], along) for axis in (0, 1)]
        if self.measure < 2:
            line[self.measure] = self.level[:, None].expand(-1, count)
        return line[0], line[1]

    def corners(self) -> Point:
        return self.outline(2 if isinstance(self.measure, int) else ROUND_CORNERS)

    def _beyond(self, state: State) -> Tensor:
        value = state[self.measure] if isinstance(self.measure, int) else self.measure.distance(state)
        if self.is_heading:
            value = _HALF_TURN - (_HALF_TURN - (value * (_HALF_TURN / math.pi)).round()) % (2 * _HALF_TURN)
        gap = value - per_row(self.level, value)
        if not isinstance(self.measure, int):  # within a region the distance to it is 0, however deep
            is_never = self.level <= 0 if self.outside else self.level < 0
            gap = torch.where(per_row(is_never, gap), 1 + gap.abs(), gap)
        return gap * self.side if self.side else gap.abs()

    def _signed(self, beyond: Tensor) -> Tensor:
        return -beyond if self.outside else beyond


def limits_of(missions: Sequence[Mission], regions: Sequence[Region]) -> tuple[Limit, ...]:
    first, coordinates = missions[0], coordinates_of(missions[0].agent)
    area = torch.tensor([[mission.area.x, mission.area.y] for mission in missions]).float()

    def limit(each: Sequence[Predicate]) -> Limit:
        test = each[0]  # the others differ only in their levels
        axis = axis_of(test.quantity, coordinates)
        # A drone that lacks the coordinate is no reader of the signal, so any axis will do.
        measure = regions[first.signals.regions.index(test.subject)] if test.subject else axis or 0
        is_heading = axis is not None and coordinates[axis] == "heading"
        side, outside = _SIDES[test.relation]
        unit = _HALF_TURN / (math.pi if common(test.quantity) == "heading" else 180) if is_heading else 1
        levels = torch.tensor([float(one.level * unit) for one in each]).float()
        return Limit(measure, side, levels, area, outside, is_heading)

    return tuple(map(limit, zip(*(mission.signals.tests for mission in missions), strict=True)))


def gauges_of(mission: Mission) -> tuple[int, ...]:
    """The agent's coordinates, other than x and y, that the formula tests."""
    found = {axis_of(test.quantity, coordinates_of(mission.agent)) or 0 for test in mission.signals.tests}
    return tuple(sorted(found - {0, 1}))


class Nearness(NamedTuple):
    """The hidden predicates: whether the agent is within some distance of a target."""

    owners: tuple[int, ...]
    targets: int  # the signals before them, which the camera decides
    squares: Float[Tensor, "row hidden"]  # the greatest square of a distance that counts

    @staticmethod
    def of(missions: Sequence[Mission]) -> "Nearness":
        signals = missions[0].signals
        levels = torch.tensor([[one.level for one in each.signals.hidden] for each in missions], dtype=torch.float64)
        squares = (levels * levels.abs()).float()
        is_strict = torch.tensor([one.relation == "<" for one in signals.hidden], dtype=torch.bool)
        squares = torch.where(is_strict, squares.nextafter(torch.tensor(-math.inf)), squares)
        return Nearness(signals.owners[signals.unobserved], len(signals.targets), squares)

    def holds(self, agent: State, points: State) -> Bool[Tensor, "row hidden ..."]:
        """`points` are the targets', [row, target, ...]."""
        (x, y), (at_x, at_y) = position(points), position(agent)
        squares = {
            owner: (x[:, owner, None] - at_x).square_().add_((y[:, owner, None] - at_y).square_())
            for owner in set(self.owners)
        }
        each = zip(self.owners, self.squares.unbind(1), strict=True)
        return torch.cat([squares[owner] <= per_row(most, squares[owner]) for owner, most in each], 1)

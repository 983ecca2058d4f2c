"""Regions, and how closely a flown leg passes them."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.mission import schema
from torch_prstl.runtime.tensors import State, per_row

Point = tuple[Tensor, Tensor]
Edges = Float[Tensor, "row edge"]

ROUND_CORNERS = 12


@runtime_checkable
class Region(Protocol):
    """A leg is given by the agent's whole states, as `planar` makes them. Shapes read only x and y of them."""

    @property
    def outside(self) -> bool: ...

    def is_ground(self) -> bool:
        """Whether it is a part of the plane that has an inside."""

    def level_on(self, axis: int) -> Float[Tensor, " row"] | None:
        """The level that it compares this coordinate of the state with, if that is what it does."""

    def distance(self, point: State) -> Tensor:
        """The signed distance to the region: negative within it."""

    def clearance(self, start: State, end: State) -> Tensor:
        """The least distance from a leg to the region; negative if the leg enters it."""

    def margin(self, start: State, end: State) -> Tensor:
        """How far the leg would have to move to meet the region; or, as a negative, to miss it."""

    def outline(self, count: int) -> Point:
        """Points evenly along the boundary, [row, count]."""

    def corners(self) -> Point:
        """Points of the boundary at which a way round it may bend, [row, corner]."""


def meets(region: Region, start: State, end: State) -> Tensor:
    """Whether a leg meets the region. A boundary belongs to its shape, so a fence may be touched."""
    clearance = region.clearance(start, end)
    return clearance < 0 if region.outside else clearance <= 0


def region_of(sections: Sequence[Any]) -> Region:
    """One region's model for every row."""
    if isinstance(sections[0], schema.Circle):
        table = torch.tensor([[*circle.center, circle.radius] for circle in sections]).float()
        return Disc._make([*table.T.contiguous(), sections[0].outside])
    distinct = {id(section): section for section in sections}
    edges = {key: _edges(section.rings) for key, section in distinct.items()}
    table = torch.from_numpy(np.stack([edges[id(section)] for section in sections], 1))
    return Polygon._make([*table, sections[0].outside])


def _edges(rings: Sequence[np.ndarray]) -> Float[np.ndarray, "4 edge"]:
    return np.concatenate([np.hstack([ring, np.roll(ring, -1, 0)]) for ring in rings]).T.astype(np.float32)


class Disc(NamedTuple):
    x: Float[Tensor, " row"]
    y: Float[Tensor, " row"]
    radius: Float[Tensor, " row"]
    outside: bool

    def is_ground(self) -> bool:
        return True

    def level_on(self, axis: int) -> None:
        return None

    def distance(self, point: State) -> Tensor:
        dx = point[0] - per_row(self.x, point[0])
        dy = point[1] - per_row(self.y, point[1])
        beyond = (dx * dx + dy * dy).sqrt() - per_row(self.radius, dx)
        return -beyond if self.outside else beyond

    def clearance(self, start: State, end: State) -> Tensor:
        if self.outside:
            return torch.minimum(self.distance(start), self.distance(end))
        centre = per_row(self.x, end[0]), per_row(self.y, end[1])
        return _square_gap(centre, start, end).sqrt() - per_row(self.radius, end[0])

    def margin(self, start: State, end: State) -> Tensor:
        return self.clearance(start, end)

    def outline(self, count: int) -> Point:
        angle = torch.arange(count, device=self.x.device) * (2 * torch.pi / count)
        radius = self.radius[:, None]
        return self.x[:, None] + radius * angle.cos(), self.y[:, None] + radius * angle.sin()

    def corners(self) -> Point:
        return self.outline(ROUND_CORNERS)


class Polygon(NamedTuple):
    """Edges from (x0, y0) to (x1, y1). A point is inside where they wind round it."""

    x0: Edges
    y0: Edges
    x1: Edges
    y1: Edges
    outside: bool

    def is_ground(self) -> bool:
        return True

    def level_on(self, axis: int) -> None:
        return None

    def distance(self, point: State) -> Tensor:
        tail, head = self._ends(point[0])
        point = point[0][:, None], point[1][:, None]
        return self._signed(_square_gap(point, tail, head), _side(tail, head, point), point[1], tail, head)

    def clearance(self, start: State, end: State) -> Tensor:
        ends = torch.minimum(self.distance(start), self.distance(end))
        tail, head = self._ends(end[0])
        start, end = (start[0][:, None], start[1][:, None]), (end[0][:, None], end[1][:, None])
        straddles_edge = _side(tail, head, start) * _side(tail, head, end) < 0
        crosses = straddles_edge & (_side(start, end, tail) * _side(start, end, head) < 0)
        # A wall may have no depth at all, so a crossing counts as deep as the leg is long.
        length = ((end[0] - start[0]).square() + (end[1] - start[1]).square()).sqrt()
        return torch.minimum(ends, torch.where(crosses, -length, _square_gap(tail, start, end).sqrt()).amin(1))

    def margin(self, start: State, end: State) -> Tensor:
        # Both ends of the leg, and then of the edge, are taken at once: fewer operations make small searches faster.
        x, y = torch.stack(torch.broadcast_tensors(*start[:2], *end[:2]), 1).unflatten(1, (2, 2)).unbind(2)
        tail, head = self._ends(x)
        points = x[:, None], y[:, None]
        start, end = ((points[0][:, :, at : at + 1], points[1][:, :, at : at + 1]) for at in (0, 1))
        corners = torch.cat([tail[0], head[0]], 2), torch.cat([tail[1], head[1]], 2)
        to_edges = _square_gap(points, tail, head)
        to_corners = _square_gap(corners, start, end).amin(2)
        sides = _side(tail, head, points)
        ends = self._signed(to_edges, sides, points[1], tail, head).amin(1)
        crosses = (sides.prod(2) < 0) & (_side(start, end, corners).prod(2) < 0)
        # A crossing is undone by moving an end of either segment across the other.
        gaps = torch.where(crosses, -torch.minimum(to_corners, to_edges.amin(2)).sqrt(), to_corners.sqrt())
        return torch.minimum(ends, gaps.amin(1))

    def _signed(self, square_gaps: Tensor, sides: Tensor, y: Tensor, tail: Point, head: Point) -> Tensor:
        upward = (tail[1] <= y) & (head[1] > y) & (sides > 0)
        downward = (tail[1] > y) & (head[1] <= y) & (sides < 0)
        within = (upward.float() - downward.float()).sum(1) != 0
        gap = square_gaps.amin(1).sqrt()
        return torch.where(~within if self.outside else within, -gap, gap)

    def outline(self, count: int) -> Point:
        dx, dy = self.x1 - self.x0, self.y1 - self.y0
        length = (dx * dx + dy * dy).sqrt()
        total = length.cumsum(1)
        marks = total[:, -1:] * (torch.arange(count, device=dx.device) + 0.5) / count
        edge = torch.searchsorted(total, marks).clamp(max=dx.shape[1] - 1)
        back = (total.gather(1, edge) - marks) / length.gather(1, edge).clamp(min=1e-20)
        x, y = self.x1.gather(1, edge), self.y1.gather(1, edge)
        return x - back * dx.gather(1, edge), y - back * dy.gather(1, edge)

    def corners(self) -> Point:
        return self.x0, self.y0

    def _ends(self, like: Tensor) -> tuple[Point, Point]:
        """Edges as [row, edge, 1, ...], so that the long dimensions of the points stay innermost."""
        x0, y0, x1, y1 = (per_row(part, like[:, None]) for part in (self.x0, self.y0, self.x1, self.y1))
        return (x0, y0), (x1, y1)


def _side(tail: State, head: State, point: State) -> Tensor:
    """Positive if the point is left of the line from tail to head."""
    return (head[0] - tail[0]) * (point[1] - tail[1]) - (head[1] - tail[1]) * (point[0] - tail[0])


def _square_gap(point: State, tail: State, head: State) -> Tensor:
    """The squared distance from a point to a segment."""
    run_x, run_y = head[0] - tail[0], head[1] - tail[1]
    dx, dy = point[0] - tail[0], point[1] - tail[1]
    square_run = run_x * run_x + run_y * run_y
    along = dx * run_x + dy * run_y
    # The cross product is exactly 0 on an upright or level edge, where a projection would leave rounding.
    beside = _side(tail, head, point).square() / square_run.clamp(min=1e-30)
    past_head = (point[0] - head[0]).square() + (point[1] - head[1]).square()
    return torch.where(along <= 0, dx * dx + dy * dy, torch.where(along >= square_run, past_head, beside))

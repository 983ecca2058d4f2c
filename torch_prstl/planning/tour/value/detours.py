"""How much longer than the straight line the way to each site is, round the regions that stay forbidden.

Dijkstra's algorithm finds shortest paths once, on a grid. They are a heuristic: a gap that the grid misses can still be
found by the search.
"""

import math
from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.regions import Point, Region, meets
from torch_prstl.models.world import World
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.travel import GOOD_VIEW, Scales, sights
from torch_prstl.runtime.tensors import per_row

SIDE = 64
# Links to these neighbours, and back, make paths on the grid at most this much longer than straight lines.
LINKS = [(dx, dy) for dx in range(3) for dy in range(-2, 3) if math.gcd(dx, dy) == 1 and (dx, dy) != (0, -1)]
GRID_ERROR = 1.03
# The detour to a target is the median of those to this many points of its prior.
TARGET_POINTS = 7
POINTS_AT_ONCE = 1024


class Detours(NamedTuple):
    metres: Float[Tensor, "variant node site"]  # negative within an obstacle
    corner: Float[Tensor, "variant 2"]
    pitch: Float[Tensor, "variant 2"]

    def at(self, variant: Int[Tensor, " row"], point: Point) -> Float[Tensor, "row place site"]:
        """The detour in metres from each point, [row, place], to each site."""
        corner, pitch = self.corner[variant], self.pitch[variant]
        x, y = (
            ((point[axis] - corner[:, axis, None]) / pitch[:, axis, None]).clamp(0, SIDE - 1.001) for axis in (0, 1)
        )
        node = x.long() * SIDE + y.long()
        values = [self.metres[variant[:, None], node + shift] for shift in (0, 1, SIDE, SIDE + 1)]
        worst = reduce(torch.maximum, values).clamp(min=0)
        # A node beyond a thin wall must not make this side of it look near.
        least = worst - 3 * per_row(pitch.amax(1), worst)
        a, b, c, d = (torch.where(value < 0, worst, torch.maximum(value, least)) for value in values)
        east, north = x.frac()[..., None], y.frac()[..., None]
        return torch.lerp(torch.lerp(a, b, north), torch.lerp(c, d, north), east)


def detours_of(scene: Scene, start: Point, targets: Point, goals: Sequence[int], walls: Sequence[Region]) -> Detours:
    """The detours round `walls` in a scene of one row. `targets` are points of the priors, [target, point]."""
    world, scales = scene.world, scene.scales
    low, high = _bounds(world, scales, start)
    pitch = (high - low) / (SIDE - 1)
    steps = torch.arange(SIDE * SIDE, device=low.device)
    nodes = low + pitch * torch.stack([steps // SIDE, steps % SIDE], 1)
    room = reduce(torch.minimum, [_distances(wall, nodes) for wall in walls], torch.full_like(nodes[:, 0], torch.inf))
    points = torch.stack(targets, -1)
    reaches = GOOD_VIEW * sights(world, scales).sight[0].expand(len(targets[0]))
    straight = [
        (nodes - point).norm(dim=1) - reach for some, reach in zip(points, reaches, strict=True) for point in some
    ]
    straight += [_distances(world.regions[goal], nodes) for goal in goals]
    extra = _extra(_links(nodes, room, walls), torch.stack(straight).clamp(min=0), room > 0, float(pitch.norm()))
    to_targets, to_goals = extra.split([points[..., 0].numel(), len(goals)])
    metres = torch.cat([to_targets.view(len(points), TARGET_POINTS, len(nodes)).median(1).values, to_goals])
    return Detours(torch.where(room > 0, metres, -1.0).T[None], low[None], pitch[None])


def _bounds(world: World, scales: Scales, start: Point) -> tuple[Tensor, Tensor]:
    """The way round may leave the area, but a vast region must not make the grid coarse."""
    low, high = scales.area[0].T
    size = (high - low).amax()
    outlines = torch.cat([torch.stack(region.outline(SIDE), -1)[0] for region in world.regions])
    points = torch.cat([outlines.clamp(low - size / 2, high + size / 2), scales.area[0].T, torch.stack(start, -1)])
    return points.amin(0) - size / 16, points.amax(0) + size / 16


def _distances(region: Region, points: Float[Tensor, "point 2"]) -> Float[Tensor, " point"]:
    return torch.cat(
        [region.distance((some[None, :, 0], some[None, :, 1]))[0] for some in points.split(POINTS_AT_ONCE)]
    )


def _links(nodes: Tensor, room: Tensor, walls: Sequence[Region]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The length, tail and head of each link that is clear."""
    steps = torch.arange(len(nodes), device=nodes.device)
    column, line = steps // SIDE, steps % SIDE
    starts = [steps[(column + dx < SIDE) & (line + dy >= 0) & (line + dy < SIDE)] for dx, dy in LINKS]
    tails = torch.cat(starts)
    heads = torch.cat([some + dx * SIDE + dy for some, (dx, dy) in zip(starts, LINKS, strict=True)])
    lengths = (nodes[heads] - nodes[tails]).norm(dim=1)
    clear = (room[tails] > 0) & (room[heads] > 0)
    for some in (clear & (room[tails] + room[heads] <= lengths)).nonzero()[:, 0].split(POINTS_AT_ONCE):
        (x0, y0), (x1, y1) = nodes[tails[some]].T[:, None], nodes[heads[some]].T[:, None]
        for wall in walls:
            clear[some] &= ~meets(wall, (x0, y0), (x1, y1))[0]
    return lengths[clear].cpu().numpy(), tails[clear].cpu().numpy(), heads[clear].cpu().numpy()


def _extra(
    links: tuple[np.ndarray, np.ndarray, np.ndarray],
    straight: Float[Tensor, "site node"],
    free: Bool[Tensor, " node"],
    diagonal: float,
) -> Float[Tensor, "site node"]:
    """The shortest path to the free nodes nearest each site, less the straight way. 0 where the grid has no path."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import dijkstra

    graph = coo_array(
        (links[0], (links[1].astype(np.int32), links[2].astype(np.int32))), (len(free), len(free))
    ).tocsr()
    open_way = torch.where(free, straight, 1e30)
    arrived = (open_way <= open_way.amin(1, keepdim=True) + diagonal / 2).cpu().numpy()
    paths = [dijkstra(graph, directed=False, indices=np.flatnonzero(ends), min_only=True) for ends in arrived]
    return (straight.new_tensor(np.stack(paths)) - GRID_ERROR * straight).clamp(min=0).nan_to_num(posinf=0)

"""Routes for the local search to start from: tours of the sites, and sweeps of the ground where the targets may be.

Local search cannot find the order of many sites, nor pack a sweep's lanes. So the sites are ordered as a travelling
salesman's path, by nearest neighbour, 2-opt and or-opt, and sweeps are laid out at many angles and spacings.
"""

import math

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.steering import Guide

Point = Float[np.ndarray, "2"]
Points = Float[np.ndarray, "_point 2"]


def seeds_of(
    scene: Scene,
    start: Float[Tensor, "row 2"],
    sites: list[Float[Tensor, "row _point 2"]],
    lasts: list[int],
    steps: int,
    count: int,
) -> Guide:
    """`count` routes for each row. `sites` has points of each that is to be visited, by the step in `lasts`."""
    sights, speeds = scene.scales.sight.tolist(), scene.scales.speed.tolist()
    angles = scene.scales.half_angle.clamp(max=math.pi / 2).sin().tolist()
    rows, clouds = [], zip(*(site.cpu().numpy() for site in sites), strict=True)
    for here, own, sight, angle, speed in zip(start.cpu().numpy(), clouds, sights, angles, speeds, strict=True):
        routes = [*_tours(here, list(own), lasts, sight, speed, steps, count // 2)]
        routes += _sweeps(here, np.concatenate(own), sight * angle, speed, count - len(routes))
        rows.append([np.pad(one[:steps], ((0, max(steps - len(one), 0)), (0, 0)), "edge") for one in routes])
    way = np.diff(places := np.array(rows), axis=2, prepend=places[:, :, :1])
    points = start.new_tensor(np.concatenate([places, np.arctan2(way[..., 1:], way[..., :1])], -1))
    none = torch.zeros_like(points[..., 0], dtype=torch.long)
    return Guide(none - 1, points, none)


def _tours(
    start: Point, sites: list[Points], lasts: list[int], sight: float, speed: float, steps: int, count: int
) -> list[Points]:
    """Through the sites' centres, in a few orders, with none or more of the spare time spent at each."""
    centres, spreads = np.array([one.mean(0) for one in sites]), np.array([one.std(0).mean() for one in sites])
    shortest = shortest_path(start, centres)
    orders = [shortest, shortest[np.argsort(np.array(lasts)[shortest], kind="stable")], shortest[::-1]]
    tours = []
    for number in range(count):
        order, effort = orders[number % 3], number // 3 / max((count - 1) // 3, 1)
        legs = np.linalg.norm(np.diff(np.r_[start[None], centres[order]], axis=0), axis=1)
        spare = max(steps * speed - legs.sum(), 0) * effort
        points = []
        for site in order:
            radius = min(1.3 * spreads[site], spreads[site] + sight)
            turn = (
                np.arange(int(spare * (spreads[site] + 1e-9) / (spreads + 1e-9).sum() / speed))
                * speed
                / max(radius, speed)
            )
            points += [centres[site][None], centres[site] + radius * np.c_[np.cos(turn), np.sin(turn)][::2]]
        tours.append(np.concatenate(points))
    return tours


def shortest_path(start: Point, points: Points) -> Int[np.ndarray, " point"]:
    """An order in which the path from `start` through the points is short."""
    places = np.r_[start[None], points]
    gaps = np.pad(np.linalg.norm(places[:, None] - places, axis=-1), (0, 1))  # it may end anywhere
    order, left = [0], set(range(1, len(places)))
    while left:
        order.append(min(left, key=lambda one: (gaps[order[-1], one], one)))
        left.remove(order[-1])
    path = np.array([*order, len(places)])
    for _ in range(4 * len(points)):
        tails, heads = path[:-1], path[1:]
        edges = gaps[tails, heads]
        reversal = np.triu(edges[:, None] + edges - gaps[tails[:, None], tails] - gaps[heads[:, None], heads], 2)
        saved = edges[:-1] + edges[1:] - gaps[path[:-2], path[2:]]
        moved = saved[:, None] + edges - gaps[path[1:-1, None], tails] - gaps[path[1:-1, None], heads]
        moved = np.tril(moved, -1) + np.triu(moved, 2)
        if max(reversal.max(), moved.max()) <= 1e-6 * edges.sum():
            break
        if reversal.max() >= moved.max():
            one, other = np.unravel_index(reversal.argmax(), reversal.shape)
            path[one + 1 : other + 1] = path[other:one:-1].copy()
        else:
            one, other = np.unravel_index(moved.argmax(), moved.shape)
            path = np.insert(np.delete(path, one + 1), other + (other <= one), path[one + 1])
    return path[1:-1] - 1


def _sweeps(start: Point, points: Points, swath: float, speed: float, count: int) -> list[Points]:
    """Back and forth over the points and then back again, in lanes that see `swath` to each side."""
    sweeps = []
    for number in range(count):
        angle = math.pi / 2 * (number % 2) + math.pi / 4 * (number % 8 >= 6)
        axes = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
        (along, across), here = (points @ axes.T).T, axes @ start
        low, high = np.quantile(across, [0.003, 0.997])
        lanes = min(max(1, math.ceil((high - low) / (2 * swath) * (0.9 + 0.6 * (number * 0.618 % 1)))), 200)
        spacing, corners = (high - low) / lanes, [here]
        middles = (low + spacing * (np.arange(lanes) + 0.5))[:: 1 if here[1] < (low + high) / 2 else -1]
        for middle in middles:
            if len(within := along[np.abs(across - middle) <= spacing / 2]):
                inset = min(swath * (number * 0.382 % 0.7), np.ptp(within) / 2)
                ends = [within.min() + inset, within.max() - inset]
                corners += [[end, middle] for end in sorted(ends, key=lambda end: abs(end - corners[-1][0]))]
        line = np.array(corners + corners[-2:0:-1])
        lengths = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
        marks = np.arange(1, min(lengths[-1] / speed + 2, 1e5)) * speed
        sweeps.append(np.c_[np.interp(marks, lengths, line[:, 0]), np.interp(marks, lengths, line[:, 1])] @ axes)
    return sweeps

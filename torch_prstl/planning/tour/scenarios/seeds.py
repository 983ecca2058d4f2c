"""Routes for the local search to start from: tours of the sites, and sweeps of the ground where the targets may be.

Local search cannot find the order of many sites, nor pack a sweep's lanes. So the sites are ordered as a travelling
salesman's path, by nearest neighbour, 2-opt and or-opt, and sweeps are laid out at many angles and spacings.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.inputs.limits import MAX_HORIZON
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.roadmap import Roadmap
from torch_prstl.planning.tour.scenarios.steering import Guide, rerouted
from torch_prstl.runtime.tensors import State, join, position
from torch_prstl.runtime.transfers import fetched

MOST_LANES = 200

Point = Float[np.ndarray, "2"]
Points = Float[np.ndarray, "_point 2"]
Gaps = Float[np.ndarray, "_place _place"]


class Sites(NamedTuple):
    """The targets that are sought, and the goal regions."""

    clouds: Sequence[Float[Tensor, "row _point 2"]]  # points of each
    serves: Bool[np.ndarray, "site part"]  # it can help with that part of the formula
    dues: Float[np.ndarray, " part"]  # the last step that each reads


class _Drone(NamedTuple):
    start: Point
    gaps: Gaps  # its start is place 0, and the sites' centres follow
    sight: float
    swath: float  # the distance to each side that it sees in passing
    speed: float


def seeds_of(
    scenes: Sequence[Scene],
    roadmaps: Sequence[Roadmap | None],
    agents: Sequence[State],
    sites: Sites,
    steps: int,
    count: int,
) -> list[Guide]:
    """`count` routes for each drone. Those with one number divide the work between them."""
    like = agents[0][0]
    rows = []
    starts = [join(position(agent)) for agent in agents]
    centres = torch.stack([cloud.mean(1) for cloud in sites.clouds], 1)
    facts = [
        (
            start,
            _gaps(torch.cat([start[:, None], centres], 1), roadmap),
            one.sight,
            one.sight * one.half_angle.clamp(max=math.pi / 2).sin(),
            one.speed,
        )
        for start, roadmap, one in zip(starts, roadmaps, (scene.scales for scene in scenes), strict=True)
    ]
    known, clouds = fetched((tuple(facts), tuple(sites.clouds)))
    for row in range(len(like)):
        drones = [
            _Drone(start[row].numpy(), gaps[row].numpy(), *(float(one[row]) for one in sizes))
            for start, gaps, *sizes in known
        ]
        own = [cloud[row].numpy() for cloud in clouds]
        routes = _tours(drones, own, sites, steps, (count + 1) // 2)
        routes += [_sweeps(drones, np.concatenate(own), number) for number in range(count - len(routes))]
        rows.append(
            [[np.pad(one[:steps], ((0, max(steps - len(one), 0)), (0, 0)), "edge") for one in team] for team in routes]
        )
    way = np.diff(places := np.array(rows), axis=3, prepend=places[:, :, :, :1])
    points = like.new_tensor(np.concatenate([places, np.arctan2(way[..., 1:], way[..., :1])], -1))
    none = torch.zeros_like(points[:, :, 0, :, 0], dtype=torch.long)
    return [
        rerouted(Guide(none - 1, own, none), start[:, None].expand(-1, count, -1), roadmap)
        for own, start, roadmap in zip(points.unbind(2), starts, roadmaps, strict=True)
    ]


def _gaps(places: Float[Tensor, "row place 2"], roadmap: Roadmap | None) -> Float[Tensor, "row place place"]:
    """The length of the way between any two places."""
    starts, ends = torch.broadcast_tensors(places[:, :, None], places[:, None])
    if roadmap is None:
        return (ends - starts).square().sum(-1).sqrt()
    rows = torch.arange(len(places), device=places.device).repeat_interleave(places.shape[1] ** 2)
    return roadmap.ways(rows, starts.flatten(0, 2), ends.flatten(0, 2))[0].view(starts.shape[:3])


def _tours(drones: list[_Drone], clouds: list[Points], sites: Sites, steps: int, count: int) -> list[list[Points]]:
    """Through the sites' centres, in a few orders, with none or more of the spare time spent round each."""
    centres = np.array([one.mean(0) for one in clouds])
    spreads = np.array([one.std(0).mean() for one in clouds]) + 1e-9
    every, few = (_shares(drones, some) for some in (np.arange(len(clouds)), _needed(drones[0].gaps, sites.serves)))
    dues = np.where(sites.serves, sites.dues, np.inf).min(1)
    orders = [every, few, [own[np.argsort(dues[own], kind="stable")] for own in every], [own[::-1] for own in every]]
    orders = list({repr([own.tolist() for own in one]): one for one in orders}.values())
    tours = []
    for number in range(count):
        effort = number // len(orders) / max((count - 1) // len(orders), 1)
        team = []
        for (start, gaps, sight, _, speed), order in zip(drones, orders[number % len(orders)], strict=True):
            length = gaps[np.r_[0, 1 + order][:-1], 1 + order].sum()
            spare = max(steps * speed - length, 0) * effort
            points = [start[None]][len(order) :]
            for site in order:
                radius = min(1.3 * spreads[site], spreads[site] + sight)
                turns = np.arange(0, spare * spreads[site] / spreads[order].sum(), 2 * speed) / max(radius, speed)
                points += [centres[site][None], centres[site] + radius * np.c_[np.cos(turns), np.sin(turns)]]
            team.append(np.concatenate(points))
        tours.append(team)
    return tours


def _needed(between: Gaps, serves: Bool[np.ndarray, "site part"]) -> Int[np.ndarray, " some"]:
    """One site for each part, in case that offers a choice: always the nearest to those already taken."""
    gaps = between[0, 1:]
    is_open = np.ones(serves.shape[1], bool)
    taken = []
    while (helps := (serves & is_open).any(1)).any():
        taken.append(site := np.where(helps, gaps, np.inf).argmin())
        gaps = np.minimum(gaps, between[1 + site, 1:])
        is_open = is_open & ~serves[site]
    return np.array(taken, int)


def _shares(drones: list[_Drone], some: Int[np.ndarray, " some"]) -> list[Int[np.ndarray, " _own"]]:
    """Each drone's order of `some` sites. One path through all is cut into pieces, and each goes to the nearest."""
    path = shortest_path(drones[0].gaps, some)
    if len(drones) == 1:
        return [path]
    from scipy.optimize import linear_sum_assignment  # it is slow to import

    pieces = np.array_split(path, len(drones)) if len(path) >= len(drones) else [path] * len(drones)
    gaps = [[drone.gaps[0, 1 + piece].sum() for piece in pieces] for drone in drones]
    owns = [pieces[at] for at in linear_sum_assignment(gaps)[1]]
    return [shortest_path(drone.gaps, own) for drone, own in zip(drones, owns, strict=True)]


def shortest_path(between: Gaps, sites: Int[np.ndarray, " site"]) -> Int[np.ndarray, " site"]:
    """These sites, in the order of a short path from place 0. Site i is place i + 1."""
    places = np.r_[0, 1 + sites]
    gaps = np.pad(between[places][:, places], (0, 1))  # it may end anywhere
    order, left = [0], set(range(1, len(places)))
    while left:
        order.append(min(left, key=lambda one: (gaps[order[-1], one], one)))
        left.remove(order[-1])
    path = np.array([*order, len(places)])
    for _ in range(4 * len(sites)):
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
    return sites[path[1:-1] - 1]


def _sweeps(drones: list[_Drone], points: Points, number: int) -> list[Points]:
    """Each drone goes back and forth over a band of the points, and then back again. Each `number` has other lanes."""
    angle = math.pi / 2 * (number % 2) + math.pi / 4 * (number % 8 >= 6)
    axes = np.array([[math.cos(angle), math.sin(angle)], [-math.sin(angle), math.cos(angle)]])
    (along, across), sweeps = (points @ axes.T).T, []
    edges = np.quantile(across, np.linspace(0.003, 0.997, len(drones) + 1))
    bands = np.argsort([axes[1] @ drone.start for drone in drones]).argsort()
    for (start, _, _, swath, speed), band in zip(drones, bands, strict=True):
        (low, high), corners = edges[band : band + 2], [axes @ start]
        lanes = min(max(1, math.ceil((high - low) / (2 * swath) * (0.9 + 0.6 * (number * 0.618 % 1)))), MOST_LANES)
        spacing = (high - low) / lanes
        for middle in (low + spacing * (np.arange(lanes) + 0.5))[:: 1 if corners[0][1] < (low + high) / 2 else -1]:
            if len(within := along[np.abs(across - middle) <= spacing / 2]):
                inset = min(swath * (number * 0.382 % 0.7), np.ptp(within) / 2)
                ends = sorted([within.min() + inset, within.max() - inset], key=lambda end: abs(end - corners[-1][0]))
                corners += [np.array([end, middle]) for end in ends]
        line = np.array(corners + corners[-2:0:-1])
        lengths = np.r_[0, np.linalg.norm(np.diff(line, axis=0), axis=1).cumsum()]
        marks = np.arange(1, min(lengths[-1] / speed + 2, MAX_HORIZON)) * speed
        sweeps.append(np.c_[np.interp(marks, lengths, line[:, 0]), np.interp(marks, lengths, line[:, 1])] @ axes)
    return sweeps

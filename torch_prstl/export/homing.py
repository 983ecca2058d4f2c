"""The way home from a route's end, clear of all that the formula ever forbids.

A shortest way round polygons turns only at their corners. So this searches, by A*, the straight legs between points
just off those corners, and takes a leg only if it keeps a margin. The route's own waypoints are such points too, and
may always be flown backwards, so some way is found even through a gap that is narrower than the margin.
"""

import heapq
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Float

from torch_prstl.export.fence import Outline, Route, demanded, drone_of, fence_of
from torch_prstl.export.simplify import simplified
from torch_prstl.geo.rings import cross
from torch_prstl.inputs.cautions import warn
from torch_prstl.logic.structure import mentions
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Mission
from torch_prstl.models.predicates import Limit
from torch_prstl.models.regions import region_of
from torch_prstl.models.world import build_world

MARGIN = 10.0  # metres, or half the longest step if that is less
_MOST_CORNERS, _MOST_WAYPOINTS = 400, 200  # from which a leg may set out
_CIRCLE_CORNERS = 16
_ELEMENTS_AT_ONCE = 2**21
# A leg of the route that meets something forbidden is flown back only if no other way is left.
_BREACH = 1e9


class Hazard:
    """A region to be kept at some distance, or a predicate's half plane."""

    def __init__(self, region: Region | None, model: Any, distance: float = 0.0) -> None:
        self.region, self._model, self.distance = region, model, distance
        self._legs_at_once = _ELEMENTS_AT_ONCE // (1 + sum(map(len, getattr(region, "rings", ()))))

    def clearance(self, tails: Route, heads: Route) -> Float[np.ndarray, " _point"]:
        legs, found = torch.tensor(np.hstack(np.broadcast_arrays(tails, heads)), dtype=torch.float32).T[:, None], []
        for x0, y0, x1, y1 in legs.split(self._legs_at_once, dim=2):
            there, back = (x0, y0), (x1, y1)
            gap = self._model.clearance(there, back)
            found.append(gap if self.region else gap.minimum(self._model.clearance(back, there)))
        return torch.cat(found, 1)[0].double().numpy() - self.distance


def way_home(mission: Mission, route: Route, waypoints: Route, fenced: Sequence[Region]) -> Route:
    """The points after the route's last, of which the last is its first. It is empty if the route ends there."""
    if np.array_equal(waypoints[0], waypoints[-1]):
        return waypoints[:0]
    hazards = _hazards(mission, route, fenced)
    margin = min(MARGIN, np.linalg.norm(np.diff(route, axis=0), axis=1).max() / 2)
    nodes = np.concatenate([waypoints, *(_beside(hazard, waypoints, margin, len(hazards)) for hazard in hazards)])

    def clearance(tails: Route, heads: Route) -> Float[np.ndarray, " _point"]:
        return np.min([np.full(len(heads), np.inf), *(one.clearance(tails, heads) for one in hazards)], axis=0)

    last, numbers = len(waypoints) - 1, np.arange(len(nodes))
    own, retraced = clearance(nodes, nodes), clearance(waypoints[1:], waypoints[:-1])
    is_open = np.where(numbers <= last, numbers % -(-last // _MOST_WAYPOINTS) == 0, own >= margin) | (numbers == last)
    # A route may itself run closer than the margin, and a leg from there need only get no closer.
    needed, costs = np.maximum(np.minimum(margin, 0.99 * own), 1e-3), np.full(len(nodes), np.inf)
    costs[last], parents, queue, done = 0, {}, [(0.0, last)], np.zeros(len(nodes), dtype=bool)
    while (at := heapq.heappop(queue)[1]) != 0:
        if done[at]:
            continue
        done[at], offers = True, costs[at] + np.linalg.norm(nodes - nodes[at], axis=1)
        (others,) = np.nonzero(is_open & is_open[at] & ~done & (offers < costs))
        others = (
            others[clearance(nodes[at : at + 1], nodes[others]) >= needed[others].clip(max=needed[at])]
            if len(others)
            else others
        )
        ways = {other: offers[other] for other in others.tolist()}
        if 0 < at <= last:
            ways.setdefault(at - 1, offers[at - 1] + _BREACH * (retraced[at - 1] < 0))
        for other, cost in ways.items():
            if cost < costs[other]:
                costs[other], parents[other] = cost, at
                heapq.heappush(queue, (cost + math.dist(nodes[other], nodes[0]), other))
    if costs[0] >= _BREACH:
        warn("no way home keeps out of all that the formula ever forbids, so it goes back through it as the route came")
    path = [0]
    while parents[path[-1]] != last:
        path.append(parents[path[-1]])
    return nodes[path[::-1]]


def _hazards(mission: Mission, route: Route, fenced: Sequence[Region]) -> list[Hazard]:
    """The fence; and whatever else can harm the mission at some time, unless the way starts or ends in it."""
    signals, limits = mission.signals, build_world([mission], torch.device("cpu")).regions
    tests = dict(zip(map(str, signals.tests), limits[len(signals.regions) :], strict=True))
    others: dict[object, Hazard] = {}
    throughout = demanded(mission, max(len(route) - 1, 1))
    for one in mentions(mission.formula):
        limit, region = tests.get(one.name), mission.regions.get(one.subject or "")
        if one.drone not in (None, drone_of(mission)) or (one.helps and not (limit and common(one.name) in throughout)):
            continue
        if isinstance(limit, Limit) and limit.is_ground():
            limit = limit._replace(outside=limit.outside != one.helps)
            is_nearness = region is not None and (limit.side > 0) != limit.outside
            others[one.name] = Hazard(region, limit.measure, float(limit.level)) if is_nearness else Hazard(None, limit)
        elif region is not None and limit is None and region not in fenced:
            others[one.subject] = Hazard(region, region_of([region]))
    ends = route[[0, -1]]
    kept = [hazard for hazard in others.values() if (hazard.clearance(ends, ends) >= 0).all()]
    return [*(Hazard(region, region_of([region])) for region in fenced), *kept]


def _beside(hazard: Hazard, waypoints: Route, margin: float, sharers: int) -> Route:
    """Points off each corner at which a way might turn."""
    if hazard.region is None:
        return waypoints[:0]
    (circles, outlines), gap = fence_of([hazard.region], waypoints), 1.5 * margin + 1.1 * hazard.distance
    angles = np.linspace(0, math.tau, _CIRCLE_CORNERS, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)]) / math.cos(math.pi / _CIRCLE_CORNERS)
    rounds = [circle.center + (circle.radius + gap) * spokes for circle in circles if not circle.outside]
    fewer = simplified(outlines, max(_MOST_CORNERS // sharers, 16), waypoints, margin)
    return np.concatenate([waypoints[:0], *rounds, *(_off_corners(outline, gap) for outline in fewer)])


def _off_corners(outline: Outline, gap: float) -> Route:
    """Two points square off each corner that juts into free ground, or one if it is blunt."""
    corners = outline.corners[::-1] if outline.inclusion else outline.corners
    leaving = np.roll(corners, -1, axis=0) - corners
    leaving /= np.maximum(np.linalg.norm(leaving, axis=1, keepdims=True), 1e-12)
    arriving = np.roll(leaving, 1, axis=0)
    juts, cosine = cross(arriving, leaving) < 0, (arriving * leaving).sum(axis=1, keepdims=True)
    left, next_left = arriving[:, ::-1] * [-1, 1], leaving[:, ::-1] * [-1, 1]
    blunt, mitre = cosine[:, 0] > -0.1, (left + next_left) / np.maximum(1 + cosine, 0.1)
    offsets = (mitre, juts & blunt), (left + arriving, juts & ~blunt), (next_left - leaving, juts & ~blunt)
    return np.concatenate([(corners + gap * offset)[some] for offset, some in offsets])

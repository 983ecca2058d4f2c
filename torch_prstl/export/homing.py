"""The way home from a route's end, clear of all that the formula ever forbids.

A shortest way round polygons turns only at their corners. So this searches, by A*, the straight legs between points
just off those corners, and takes a leg only if it keeps a margin. The route's own waypoints are such points too, and
may always be flown backwards, so some way is found even through a gap that is narrower than the margin.
"""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from torch_prstl.export.fence import Outline, Route, fence_of
from torch_prstl.export.hazards import Ground, Hazard
from torch_prstl.export.judge import Condition
from torch_prstl.export.simplify import simplified
from torch_prstl.geo.rings import cross
from torch_prstl.inputs.cautions import warn
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Mission

MARGIN = 10.0  # metres, or half the longest step if that is less; never less than the mission's margin
_MOST_CORNERS, _MOST_WAYPOINTS = 400, 200  # from which a leg may set out
_CIRCLE_CORNERS = 16
# A leg of the route that meets something forbidden is flown back only if no other way is left.
_BREACH = 1e9


def clearance_wanted(mission: Mission, route: Route) -> float:
    """How far the way home keeps from forbidden ground, in metres, where there is room."""
    return max(mission.margin, min(MARGIN, float(np.linalg.norm(np.diff(route, axis=0), axis=1).max()) / 2))


def way_home(
    mission: Mission, conditions: Sequence[Condition], route: Route, waypoints: Route, fenced: Sequence[Region]
) -> Route:
    """The points after the route's last, of which the last is its first. It is empty if the route ends there."""
    if np.array_equal(waypoints[0], waypoints[-1]):
        return waypoints[:0]
    ground, margin = Ground(mission, conditions, route, fenced), clearance_wanted(mission, route)
    corners = (_beside(hazard, waypoints, margin, len(ground.hazards)) for hazard in ground.hazards)
    nodes = np.concatenate([waypoints, *corners])
    last, numbers = len(waypoints) - 1, np.arange(len(nodes))
    own, retraced = ground.clearance(nodes, nodes), ground.clearance(waypoints[1:], waypoints[:-1])
    is_open = np.where(numbers <= last, numbers % -(-last // _MOST_WAYPOINTS) == 0, own >= margin) | (numbers == last)
    # A route may itself run closer than the margin, and a leg from there need only get no closer.
    needed, costs = np.maximum(np.minimum(margin, 0.99 * own), 1e-3), np.full(len(nodes), np.inf)
    costs[last], parents, queue, done = 0, {}, [(0.0, last)], np.zeros(len(nodes), dtype=bool)
    while (at := heapq.heappop(queue)[1]) != 0:
        if done[at]:
            continue
        done[at], offers = True, costs[at] + np.linalg.norm(nodes - nodes[at], axis=1)
        (others,) = np.nonzero(is_open & is_open[at] & ~done & (offers < costs))
        if len(others):
            others = others[ground.clearance(nodes[at : at + 1], nodes[others]) >= needed[others].clip(max=needed[at])]
        ways = {to: offers[to] for to in others.tolist() if ground.is_familiar(nodes[at], nodes[to], margin)}
        if 0 < at <= last:
            ways.setdefault(at - 1, offers[at - 1] + _BREACH * (retraced[at - 1] < 0))
        for other, cost in ways.items():
            if cost < costs[other]:
                costs[other], parents[other] = cost, at
                heapq.heappush(queue, (cost + math.dist(nodes[other], nodes[0]), other))
    if costs[0] >= _BREACH:
        warn("the way home cannot keep out of all that the formula ever forbids; there it follows the route back")
    path = [0]
    while parents[path[-1]] != last:
        path.append(parents[path[-1]])
    return nodes[path[::-1]]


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

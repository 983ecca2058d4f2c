"""From a pose at every step to the few waypoints, speeds, headings and waits that fly the same routes.

Steps are merged into one leg while they keep to one line, one speed and one heading. That moves them a little, so the
merged routes are traced again, and a step keeps its waypoints if it would otherwise read differently to the formula,
the separation or the fence. What was judged of the planned routes then holds for the exported ones.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torch_prstl.export.fence import Route, met
from torch_prstl.export.trace import Poses, Tracer
from torch_prstl.geo.rings import gaps_to
from torch_prstl.inputs.cautions import warn
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Camera, Mission
from torch_prstl.mission.vehicle import HEADINGS, heading_axis

Headings = Float[np.ndarray, " _point"] | None  # radians anticlockwise from the x axis

_STRAIGHT = 0.02  # metres from the merged leg, or else the rounding of float32
_STILL = 1e-3  # metres
_SAME_SPEED = 0.01
_SAME_HEADING = math.radians(0.1)
_TURN_RATE = math.radians(45)  # a second, for turning on the spot where steps have no duration


class Waypoint(NamedTuple):
    place: Float[np.ndarray, " 2"]
    speed: float | None  # over the ground on the way to it, in metres a second
    heading: float | None = None  # taken up on the way to it; None leaves that to the autopilot
    wait: float = 0.0  # seconds


def waypoints_of(tracer: Tracer, poses: Poses, fenced: Sequence[Sequence[Region]]) -> list[list[Waypoint]]:
    """For each drone. `fenced` has each drone's forbidden ground, which its route must not meet."""
    mission, routes = tracer.mission, poses[..., :2].swapaxes(0, 1)
    headings = [_headings(member, own) for member, own in zip(mission.members, poses.swapaxes(0, 1), strict=True)]
    kept = [_corners(route, own, bool(mission.step_seconds)) for route, own in zip(routes, headings, strict=True)]

    def readings(flown: Poses) -> Bool[np.ndarray, "drone _reading point"]:
        close = tracer.too_close(flown)
        return np.concatenate([tracer.signals(flown), close[None].repeat(len(routes), axis=0)], axis=1)

    def crossings(flown: Poses) -> Bool[np.ndarray, "drone point"]:
        """A region to stay within may be left, or one to keep at a distance entered, with no signal changing."""
        found = np.zeros(routes.shape[:2], dtype=bool)
        for drone, regions in enumerate(fenced):
            for region in regions:
                found[drone] |= met(region, flown[:, drone, :2])
        return found

    planned = readings(poses)
    while True:
        flown = poses.copy()
        for drone, (route, own) in enumerate(zip(routes, kept, strict=True)):
            flown[:, drone, :2] = _along_legs(route, own, bool(mission.step_seconds))
        differs = (readings(flown) != planned).any(axis=1) | crossings(flown)
        differs &= ~(np.array(kept) & np.roll(kept, 1, axis=1))  # a step that is not merged cannot be the cause
        if not differs.any():
            return [_waypoints(*own, mission.step_seconds) for own in zip(routes, headings, kept, strict=True)]
        for own, steps in zip(kept, differs, strict=True):
            own |= steps | np.roll(steps, -1)


def _headings(member: Mission, states: Float[np.ndarray, "point state"]) -> Headings:
    """None if neither the camera nor the formula depends on the heading."""
    axis, camera = heading_axis(member.agent), member.camera
    is_aimed = bool(member.targets) and not (isinstance(camera, Camera) and camera.fov_deg >= 360)
    is_tested = any(common(one.quantity) in (*HEADINGS, "heading_deg") for one in member.signals.tests)
    return states[:, axis] if (is_aimed or is_tested) and axis is not None and axis < states.shape[1] else None


def _turn(before: float, after: float) -> float:
    return abs(math.remainder(after - before, math.tau))


def _corners(route: Route, headings: Headings, is_timed: bool) -> Bool[np.ndarray, " _point"]:
    """The steps at which a leg ends. The camera looks as a step ends, so the headings that count are those."""
    tolerance = max(_STRAIGHT, 4 * float(np.spacing(np.float32(np.abs(route).max()))))
    lengths = np.linalg.norm(np.diff(route, axis=0), axis=1)

    def continues(first: int, last: int) -> bool:
        run = route[first : last + 1]
        if headings is not None and _turn(headings[first + 1], headings[last]) > _SAME_HEADING:
            return False
        moves = min(lengths[first], lengths[last - 1]) > _STILL
        is_even = not is_timed or abs(lengths[last - 1] - lengths[first]) <= _SAME_SPEED * lengths[first]
        onward = (run[-1] - run[-2]) @ (run[1] - run[0]) > 0
        return bool(moves and is_even and onward and gaps_to(run, run[0], run[-1]).max() <= tolerance)

    kept, first = np.zeros(len(route), dtype=bool), 0
    kept[[0, -1]] = True
    for last in range(2, len(route)):
        if not continues(first, last):
            first = last - 1
            kept[first] = True
    return kept


def _along_legs(route: Route, kept: Bool[np.ndarray, " _point"], is_timed: bool) -> Route:
    """Where each step falls on the merged legs: evenly if a speed is commanded, and else as far along as it was."""
    lengths = np.linalg.norm(np.diff(route, axis=0, prepend=route[:1]), axis=1)
    progress = np.arange(len(route)) if is_timed else lengths.cumsum()
    between = np.column_stack([np.interp(progress, progress[kept], axis) for axis in route[kept].T])
    return np.where(kept[:, None], route, between)


def _waypoints(
    route: Route, headings: Headings, kept: Bool[np.ndarray, " _point"], step_seconds: float | None
) -> list[Waypoint]:
    def heading(step: int) -> float | None:
        return None if headings is None else float(headings[step])

    waypoints, skips_a_hover = [Waypoint(route[0], None, heading(0))], False
    for a, b in pairwise(np.flatnonzero(kept).tolist()):
        last, length = waypoints[-1], math.dist(route[a], route[b])
        turn = _turn(last.heading or 0.0, heading(b) or 0.0)
        if length > _STILL:
            waypoints.append(Waypoint(route[b], step_seconds and length / (b - a) / step_seconds, heading(b)))
        elif turn > _SAME_HEADING:
            wait = step_seconds or float(math.ceil(round(turn / _TURN_RATE, 3)))
            waypoints.append(Waypoint(last.place, None, heading(b), wait))
        elif step_seconds:
            waypoints[-1] = last._replace(wait=last.wait + step_seconds)
        else:
            skips_a_hover = True
    if skips_a_hover:
        warn("the route hovers, but its waits are not exported, since steps have no duration; add step_seconds")
    return waypoints


def changes_speed(before: float | None, after: float | None) -> bool:
    return after is not None and (before is None or abs(after - before) > _SAME_SPEED * before)

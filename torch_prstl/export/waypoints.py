"""From a position at every step to the few waypoints, speeds and waits that fly the same route."""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.export.fence import Route, met
from torch_prstl.geo.rings import gaps_to
from torch_prstl.mission.regions import Region

_STRAIGHT = 0.02  # metres from the merged leg, or else the rounding of float32
_SAME_SPEED = 0.01


class Waypoint(NamedTuple):
    place: Float[np.ndarray, " 2"]
    speed: float | None  # over the ground on the way to it, in metres a second
    wait: float = 0.0  # seconds


def waypoints_of(route: Route, step_seconds: float | None, fenced: Sequence[Region]) -> list[Waypoint]:
    """Steps are merged while they keep to one line, and to one speed if they have a duration."""
    tolerance = max(_STRAIGHT, 4 * float(np.spacing(np.float32(np.abs(route).max()))))
    lengths = np.linalg.norm(np.diff(route, axis=0), axis=1)
    moves = lengths > min(1e-3, tolerance)

    def continues(first: int, last: int) -> bool:
        run = route[first : last + 1]
        is_even = not step_seconds or abs(lengths[last - 1] - lengths[first]) <= _SAME_SPEED * lengths[first]
        onward = (run[-1] - run[-2]) @ (run[1] - run[0]) > 0
        return bool(moves[first] and is_even and onward and gaps_to(run, run[0], run[-1]).max() <= tolerance)

    kept = [0]
    for last in range(2, len(route)):
        if not continues(kept[-1], last):
            kept.append(last - 1)
    kept += [len(route) - 1] * (len(route) > 1)
    for region in fenced:  # a route may graze a region by less than the tolerance
        steps, legs = met(region, route), met(region, route[kept])[1:]
        spoilt = (
            (a, b)
            for (a, b), is_met in zip(pairwise(kept), legs, strict=True)
            if is_met and not steps[a + 1 : b + 1].any()
        )
        kept = sorted({*kept, *(step for a, b in spoilt for step in range(a, b))})
    waypoints = [Waypoint(route[0], None)]
    for a, b in pairwise(kept):
        if moves[a]:
            waypoints.append(Waypoint(route[b], step_seconds and float(lengths[a:b].mean()) / step_seconds))
        else:
            waypoints[-1] = waypoints[-1]._replace(wait=waypoints[-1].wait + (step_seconds or 0.0))
    return waypoints


def changes_speed(before: float | None, after: float | None) -> bool:
    return after is not None and (before is None or abs(after - before) > _SAME_SPEED * before)

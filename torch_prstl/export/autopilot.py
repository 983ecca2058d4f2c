"""A route as files for ground stations and maps: what is refused, and what goes into them."""

import math
from collections.abc import Sequence
from itertools import combinations, pairwise

import numpy as np
from jaxtyping import Real

from torch_prstl.export.capacity import fitted, warn_of_items
from torch_prstl.export.fence import Route, fence_of, fenced_regions, require_fenceable, warn_of_the_unenforced
from torch_prstl.export.homing import way_home
from torch_prstl.export.judge import Condition, conditions_of, judge_routes
from torch_prstl.export.mavlink import items_of, plan_text, waypoint_list
from torch_prstl.export.overlays import geojson_text, kml_text
from torch_prstl.export.trace import Poses, Tracer
from torch_prstl.export.waypoints import Waypoint, waypoints_of
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import KeyProblem
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Mission, Origin
from torch_prstl.models.predicates import gauges_of


def require_exportable(mission: Mission) -> None:
    """Raise `MissionError` if `route_files` would refuse this mission."""
    _flight_level(mission)
    conditions = conditions_of(mission)
    for member in mission.members:
        require_fenceable(member, conditions)
    for one, other in combinations(mission.drones, 2):
        if one.casefold() == other.casefold():
            raise KeyProblem("agents", f"on some disks the files of {one} and {other} would be one; rename one of them")


def file_names(mission: Mission) -> list[str]:
    return [f"{stem}.{kind}" for stem in _stems(mission) for kind in ("plan", "waypoints", "geojson", "kml")]


def _stems(mission: Mission) -> list[str]:
    return [f"route_{name}" for name in mission.drones] or ["route"]


def route_files(
    mission: Mission, poses: Real[np.ndarray, "point drone state"], return_home: bool = False
) -> dict[str, str]:
    """The text of each of `file_names`, for the drones' states from t = 0 on.

    If the routes break a safety constraint, there are only the files to look at, and a warning says why. That holds for
    a whole team, since what one drone may do can depend on the others.
    """
    require_exportable(mission)
    states, tracer = _checked(mission, poses), Tracer(mission)
    (conditions, breaches, warnings), routes = judge_routes(tracer, states), states[..., :2].swapaxes(0, 1)
    if breaches:
        warn(f"NOT SAFE TO FLY, so no .plan or .waypoints file is written: {some_of(breaches)}")
    else:
        for warning in warnings:
            warn(warning)
        warn_of_the_unenforced(mission, conditions)
    fenced = [fenced_regions(member, conditions, route) for member, route in zip(mission.members, routes, strict=True)]
    if breaches:
        each = [_unsafe_texts(mission, *own) for own in zip(_stems(mission), routes, fenced, strict=True)]
    else:
        drones = zip(
            mission.members, _stems(mission), routes, fenced, waypoints_of(tracer, states, fenced), strict=True
        )
        each = [_texts(*own, conditions, return_home) for own in drones]
    named = zip(_stems(mission), each, strict=True)
    return {f"{stem}.{kind}": f"{text}\n" for stem, texts in named for kind, text in texts.items()}


def _checked(mission: Mission, poses: Real[np.ndarray, "point drone _state"]) -> Poses:
    states = np.asarray(poses, dtype=float)
    if not len(states) or not np.isfinite(states).all():
        raise ValueError("export: a route needs at least one position, and only finite ones")
    if any(axis >= states.shape[2] for member in mission.members for axis in gauges_of(member)):
        raise ValueError("export: the formula tests more than the position, so a route needs the agent's whole states")
    return np.pad(states, [(0, 0), (0, 0), (0, max(2 - states.shape[2], 0))])


def _unsafe_texts(mission: Mission, name: str, route: Route, fenced: Sequence[Region]) -> dict[str, str]:
    shown = f"{name} (not safe to fly)", route, route[:0], fence_of(fenced, route), *_flight_level(mission)
    return {"geojson": geojson_text(*shown), "kml": kml_text(*shown)}


def _texts(
    mission: Mission,
    name: str,
    route: Route,
    fenced: Sequence[Region],
    waypoints: list[Waypoint],
    conditions: Sequence[Condition],
    return_home: bool,
) -> dict[str, str]:
    (origin, altitude), places = _flight_level(mission), np.array([one.place for one in waypoints])
    home = way_home(mission, conditions, route, places, fenced) if return_home else places[:0]
    flown, back = np.concatenate([places, home]), np.concatenate([places[-1:], home])
    cruise = max((one.speed for one in waypoints if one.speed), default=None)
    # ArduCopter would keep the last heading all the way home.
    is_aimed = waypoints[-1].heading is not None
    homeward = (Waypoint(to, cruise, math.atan2(*(to - at)[::-1]) if is_aimed else None) for at, to in pairwise(back))
    items = items_of([*waypoints, *homeward], origin, altitude, lands=return_home)
    warn_of_items(name, len(items) + 1)  # ArduPilot counts home
    fence = fitted(name, fence_of(fenced, flown), flown)
    return {
        "plan": plan_text(items, fence, origin, cruise),
        "waypoints": waypoint_list(items),
        "geojson": geojson_text(name, route, back, fence, origin, altitude),
        "kml": kml_text(name, places, back, fence, origin, altitude),
    }


def _flight_level(mission: Mission) -> tuple[Origin, float]:
    if mission.origin is None:
        raise KeyProblem("origin", "export needs the place where x = y = 0; add origin: {lat: …, lon: …, altitude: …}")
    if mission.origin.altitude is None or mission.origin.altitude <= 0:
        raise KeyProblem("origin.altitude", "export needs the height to fly at; give it in metres above take-off")
    return mission.origin, mission.origin.altitude

"""A route as files for ground stations and maps: what is refused, and what goes into them."""

from itertools import combinations

import numpy as np
from jaxtyping import Real

from torch_prstl.export.capacity import fitted, warn_of_items
from torch_prstl.export.fence import Route, fence_of, fenced_regions, require_fenceable, warn_of_the_unenforced
from torch_prstl.export.homing import way_home
from torch_prstl.export.mavlink import items_of, plan_text, waypoint_list
from torch_prstl.export.overlays import geojson_text, kml_text
from torch_prstl.export.waypoints import Waypoint, waypoints_of
from torch_prstl.inputs.errors import KeyProblem
from torch_prstl.mission.schema import Mission, Origin


def require_exportable(mission: Mission) -> None:
    """Raise `MissionError` if `route_files` would refuse this mission."""
    _flight_level(mission)
    for member in mission.members:
        require_fenceable(member)
    for one, other in combinations(mission.drones, 2):
        if one.casefold() == other.casefold():
            raise KeyProblem("agents", f"on some disks the files of {one} and {other} would be one; rename one of them")


def file_names(mission: Mission) -> list[str]:
    return [f"{stem}.{kind}" for stem in _stems(mission) for kind in ("plan", "waypoints", "geojson", "kml")]


def _stems(mission: Mission) -> list[str]:
    return [f"route_{name}" for name in mission.drones] or ["route"]


def route_files(
    mission: Mission, positions: Real[np.ndarray, "point drone 2"], return_home: bool = False
) -> dict[str, str]:
    """The text of each of `file_names`, for x, y positions from t = 0 on."""
    require_exportable(mission)
    routes, texts = np.asarray(positions, dtype=float), []
    if not len(routes) or not np.isfinite(routes).all():
        raise ValueError("export: a route needs at least one position, and only finite ones")
    warn_of_the_unenforced(mission)
    for stem, member, route in zip(_stems(mission), mission.members, routes.swapaxes(0, 1), strict=True):
        texts += _texts(stem, member, route, return_home)
    return {name: f"{text}\n" for name, text in zip(file_names(mission), texts, strict=True)}


def _texts(name: str, mission: Mission, route: Route, return_home: bool) -> list[str]:
    (origin, altitude), fenced = _flight_level(mission), fenced_regions(mission, route)
    waypoints = waypoints_of(route, mission.step_seconds, fenced)
    places = np.array([one.place for one in waypoints])
    home = way_home(mission, route, places, fenced) if return_home else places[:0]
    cruise = max((one.speed for one in waypoints if one.speed), default=None)
    items = items_of([*waypoints, *(Waypoint(place, cruise) for place in home)], origin, altitude, lands=return_home)
    warn_of_items(name, len(items) + 1)  # ArduPilot counts home
    flown, back = np.concatenate([places, home]), np.concatenate([places[-1:], home])
    fence = fitted(name, fence_of(fenced, flown), flown)
    return [
        plan_text(items, fence, origin, cruise),
        waypoint_list(items),
        geojson_text(name, route, back, origin, altitude),
        kml_text(name, places, back, fence, origin, altitude),
    ]


def _flight_level(mission: Mission) -> tuple[Origin, float]:
    if mission.origin is None:
        raise KeyProblem("origin", "export needs the place where x = y = 0; add origin: {lat: …, lon: …, altitude: …}")
    if mission.origin.altitude is None or mission.origin.altitude <= 0:
        raise KeyProblem("origin.altitude", "export needs the height to fly at; give it in metres above take-off")
    return mission.origin, mission.origin.altitude

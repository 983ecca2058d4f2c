"""A route as files for ground stations and GIS: a QGroundControl plan, a waypoint list and GeoJSON."""

import json
import math
from itertools import combinations, pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Real

from torch_prstl.export.fence import fence, require_fenceable, warn_of_the_unenforced
from torch_prstl.geo.earth import to_lon_lat
from torch_prstl.inputs.errors import KeyProblem
from torch_prstl.mission.schema import Mission, Origin

# From MAVLink's common message set
_NAV_WAYPOINT, _NAV_TAKEOFF = 16, 22
_FRAME_GLOBAL, _FRAME_GLOBAL_RELATIVE_ALT = 0, 3
_AUTOPILOT_GENERIC, _TYPE_QUADROTOR = 0, 2

_ALTITUDE_ABOVE_HOME = 1  # QGroundControl's altitude mode
_DECIMALS = 8  # of a degree: about a millimetre

Places = list[list[float]]  # latitude, longitude


def require_exportable(mission: Mission) -> None:
    """Raise `MissionError` if `route_files` would refuse this mission."""
    _flight_level(mission)
    for member in mission.members:
        require_fenceable(member)
    for one, other in combinations(mission.drones, 2):
        if one.casefold() == other.casefold():
            raise KeyProblem("agents", f"on some disks the files of {one} and {other} would be one; rename one of them")


def file_names(mission: Mission) -> list[str]:
    return [f"{stem}.{kind}" for stem in _stems(mission) for kind in ("plan", "waypoints", "geojson")]


def _stems(mission: Mission) -> list[str]:
    return [f"route_{name}" for name in mission.drones] or ["route"]


def route_files(mission: Mission, positions: Real[np.ndarray, "point drone 2"]) -> dict[str, str]:
    """The text of each of `file_names`, for x, y positions from t = 0 on."""
    require_exportable(mission)
    routes, (origin, altitude), texts = np.asarray(positions, dtype=float), _flight_level(mission), []
    if not len(routes) or not np.isfinite(routes).all():
        raise ValueError("export: a route needs at least one position, and only finite ones")
    warn_of_the_unenforced(mission)
    for stem, member, route in zip(_stems(mission), mission.members, routes.swapaxes(0, 1), strict=True):
        places = _lat_lon(route, origin)
        texts += [
            json.dumps(_plan(places, altitude, _geofence(member, route, origin)), indent=2),
            _waypoint_list(places, altitude),
            json.dumps(_geojson(stem, places, altitude)),
        ]
    return {name: f"{text}\n" for name, text in zip(file_names(mission), texts, strict=True)}


def _flight_level(mission: Mission) -> tuple[Origin, float]:
    if mission.origin is None:
        raise KeyProblem("origin", "export needs the place where x = y = 0; add origin: {lat: …, lon: …, altitude: …}")
    if mission.origin.altitude is None or mission.origin.altitude <= 0:
        raise KeyProblem("origin.altitude", "export needs the height to fly at; give it in metres above take-off")
    return mission.origin, mission.origin.altitude


def _lat_lon(places: Float[np.ndarray, "point 2"], origin: Origin) -> Places:
    return to_lon_lat(places, origin)[:, ::-1].round(_DECIMALS).tolist()


def _commands(places: Places) -> list[tuple[int, list[float]]]:
    return [(_NAV_TAKEOFF, places[0]), *((_NAV_WAYPOINT, place) for place in places)]


def _plan(places: Places, altitude: float, geofence: dict[str, Any]) -> dict[str, Any]:
    items = [
        {
            "type": "SimpleItem",
            "doJumpId": number,
            "command": command,
            "frame": _FRAME_GLOBAL_RELATIVE_ALT,
            "params": [0, 0, 0, None, *place, altitude],  # a null yaw leaves the heading to the autopilot
            "autoContinue": True,
            "Altitude": altitude,
            "AltitudeMode": _ALTITUDE_ABOVE_HOME,
            "AMSLAltAboveTerrain": None,
        }
        for number, (command, place) in enumerate(_commands(places), 1)
    ]
    return {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "torch_prstl",
        "mission": {
            "version": 2,
            "firmwareType": _AUTOPILOT_GENERIC,
            "vehicleType": _TYPE_QUADROTOR,
            # The format requires speeds. A mission's steps have no duration, so these are placeholders.
            "cruiseSpeed": 15,
            "hoverSpeed": 5,
            "globalPlanAltitudeMode": _ALTITUDE_ABOVE_HOME,
            "plannedHomePosition": [*places[0], 0],
            "items": items,
        },
        "geoFence": geofence,
        "rallyPoints": {"version": 2, "points": []},
    }


def _geofence(mission: Mission, route: Float[np.ndarray, "point 2"], origin: Origin) -> dict[str, Any]:
    circles, outlines = fence(mission, route)
    return {
        "version": 2,
        "circles": [
            {
                "version": 1,
                "inclusion": circle.outside,
                "circle": {"center": _lat_lon(np.array([circle.center]), origin)[0], "radius": circle.radius},
            }
            for circle in circles
        ],
        "polygons": [
            {"version": 1, "inclusion": outline.inclusion, "polygon": _lat_lon(outline.corners, origin)}
            for outline in outlines
        ],
    }


def _waypoint_list(places: Places, altitude: float) -> str:
    rows = [(_FRAME_GLOBAL, _NAV_WAYPOINT, places[0], 0.0)]  # row 0 is home
    rows += [(_FRAME_GLOBAL_RELATIVE_ALT, command, place, altitude) for command, place in _commands(places)]
    lines = ["QGC WPL 110"]
    for index, (frame, command, place, height) in enumerate(rows):
        position = [f"{degrees:.{_DECIMALS}f}" for degrees in place]
        lines.append("\t".join(map(str, [index, int(index == 0), frame, command, 0, 0, 0, 0, *position, height, 1])))
    return "\n".join(lines)


def _geojson(name: str, places: Places, altitude: float) -> dict[str, Any]:
    """The altitude is a property: as a third coordinate it would mean height above the ellipsoid."""
    lines = [[places[0][::-1]]]
    for (last_lat, last_lon), (lat, lon) in pairwise(places if places[1:] else places * 2):
        if abs(lon - last_lon) > 180:  # RFC 7946 cuts a line at the date line
            edge = math.copysign(180, last_lon)
            before, after = abs(edge - last_lon), abs(edge + lon)
            crossing = last_lat + (lat - last_lat) * before / (before + after or 1)
            lines[-1].append([edge, crossing])
            lines.append([[-edge, crossing]])
        lines[-1].append([lon, lat])
    geometry = (
        {"type": "MultiLineString", "coordinates": lines}
        if lines[1:]
        else {"type": "LineString", "coordinates": lines[0]}
    )
    properties = {"name": name, "steps": len(places) - 1, "altitude": altitude}
    return {
        "type": "FeatureCollection",
        "features": [{"type": "Feature", "properties": properties, "geometry": geometry}],
    }

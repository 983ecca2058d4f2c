"""Mission items, as a QGroundControl plan and as a plain list of waypoints.

One list of items serves PX4 and ArduCopter, which have no heading command in common. PX4 takes a waypoint's yaw and
rejects a mission with CONDITION_YAW. ArduCopter ignores that yaw, but faces a region of interest (ROI). So a heading is
given both ways: as the yaw, and as a far point in DO_SET_ROI. That item's mode is "none", which leaves PX4 to the yaw
and which ArduCopter does not read.
"""

import json
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.export.fence import Fence
from torch_prstl.export.waypoints import Waypoint, changes_speed
from torch_prstl.geo.earth import to_local, to_lon_lat
from torch_prstl.mission.schema import Origin

# From MAVLink's common message set
_NAV_WAYPOINT, _NAV_LAND, _NAV_TAKEOFF, _NAV_DELAY, _DO_CHANGE_SPEED, _DO_SET_ROI = 16, 21, 22, 93, 178, 201
_FRAME_GLOBAL, _FRAME_MISSION, _FRAME_GLOBAL_RELATIVE_ALT = 0, 2, 3
_AUTOPILOT_GENERIC, _TYPE_QUADROTOR = 0, 2
_GROUND_SPEED, _SAME_THROTTLE = 1, -1
_ROI_NONE, _NO_TIME_OF_DAY = 0, (-1, -1, -1)

_ROI_DISTANCE = 10_000.0  # metres: far enough for its bearing to change little along a leg
_ROI_ERROR = math.radians(0.5)  # at a waypoint, past which the point is moved
_LONGEST_HOLD = 2**16 - 1  # ArduCopter stores a waypoint's hold as whole seconds in 16 bits

_ALTITUDE_ABOVE_HOME = 1  # QGroundControl's altitude mode
_DECIMALS = 8  # of a degree: about a millimetre

Places = list[list[float]]  # latitude, longitude


class Item(NamedTuple):
    command: int
    frame: int
    params: tuple[float | None, ...]  # four of the command's own; then latitude, longitude and altitude


def lat_lon(places: Float[np.ndarray, "point 2"], origin: Origin) -> Places:
    return to_lon_lat(places, origin)[:, ::-1].round(_DECIMALS).tolist()


def items_of(waypoints: Sequence[Waypoint], origin: Origin, altitude: float, lands: bool) -> list[Item]:
    def at(command: int, place: list[float], height: float, yaw: float | None = None, hold: int = 0) -> Item:
        return Item(command, _FRAME_GLOBAL_RELATIVE_ALT, (hold, 0, 0, yaw, *place, height))

    places, yaws = lat_lon(np.array([one.place for one in waypoints]), origin), _yaws(waypoints, origin)
    items, speed, roi = [at(_NAV_TAKEOFF, places[0], altitude, yaws[0])], None, None
    for waypoint, place, yaw in zip(waypoints, places, yaws, strict=True):
        if waypoint.heading is not None and (roi is None or not _faces(waypoint.place, waypoint.heading, roi)):
            roi = waypoint.place + _ROI_DISTANCE * np.array([math.cos(waypoint.heading), math.sin(waypoint.heading)])
            far = lat_lon(roi[None], origin)[0]
            items.append(Item(_DO_SET_ROI, _FRAME_GLOBAL_RELATIVE_ALT, (_ROI_NONE, 0, 0, 0, *far, altitude)))
        if waypoint.speed and changes_speed(speed, waypoint.speed):
            speed = waypoint.speed
            params = _GROUND_SPEED, float(f"{speed:.4g}"), _SAME_THROTTLE, 0, 0, 0, 0
            items.append(Item(_DO_CHANGE_SPEED, _FRAME_MISSION, params))
        hold = min(int(round(waypoint.wait, 3)), _LONGEST_HOLD)
        items.append(at(_NAV_WAYPOINT, place, altitude, yaw, hold))
        if rest := round(waypoint.wait - hold, 3):  # both autopilots keep a delay's fraction
            items.append(Item(_NAV_DELAY, _FRAME_MISSION, (rest, *_NO_TIME_OF_DAY, 0, 0, 0)))
    return items + [at(_NAV_LAND, places[0], 0.0)] * lands


def _faces(place: Float[np.ndarray, " 2"], heading: float, point: Float[np.ndarray, " 2"]) -> bool:
    east, north = point - place
    is_far = math.hypot(east, north) > _ROI_DISTANCE / 2
    return is_far and abs(math.remainder(math.atan2(north, east) - heading, math.tau)) <= _ROI_ERROR


def _yaws(waypoints: Sequence[Waypoint], origin: Origin) -> list[float | None]:
    """In degrees clockwise from true north, which leaves the frame's y axis east and west of the origin."""
    places = np.array([one.place for one in waypoints])
    east, north = (to_local(to_lon_lat(places, origin) + np.array([0, 1e-5]), origin) - places).T
    return [
        None if one.heading is None else round(100 * math.degrees(meridian - one.heading)) % 36_000 / 100
        for one, meridian in zip(waypoints, np.arctan2(north, east).tolist(), strict=True)
    ]


def plan_text(items: Sequence[Item], fence: Fence, origin: Origin, cruise: float | None) -> str:
    plan = {
        "fileType": "Plan",
        "version": 1,
        "groundStation": "torch_prstl",
        "mission": {
            "version": 2,
            "firmwareType": _AUTOPILOT_GENERIC,
            "vehicleType": _TYPE_QUADROTOR,
            # The format requires speeds, for its estimates. Where steps have no duration, these are placeholders.
            "cruiseSpeed": round(cruise, 3) if cruise else 15,
            "hoverSpeed": round(cruise, 3) if cruise else 5,
            "globalPlanAltitudeMode": _ALTITUDE_ABOVE_HOME,
            "plannedHomePosition": [*items[0].params[4:6], 0],
            "items": [_simple_item(number, item) for number, item in enumerate(items, 1)],
        },
        "geoFence": _geofence(fence, origin),
        "rallyPoints": {"version": 2, "points": []},
    }
    return json.dumps(plan, indent=2)


def _simple_item(number: int, item: Item) -> dict[str, Any]:
    height = {"Altitude": item.params[6], "AltitudeMode": _ALTITUDE_ABOVE_HOME, "AMSLAltAboveTerrain": None}
    entry = {"type": "SimpleItem", "doJumpId": number, **item._asdict(), "autoContinue": True}
    return entry if item.frame == _FRAME_MISSION else entry | height


def _geofence(fence: Fence, origin: Origin) -> dict[str, Any]:
    return {
        "version": 2,
        "circles": [
            {
                "version": 1,
                "inclusion": circle.outside,
                "circle": {"center": lat_lon(np.array([circle.center]), origin)[0], "radius": circle.radius},
            }
            for circle in fence.circles
        ],
        "polygons": [
            {"version": 1, "inclusion": outline.inclusion, "polygon": lat_lon(outline.corners, origin)}
            for outline in fence.outlines
        ],
    }


def waypoint_list(items: Sequence[Item]) -> str:
    home, lines = Item(_NAV_WAYPOINT, _FRAME_GLOBAL, (0, 0, 0, None, *items[0].params[4:6], 0.0)), ["QGC WPL 110"]
    for index, (command, frame, params) in enumerate([home, *items]):
        own = ("NaN" if value is None else value for value in params[:4])  # a yaw of 0 would mean north
        position = (f"{value:.{_DECIMALS}f}" for value in params[4:6])
        lines.append("\t".join(map(str, [index, int(index == 0), frame, command, *own, *position, params[6], 1])))
    return "\n".join(lines)

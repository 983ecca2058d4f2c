"""Mission items, as a QGroundControl plan and as a plain list of waypoints."""

import json
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.export.fence import Fence
from torch_prstl.export.waypoints import Waypoint, changes_speed
from torch_prstl.geo.earth import to_lon_lat
from torch_prstl.mission.schema import Origin

# From MAVLink's common message set
_NAV_WAYPOINT, _NAV_LAND, _NAV_TAKEOFF, _DO_CHANGE_SPEED = 16, 21, 22, 178
_FRAME_GLOBAL, _FRAME_MISSION, _FRAME_GLOBAL_RELATIVE_ALT = 0, 2, 3
_AUTOPILOT_GENERIC, _TYPE_QUADROTOR = 0, 2
_GROUND_SPEED, _SAME_THROTTLE = 1, -1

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
    def at(command: int, place: list[float], height: float, wait: float = 0) -> Item:
        # No yaw leaves the heading to the autopilot.
        return Item(command, _FRAME_GLOBAL_RELATIVE_ALT, (round(wait, 3) or 0, 0, 0, None, *place, height))

    places, speed = lat_lon(np.array([one.place for one in waypoints]), origin), None
    items = [at(_NAV_TAKEOFF, places[0], altitude)]
    for waypoint, place in zip(waypoints, places, strict=True):
        if waypoint.speed and changes_speed(speed, waypoint.speed):
            speed = waypoint.speed
            params = _GROUND_SPEED, float(f"{speed:.4g}"), _SAME_THROTTLE, 0, 0, 0, 0
            items.append(Item(_DO_CHANGE_SPEED, _FRAME_MISSION, params))
        items.append(at(_NAV_WAYPOINT, place, altitude, waypoint.wait))
    return items + [at(_NAV_LAND, places[0], 0.0)] * lands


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
    home, lines = Item(_NAV_WAYPOINT, _FRAME_GLOBAL, (0, 0, 0, 0, *items[0].params[4:6], 0.0)), ["QGC WPL 110"]
    for index, (command, frame, params) in enumerate([home, *items]):
        own, position = (value or 0 for value in params[:4]), (f"{value:.{_DECIMALS}f}" for value in params[4:6])
        lines.append("\t".join(map(str, [index, int(index == 0), frame, command, *own, *position, params[6], 1])))
    return "\n".join(lines)

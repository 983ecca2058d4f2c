"""A mission's forbidden regions as an autopilot's fence: circles and simple polygons that hold for the whole flight.

Each drone has its own fence, so a `mission` here is one of a team's members.
"""

import logging
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from torch_prstl.geo.rings import clockwise, crosses_itself, signed_area
from torch_prstl.inputs.errors import KeyProblem, geo_library
from torch_prstl.logic.structure import Mention, mentions
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.regions import Box, Region
from torch_prstl.mission.schema import Circle, GeoJson, Mission, Polygon
from torch_prstl.models.regions import meets, region_of
from torch_prstl.models.team import keeps_apart

_log = logging.getLogger(__name__)

Route = Float[np.ndarray, "point 2"]


@dataclass(frozen=True, eq=False)
class Outline:
    corners: Float[np.ndarray, "corner 2"]  # clockwise, not closed
    inclusion: bool


def require_fenceable(mission: Mission) -> None:
    fenced = {*(ban.subject for ban in _bans(mission)), *_demanded(mission, 1)}
    for name, region in mission.regions.items():
        if name in fenced and isinstance(region, Polygon) and crosses_itself(region.rings[0]):
            problem = "its edges cross, which an autopilot's fence may not; list the corners in order round the outline"
            raise KeyProblem(f"regions.{name}.points", problem)


def warn_of_the_unenforced(mission: Mission) -> None:
    binding = (one for one in mentions(mission.formula) if one.binding and common(one.name) != one.subject)
    for name in dict.fromkeys(one.name for one in binding):
        _log.warning("the fence holds only regions, so the autopilot will not enforce the predicate on `%s`", name)
    if keeps_apart(mission):
        _log.warning(
            "the routes keep the separation only if they are flown in step, which autopilots do not do; "
            "give each drone a height of its own"
        )


def fence(mission: Mission, route: Route) -> tuple[list[Circle], list[Outline]]:
    """The shapes to keep out of, or to stay within where `outside` or `inclusion` is set."""
    circles, outlines = [], []
    for region in [*_forbidden(mission, route), *_never_left(mission, route)]:
        if isinstance(region, Circle):
            circles.append(region)
        elif isinstance(region, Polygon | Box):
            outlines.append(Outline(clockwise(region.rings[0]), region.outside))
        else:
            outlines += _simple_outlines(region, route[0])
    return circles, outlines


def _drone(mission: Mission) -> str | None:
    return mission.drones[mission.place] if mission.drones else None


def _bans(mission: Mission) -> list[Mention]:
    own = (None, _drone(mission))
    return [one for one in mentions(mission.formula) if one.binding and not one.helps and one.drone in own]


def _forbidden(mission: Mission, route: Route) -> list[Region]:
    bans, kept = _bans(mission), []
    for name in (name for name in mission.regions if any(ban.subject == name for ban in bans)):
        met = _met(mission.regions[name], route)
        if any(met[ban.first : ban.last + 1].any() for ban in bans if ban.subject == name):
            _log.warning("the exported route meets the forbidden region %s and breaches its fence; do not fly it", name)
        elif met.any():
            _log.warning("%s is left out of the fence: the route meets it at a time when it is not forbidden", name)
            continue
        kept.append(mission.regions[name])
    return kept


def _demanded(mission: Mission, until: int) -> set[str]:
    """The names that must hold of this drone at every step from 0 to `until`, as in `G[0,60] field`."""
    return {
        common(one.name)
        for one in mentions(mission.formula)
        if one.binding and one.helps and one.first == 0 and one.last >= until
        if one.drone == _drone(mission) or len(mission.drones) == 1
    }


def _never_left(mission: Mission, route: Route) -> list[Region]:
    """What lies beyond each region that the formula demands throughout."""
    demanded = _demanded(mission, max(len(route) - 1, 1))
    kept = []
    for name, region in mission.regions.items():
        if name in demanded:
            beyond = region.model_copy(update={"outside": not region.outside})
            if _met(beyond, route).any():
                _log.warning("%s is left out of the fence: the route does not stay wholly within it", name)
            else:
                kept.append(beyond)
    return kept


def _met(region: Region, route: Route) -> Bool[np.ndarray, " point"]:
    """Whether the leg that ends at each point meets the region."""
    model = region_of([region])
    ends = torch.tensor(route, dtype=torch.float32)
    legs = torch.cat([torch.cat([ends[:1], ends[:-1]]), ends], dim=1).T[:, None]
    met = [meets(model, (x0, y0), (x1, y1))[0] for x0, y0, x1, y1 in legs.split(256, dim=2)]
    return torch.cat(met).numpy()


def _simple_outlines(region: GeoJson, start: Float[np.ndarray, " 2"]) -> list[Outline]:
    shapely = geo_library("shapely", "a GeoJSON region")
    groups: list[list[np.ndarray]] = []
    for ring in region.rings:
        if signed_area(ring) > 0:
            groups.append([])
        groups[-1].append(ring)
    if region.outside:
        # The vehicle cannot reach the other parts, and autopilots may demand that it be inside every inclusion.
        shell, *holes = min(
            groups, key=lambda rings: shapely.Polygon(rings[0], rings[1:]).distance(shapely.Point(start))
        )
        return [Outline(clockwise(shell), True), *(Outline(clockwise(hole), False) for hole in holes)]
    pieces = _without_holes(shapely, [shapely.Polygon(shell, holes) for shell, *holes in groups])
    return [Outline(clockwise(np.array(piece.exterior.coords[:-1])), False) for piece in pieces]


def _without_holes(shapely: Any, polygons: list[Any]) -> list[Any]:
    """Cut from north to south through each hole, which then becomes a notch in two pieces."""
    simple = []
    while polygons:
        polygon = polygons.pop()
        if not polygon.interiors:
            simple.append(polygon)
            continue
        west, south, east, north = polygon.bounds
        hole = polygon.interiors[len(polygon.interiors) // 2].bounds
        cut = (hole[0] + hole[2]) / 2
        for side in (west - 1, east + 1):
            parts = shapely.get_parts(polygon.intersection(shapely.box(side, south - 1, cut, north + 1)))
            polygons += [part for part in parts if part.area > 0]
    return simple

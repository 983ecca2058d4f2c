"""A mission's forbidden regions as an autopilot's fence: circles and simple polygons that hold for the whole flight.

Each drone has its own fence, so a `mission` here is one of a team's members.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from torch_prstl.geo.rings import Ring, clockwise, crosses_itself, polygons_of
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import KeyProblem, geo_library
from torch_prstl.logic.structure import Mention, mentions
from torch_prstl.logic.wellformed import common
from torch_prstl.mission.regions import Box, Region
from torch_prstl.mission.schema import Circle, FileRegion, Mission, Polygon
from torch_prstl.models.regions import meets, region_of
from torch_prstl.models.team import keeps_apart

Route = Float[np.ndarray, "_point 2"]


class Outline(NamedTuple):
    corners: Ring  # clockwise
    inclusion: bool


class Fence(NamedTuple):
    """The shapes to keep out of, or to stay within where `outside` or `inclusion` is set."""

    circles: list[Circle]
    outlines: list[Outline]


def require_fenceable(mission: Mission) -> None:
    fenced = {*(ban.subject for ban in _bans(mission)), *_demanded(mission, 1)}
    for name, region in mission.regions.items():
        if name in fenced and isinstance(region, Polygon) and crosses_itself(region.rings[0]):
            problem = "its edges cross, which an autopilot's fence may not; list the corners in order round the outline"
            raise KeyProblem(f"regions.{name}.points", problem)
        if isinstance(region, FileRegion) and (left_out := region.outlines.left_out):
            own = [one for one in mentions(mission.formula) if one.subject == name]
            if any(region.outside or not one.helps for one in own):
                raise KeyProblem(
                    f"regions.{name}",
                    f"no route is exported, since it might pass through what is left out: {some_of(left_out, 20)}; "
                    "give points and lines an area with buffer: METRES, or pass them over with where",
                )


def warn_of_the_unenforced(mission: Mission) -> None:
    binding = (one for one in mentions(mission.formula) if one.binding and common(one.name) != one.subject)
    for name, helps in dict.fromkeys((one.name, one.helps) for one in binding):
        warn(f"the fence holds only regions, so the autopilot will not keep `{name}` {str(helps).lower()}")
    if keeps_apart(mission):
        warn(
            "the routes keep the separation only if they are flown in step, which autopilots do not do; "
            "give each drone a height of its own in the ground station"
        )


def fenced_regions(mission: Mission, route: Route) -> list[Region]:
    """The ground that the fence is to forbid."""
    return [*_forbidden(mission, route), *_never_left(mission, route)]


def fence_of(regions: Sequence[Region], route: Route) -> Fence:
    shapes = [shape for region in regions for shape in _shapes(region, route)]
    return Fence(
        [one for one in shapes if isinstance(one, Circle)], [one for one in shapes if isinstance(one, Outline)]
    )


def _shapes(region: Region, route: Route) -> Iterator[Circle | Outline]:
    if isinstance(region, Circle):
        yield region
    elif isinstance(region, Polygon | Box):
        yield Outline(clockwise(region.rings[0]), region.outside)
    else:
        _, discs, uncurved, *_ = region.outlines
        circles = [Circle(kind="circle", center=(x, y), radius=r, outside=region.outside) for x, y, r in discs]
        # The ground inside any one of several shapes cannot be said with inclusions.
        is_simple = not region.outside or (len(circles) == 1 and not uncurved)
        if is_simple and (met(region, route).any() or not any(met(circle, route).any() for circle in circles)):
            yield from circles
            yield from _simple_outlines(uncurved, region.outside, route[0])
        else:
            yield from _simple_outlines(region.rings, region.outside, route[0])


def drone_of(mission: Mission) -> str | None:
    return mission.drones[mission.place] if mission.drones else None


def _bans(mission: Mission) -> list[Mention]:
    own = (None, drone_of(mission))
    return [one for one in mentions(mission.formula) if one.binding and not one.helps and one.drone in own]


def _forbidden(mission: Mission, route: Route) -> list[Region]:
    bans, kept = _bans(mission), []
    for name in (name for name in mission.regions if any(ban.subject == name for ban in bans)):
        legs = met(mission.regions[name], route)
        if any(legs[ban.first : ban.last + 1].any() for ban in bans if ban.subject == name):
            warn(f"the exported route meets the forbidden region {name} and breaches its fence; do not fly it")
        elif legs.any():
            warn(f"{name} is left out of the fence: the route meets it at a time when it is not forbidden")
            continue
        kept.append(mission.regions[name])
    return kept


def _demanded(mission: Mission, until: int) -> set[str]:
    """The names that must hold of this drone at every step from 0 to `until`, as in `G[0,60] field`."""
    return {
        common(one.name)
        for one in mentions(mission.formula)
        if one.binding and one.helps and one.first == 0 and one.last >= until
        if one.drone == drone_of(mission) or len(mission.drones) == 1
    }


def _never_left(mission: Mission, route: Route) -> list[Region]:
    """What lies beyond each region that the formula demands throughout."""
    names, kept = _demanded(mission, max(len(route) - 1, 1)), []
    for name, region in mission.regions.items():
        if name in names:
            beyond = region.model_copy(update={"outside": not region.outside})
            if met(beyond, route).any():
                warn(f"{name} is left out of the fence: the route does not stay wholly within it")
            else:
                kept.append(beyond)
    return kept


def met(region: Region, route: Route) -> Bool[np.ndarray, " _point"]:
    """Whether the leg that ends at each point meets the region."""
    model = region_of([region])
    ends = torch.tensor(route, dtype=torch.float32)
    legs = torch.cat([torch.cat([ends[:1], ends[:-1]]), ends], dim=1).T[:, None]
    return torch.cat([meets(model, (x0, y0), (x1, y1))[0] for x0, y0, x1, y1 in legs.split(256, dim=2)]).numpy()


def _simple_outlines(rings: Sequence[Ring], outside: bool, start: Float[np.ndarray, " 2"]) -> list[Outline]:
    shapely, groups = geo_library("shapely", "a file of shapes"), polygons_of(rings)
    if outside and groups:
        # The vehicle cannot reach the other parts, and autopilots may demand that it be inside every inclusion.
        shell, *holes = min(groups, key=lambda own: shapely.Polygon(own[0], own[1:]).distance(shapely.Point(start)))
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

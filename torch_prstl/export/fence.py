"""A mission's forbidden regions as an autopilot's fence: circles and simple polygons that hold for the whole flight.

Each drone has its own fence, so a `mission` here is one of a team's members.
"""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torch_prstl.export.judge import Condition
from torch_prstl.export.trace import legs_met
from torch_prstl.geo.rings import Ring, clockwise, crosses_itself, polygons_of
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import KeyProblem, geo_library
from torch_prstl.logic.formula import Name, Predicate, drone_of, subject_of
from torch_prstl.mission.regions import Box, Region
from torch_prstl.mission.schema import Circle, FileRegion, Mission, Polygon
from torch_prstl.models.regions import region_of
from torch_prstl.models.team import keeps_apart

Route = Float[np.ndarray, "_point 2"]

_TANGLED = "its edges cross, which an autopilot's fence may not; list the corners in order round the outline"


class Outline(NamedTuple):
    corners: Ring  # clockwise
    inclusion: bool


class Fence(NamedTuple):
    """The shapes to keep out of, or to stay within where `outside` or `inclusion` is set."""

    circles: list[Circle]
    outlines: list[Outline]


def require_fenceable(mission: Mission, conditions: Sequence[Condition]) -> None:
    for one in conditions:
        name = subject_of(one.signal) or ""
        region = mission.regions.get(name)
        if _is_for_the_fence(mission, one) and _is_tangled(region):
            raise KeyProblem(f"regions.{name}.points", _TANGLED)
        if isinstance(region, FileRegion) and region.outlines.left_out and (region.outside or not one.value):
            left_out = some_of(region.outlines.left_out, 20)
            raise KeyProblem(
                f"regions.{name}",
                f"no route is exported, since it might pass through what is left out: {left_out}; "
                "give points and lines an area with buffer: METRES, or pass them over with where",
            )


def warn_of_the_unenforced(mission: Mission, conditions: Sequence[Condition]) -> None:
    for one in conditions:
        if one.is_required and isinstance(one.signal, Predicate):
            value = str(one.value).lower()
            warn(f"the fence holds only regions, so the autopilot will not keep `{one.signal}` {value}")
    if keeps_apart(mission):
        warn(
            "the routes keep the separation only if they are flown in step, which autopilots do not do; "
            "give each drone a height of its own in the ground station"
        )


def fenced_regions(mission: Mission, conditions: Sequence[Condition], route: Route) -> list[Region]:
    """All the ground that the formula ever forbids, but for that which the route meets while it is allowed to."""
    grounds: dict[tuple[str, bool], list[Condition]] = {}
    for one in conditions:
        if _is_for_the_fence(mission, one):
            grounds.setdefault((subject_of(one.signal) or "", one.value), []).append(one)
    fenced = []
    for (name, keeps_in), own in sorted(grounds.items(), key=lambda item: item[0][1]):
        region = mission.regions[name]
        ground = region.model_copy(update={"outside": not region.outside}) if keeps_in else region
        legs = met(ground, route)
        if _is_tangled(region):
            warn(f"{name} is left out of the fence: {_TANGLED}")
        elif not legs.any() or any(one.is_broken for one in own):
            fenced.append(ground)
        elif not keeps_in:
            warn(f"{name} is left out of the fence: the route meets it at a time when it is not forbidden")
        elif any(one.is_unconditional for one in own) and met(region, route).mean() > 0.5:  # or else it is a goal
            warn(f"{name} is left out of the fence: the route does not stay wholly within it")
    return fenced


def _is_for_the_fence(mission: Mission, one: Condition) -> bool:
    if not (one.is_required and one.binds(mission) and subject_of(one.signal) in mission.regions):
        return False
    # Any one drone of a team satisfies a name without `@`, so that keeps none of them in.
    is_own = drone_of(one.signal) is not None or len(mission.drones) < 2
    return not one.value or (isinstance(one.signal, Name) and is_own)


def _is_tangled(region: Region | None) -> bool:
    return isinstance(region, Polygon) and crosses_itself(region.rings[0])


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


def met(region: Region, route: Route) -> Bool[np.ndarray, " _point"]:
    """Whether the leg that ends at each point meets the region."""
    return legs_met(region_of([region]), route)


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

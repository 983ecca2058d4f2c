"""Features as shapely's shapes: mended, given a width where they have none, and brought into the mission's metres."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.coordinates import LON_LAT, Coordinates, assume_local, looks_like_degrees
from torch_prstl.geo.features import Feature, require_corners, require_features
from torch_prstl.geo.geometry import Parts, Positions, parts_of
from torch_prstl.geo.site import Site
from torch_prstl.geo.tangles import require_untangled
from torch_prstl.inputs.errors import MissionError, geo_library
from torch_prstl.inputs.limits import MAX_CROSSINGS, MAX_SELF_CROSSINGS

_REACH_DEGREES = 5  # what lies further from the area is cut off
_REACH_METRES = 500_000
_STRAIGHT_DEGREES = 0.005  # an edge this short stays straight in metres, to about a centimetre
_TOLERANCE = 0.02  # metres
_SAGITTA = 0.25  # metres: how far the polygon for an arc may be from it, within these numbers of corners
_CORNERS_A_QUARTER = (4, 32)


class Drawn(NamedTuple):
    feature: Feature
    system: Coordinates
    areas: list[Any]  # these, the strokes and the rims are in the file's coordinates
    strokes: list[Any]
    rims: list[Any]  # closed lines that were made areas; they may run out and back beyond those
    circles: list[tuple[float, float, float]]  # x, y and radius, in the mission's metres
    gaps: list[str]
    rings: set[int]  # the strokes that the file calls rings


@contextmanager
def using_shapely() -> Iterator[Any]:
    shapely = geo_library("shapely", "a file of shapes")
    try:
        yield shapely
    except shapely.errors.ShapelyError:
        raise MissionError("its polygons are too tangled to join; repair them in a GIS") from None


def draw(shapely: Any, features: Sequence[Feature], site: Site, crs: str | None) -> list[Drawn]:
    each, corners, pieces = [], 0, 0
    for feature in features:
        each.append(checked_parts(shapely, feature))
        lengths = [len(line) for line in each[-1].positions()]
        require_corners(corners := corners + sum(lengths))
        require_features(pieces := pieces + len(lengths))
    names = [crs or feature.crs for feature in features]
    unplaced = [line for parts, name in zip(each, names, strict=True) if not name for line in parts.positions()]
    used = dict.fromkeys(name for parts, name in zip(each, names, strict=True) if any(True for _ in parts.positions()))
    systems = {name: Coordinates(name or _assumed(np.concatenate(unplaced), site), site) for name in used}
    outlines = []
    for parts, name in zip(each, names, strict=True):
        for line in parts.positions():
            _unwrap(line, systems[name].in_degrees)
        outlines.append([[shapely.Polygon(ring) for ring in rings] for rings in parts.polygons])
    rings = np.array([ring for polygons in outlines for rings in polygons for ring in rings], dtype=object)
    require_untangled(shapely, rings[~shapely.is_valid(rings)], MAX_SELF_CROSSINGS, within_each=True)
    strokes = [
        [shapely.LineString(line) if np.ptp(line, axis=0).any() else shapely.Point(line[0]) for line in parts.strokes]
        for parts in each
    ]
    require_untangled(shapely, [*rings, *(line for lines in strokes for line in lines)], MAX_CROSSINGS)
    placed = zip(features, (systems.get(name) for name in names), each, outlines, strokes, strict=True)
    return [_drawn(shapely, site, *one) for one in placed]


def _drawn(
    shapely: Any, site: Site, feature: Feature, system: Coordinates | None, parts: Parts, polygons: list, strokes: list
) -> Drawn:
    system, areas, gaps = system or Coordinates("local", site), [mended(shapely, one) for one in polygons], parts.gaps
    circles = [(x, y, radius) for at, radius in parts.circles for x, y in _on_earth(system.to_mission(at)).tolist()]
    near = [circle for circle in circles if system.is_local or math.hypot(*circle[:2]) - circle[2] < _REACH_METRES]
    if any(area.is_empty for area in areas):
        gaps = [*gaps, "a polygon of no area"]
    if system.in_degrees and any(_is_swapped(line[:1], site) for line in parts.positions()):
        gaps = [*gaps, "far away, and probably latitude first"]
    return Drawn(feature, system, areas, strokes, [], near, gaps, parts.rings)


def _is_swapped(place: Positions, site: Site) -> bool:
    return looks_like_degrees(place[:, ::-1], site.origin) and float(np.ptp(place)) > _REACH_DEGREES + 3


def checked_parts(shapely: Any, feature: Feature) -> Parts:
    try:
        return parts_of(feature.geometry, shapely)
    except MissionError as error:
        raise MissionError(f"{feature}: {error}" if feature.properties is not None else str(error)) from None


def _assumed(places: Float[np.ndarray, "place 2"], site: Site) -> str:
    """A GIS has no system of the mission's metres, so its files are taken for degrees where that makes sense."""
    if looks_like_degrees(places, site.origin) and np.abs(places).max() > 3:
        return LON_LAT
    farthest = max(map(abs, (*site.area.x, *site.area.y)))
    if site.origin is not None or np.abs(places).min(axis=0).max() > 10 * farthest:
        raise MissionError(
            "states no coordinate system; copy its .prj file too, or add crs, as in crs: EPSG:32630 or crs: local"
        )
    return assume_local(places, site.origin)


def _unwrap(line: Positions, in_degrees: bool) -> None:
    if in_degrees and (np.abs(line) > [360, 90]).any():
        raise MissionError("its positions are not [longitude, latitude]; swap them, or set crs (local for metres)")
    lon = line[:, 0]
    if in_degrees and np.ptp(lon) > 180 and 170 < np.abs(lon).min() < 180:  # drawn across the date line, uncut
        lon %= 360
    elif in_degrees and lon.max() > 350 and lon.min() < 10 and (np.abs(lon - 180) > 170).all() and lon.max() < 360:
        lon -= 360 * (lon > 180)  # across Greenwich, counted from 0 to 360


def mended(shapely: Any, rings: list[Any]) -> Any:
    """Even a sound polygon goes through this, since the order of its corners is part of a mission's fingerprint."""
    parts = (shapely.union_all([one] if one.is_valid else _enclosed(shapely, one)) for one in rings)
    shell, *holes = list(parts) or [shapely.Polygon()]
    return shell.difference(shapely.union_all(holes))


def _enclosed(shapely: Any, ring: Any) -> list[Any]:
    """The plain repair makes a hole of ground that the outline goes round twice, so that is filled again."""
    plain, wound = (shapely.make_valid(ring, method=method) for method in ("linework", "structure"))
    return areas_of(shapely, plain) + (areas_of(shapely, wound) if wound.area > plain.area * (1 + 1e-9) else [])


def areas_of(shapely: Any, shape: Any) -> list[Any]:
    return [part for part in _pieces(shapely, shape) if part.geom_type == "Polygon"]


def _pieces(shapely: Any, shape: Any) -> list[Any]:
    return [part for part in shapely.get_parts(shapely.get_parts(shape)) if not part.is_empty]


def disc(shapely: Any, circle: tuple[float, float, float], covers: bool) -> Any:
    return widened(shapely, shapely.Point(circle[:2]), circle[2], covers)


def widened(shapely: Any, shape: Any, metres: float, covers: bool) -> Any:
    """Its arcs become polygons that cover them, or else that lie within them."""
    corners = int(np.clip(math.ceil(math.pi / 4 * math.sqrt(metres / (2 * _SAGITTA))), *_CORNERS_A_QUARTER))
    # GEOS may round a joint with steps half as large again as those that it is asked for.
    widest = math.pi / 4 / corners * (1 if shapely.get_type_id(shape) in (0, 4) else 1.5)
    return shape.buffer(metres / math.cos(widest) if covers else metres, quad_segs=corners)


def to_mission(shapely: Any, shape: Any, system: Coordinates) -> Any:
    """`shape` has only areas, or only lines and points."""
    if system.is_local or shape.is_empty:
        return shape
    has_area = shapely.get_dimensions(shape) == 2
    if system.in_degrees:
        images, pieces = system.area_images(), []
        for image in images:
            near = shapely.box(*image.min(axis=0) - _REACH_DEGREES, *image.max(axis=0) + _REACH_DEGREES)
            turn = np.array([round(images[1][0, 0] - image[0, 0]), 0])
            parts = (areas_of if has_area else _pieces)(shapely, shape.intersection(near))
            pieces += [shapely.affinity.translate(part, *turn) for part in parts]
        shape = shapely.union_all(pieces)
    # An edge is straight in the file's coordinates, so a long one bends in the mission's.
    longest = _STRAIGHT_DEGREES if system.in_degrees else 1000
    dense = shapely.segmentize(shape, max(longest, shape.length / 200_000))
    placed = shapely.transform(dense, lambda places: _on_earth(system.to_mission(places)))
    if shapely.get_num_coordinates(dense) > shapely.get_num_coordinates(shape):
        placed = placed.simplify(_TOLERANCE)
    return shapely.make_valid(placed)


def _on_earth(places: Float[np.ndarray, "place 2"]) -> Float[np.ndarray, "place 2"]:
    if not np.isfinite(places).all():
        raise MissionError("has positions that are not on the Earth in its coordinate system; check crs")
    return places

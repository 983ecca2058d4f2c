"""A feature's geometry, checked and taken apart into polygons, lines, points and circles."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import accumulate
from typing import Any

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.features import TIMES, Damaged, Unread, require_features
from torch_prstl.inputs.errors import MissionError, shown, suggest
from torch_prstl.inputs.limits import MAX_MAGNITUDE

Positions = Float[np.ndarray, "_corner 2"]

_SIMPLE = ("Polygon", "LineString", "Point")
_TYPES = (*_SIMPLE, *(f"Multi{kind}" for kind in _SIMPLE), "GeometryCollection", "Feature", "FeatureCollection")
_DEEPEST_WKT = 16


@dataclass
class Parts:
    """In the file's coordinates."""

    polygons: list[list[Positions]] = field(default_factory=list)  # each a shell and its holes
    strokes: list[Positions] = field(default_factory=list)  # lines, and points as lines of one position
    circles: list[tuple[Positions, float]] = field(default_factory=list)
    gaps: list[str] = field(default_factory=list)  # what could not be used
    rings: set[int] = field(default_factory=set)  # the strokes that the file calls rings
    times: dict[int, list[str]] = field(default_factory=dict)  # of the positions of the strokes that are tracks

    def positions(self) -> Iterator[Positions]:
        yield from (ring for rings in self.polygons for ring in rings)
        yield from (*self.strokes, *(centre for centre, _ in self.circles))


def parts_of(geometry: object, shapely: Any) -> Parts:
    parts, pending = Parts(), [_decoded(geometry, shapely) if isinstance(geometry, bytes | str) else geometry]
    while pending:
        item: Any = pending.pop()
        match item:
            case Unread(what):
                parts.gaps.append(what)
            case Damaged(problem):
                raise MissionError(problem)
            case None:
                parts.gaps.append("no geometry")
            case {"type": "GeometryCollection", "geometries": [*members]}:
                pending += reversed(members)
            case {"type": "MultiPolygon" | "MultiLineString" | "MultiPoint", "coordinates": [*members]}:
                require_features(len(members) + len(parts.polygons) + len(parts.strokes))
                pending += [item | {"type": item["type"][5:], "coordinates": one} for one in members[::-1]] or [None]
            case {"type": "Polygon", "coordinates": rings}:
                if not isinstance(rings, list | tuple):
                    raise MissionError(f"a polygon's coordinates must be a list of rings, not {shown(rings)}")
                parts.polygons.append([_ring(ring) for ring in rings])
            case {"type": "Point", "extent": {"radius": radius}}:
                centre, metres = _positions([item.get("coordinates")]), _radius(radius)
                if centre is not None and metres:
                    parts.circles.append((centre, metres))
                else:
                    parts.gaps.append("a circle without a usable centre or radius")
            case {"type": "Point" | "LineString" | "LinearRing"}:
                line = _positions([item.get("coordinates")] if item["type"] == "Point" else item.get("coordinates"))
                if item["type"] == "LinearRing" and line is not None:
                    parts.rings.add(len(parts.strokes))
                if TIMES in item and line is not None:
                    parts.times[len(parts.strokes)] = item[TIMES]
                parts.strokes += [] if line is None else [line]
                parts.gaps += ["no usable positions"] * (line is None)
            case {"type": str(kind)} if kind not in _TYPES:
                raise MissionError(f"{shown(kind)} is not a GeoJSON type; {suggest(kind, _TYPES)}")
            case _:
                raise MissionError(f"{shown(item)} is not a GeoJSON feature or geometry; check its type and members")
    return parts


def _decoded(geometry: bytes | str, shapely: Any) -> object:
    with suppress(shapely.errors.ShapelyError, NotImplementedError, AttributeError):
        if isinstance(geometry, bytes):
            return shapely.from_wkb(geometry, on_invalid="fix").__geo_interface__
        if max(accumulate((sign == "(") - (sign == ")") for sign in geometry), default=0) <= _DEEPEST_WKT:
            return shapely.from_wkt(geometry, on_invalid="fix").__geo_interface__
    return Unread("a geometry that is damaged, or of a kind that is not read")


def _radius(value: Any) -> float | None:
    with suppress(TypeError, ValueError):
        if 0 < float(value) < 5e6:
            return float(value)
    return None


def _positions(line: Any) -> Positions | None:
    with suppress(TypeError, ValueError):
        corners = np.array([one[:2] if isinstance(one, list | tuple) else () for one in line], dtype=float)
        if corners.shape[1:] == (2,) and (np.abs(corners) <= MAX_MAGNITUDE).all():
            return corners
    return None


def _ring(ring: object) -> Positions:
    corners = _positions(ring)
    if corners is None or len(corners) < 3:
        raise MissionError(f"a ring must be a list of at least three [x, y] positions, not {shown(ring)}")
    return corners

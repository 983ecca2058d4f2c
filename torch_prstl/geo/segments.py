"""A prior from features: polygons with a probability each, as search planners draw their segments, or weighted points.

A segment's probability is spread evenly over its ground. To make upright boxes of it, the segment is halved across its
longer side, again and again. A piece that fills its bounding box is done. When there are enough, each of the others
becomes a box with its mass and its centre, so that no segment gains or loses any probability.
"""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.cells import Cells, cut_to_area, misses_area, weights
from torch_prstl.geo.closed_lines import Meaning, interpret
from torch_prstl.geo.features import Feature, spellings
from torch_prstl.geo.readers.delimited import Row, read_numbers
from torch_prstl.geo.readers.headings import Header, Heading, Named
from torch_prstl.geo.shapes import Drawn, disc, draw, to_mission, using_shapely, widened
from torch_prstl.geo.site import Area, Site
from torch_prstl.inputs.cautions import percent, some_of, warn
from torch_prstl.inputs.errors import MissionError

_ENOUGH_PIECES = 8192
_MOST_HALVINGS = 24
_FULL = 0.999
_DENSITIES = ("density", "pden", "dn", "gridcode")


def segment_cells(
    features: Sequence[Feature],
    site: Site,
    crs: str | None,
    named: Named,
    buffer: float,
    nodata: float | None,
    closed_lines: Meaning | None,
) -> Cells:
    header = header_of(features, named)
    with using_shapely() as shapely:
        drawn = draw(shapely, features, site, crs)
        # A buffer asks for the ground along the lines, as for a trail. Without one, only their insides have any area.
        default: Meaning = "line" if buffer else "area"
        drawn = interpret(shapely, drawn, closed_lines, default, buffer, apart=header.column("weight") is not None)
        features = [one.feature for one in drawn]
        shapes = np.array([_placed(shapely, one, buffer) for one in drawn], dtype=object)
        areas, is_empty = shapely.area(shapes), shapely.is_empty(shapes)
        given, is_point = _given_weights(features, header, areas), (shapely.get_dimensions(shapes) == 0) & ~is_empty
        # Without weights, markers beside segments are only landmarks. What is far away counts as cut off.
        usable = (areas > 0) | (is_point & (given is not None or not areas.any()))
        usable |= is_empty & np.array([bool(one.areas or one.strokes) and not one.gaps for one in drawn], dtype=bool)
        if not usable.any():
            raise MissionError("holds no area or point; if it has lines, add buffer: METRES to make areas of them")
        if given is None:
            if usable.sum() > 1 and "weight" not in named:
                evenly = "the ground is covered evenly" if areas.any() else "all points weigh the same"
                warn(f"no property gives a probability, so {evenly}; name one with columns: {{weight: …}}")
            given = areas if areas.any() else np.ones(len(shapes))
        for unused, lack in ((~usable, "area, which a buffer would give"), (usable & np.isnan(given), "weight")):
            if unused.any():
                warn(f"left out for having no {lack}: {some_of(map(str, compress(features, unused)))}")
        mass = weights(np.where(usable, given, 0), nodata, "weights")
        boxes = [_points(shapely, shapes, mass * is_point), _boxes(shapely, shapes, mass * (areas > 0), site.area)]
        cells = cut_to_area(boxes, site.area, float(mass.sum()))
        if cells is None:
            raise misses_area(shapely.get_coordinates(shapes[mass > 0]), site.area)
        return cells


def warn_of_the_rest(heading: Heading, given: Float[np.ndarray, " segment"]) -> None:
    """Planners keep a share of the probability for the rest of the world."""
    total, name = float(np.nansum(given)), "".join(heading.words)
    is_share = bool(re.search("poa|poc|ofarea|ofcontainment", name))
    total /= 100 if total > 1.01 and is_share else 1
    if (is_share or name.startswith("prob")) and 0 < total < 0.99:
        warn(f"its probabilities add up to {percent(total)}; they are scaled up, as if the target were nowhere else")


def header_of(features: Sequence[Feature], named: Named) -> Header:
    if places := [role for role in named if role not in ("weight", "time", "id")]:
        raise MissionError(f"holds shapes, which have their own places; remove columns.{places[0]}")
    return Header(list(dict.fromkeys(key for one in features for key in one.properties or ())), named)


def _given_weights(
    features: Sequence[Feature], header: Header, areas: Float[np.ndarray, " feature"]
) -> Float[np.ndarray, " feature"] | None:
    if (column := header.column("weight")) is None:
        return None
    given, heading = numbers_of(features, header, column), header.headings[column]
    if areas.any() and "".join(heading.words) in _DENSITIES:
        warn(f"{header.texts[column]} is read as a weight for each square metre, not for each whole polygon")
        return given * areas
    warn_of_the_rest(heading, given)
    return given


def texts_of(features: Sequence[Feature], header: Header, column: int) -> list[str]:
    return [next(spellings((one.properties or {}).get(header.texts[column])), "") for one in features]


def numbers_of(features: Sequence[Feature], header: Header, column: int) -> Float[np.ndarray, " feature"]:
    rows = [Row(one.number, [text]) for one, text in zip(features, texts_of(features, header, column), strict=True)]
    try:
        return read_numbers(rows, ";")[:, 0]
    except MissionError as error:
        raise MissionError(f"{header.texts[column]} of {str(error).replace('line', 'feature', 1)}") from None


def _placed(shapely: Any, one: Drawn, buffer: float) -> Any:
    """The feature's areas if it has any, or else its lines and points."""
    lines = [*one.strokes, *one.rims] if buffer else one.strokes
    areas, strokes = (to_mission(shapely, shapely.union_all(parts), one.system) for parts in (one.areas, lines))
    if one.circles:
        areas = shapely.union_all([areas, *(disc(shapely, circle, False) for circle in one.circles)])
    if buffer:
        return shapely.union_all([widened(shapely, shape, buffer, False) for shape in (areas, strokes)])
    return strokes if areas.is_empty else areas


def _points(shapely: Any, shapes: np.ndarray, mass: Float[np.ndarray, " feature"]) -> Cells:
    places, owners = shapely.get_coordinates(shapes[mass > 0], return_index=True)
    return Cells(places, np.zeros_like(places), mass[mass > 0][owners] / np.bincount(owners)[owners])


def _boxes(shapely: Any, shapes: np.ndarray, mass: Float[np.ndarray, " feature"], area: Area) -> Cells:
    shapes, density = shapes[mass > 0], mass[mass > 0] / shapely.area(shapes[mass > 0])
    pieces, done = shapely.intersection(shapes, shapely.box(area.x[0], area.y[0], area.x[1], area.y[1])), []
    for halvings in range(_MOST_HALVINGS + 1):
        parts, owners = shapely.get_parts(pieces, return_index=True)
        pieces, density = parts[shapely.area(parts) > 0], density[owners][shapely.area(parts) > 0]
        (low, high), areas = shapely.bounds(pieces).reshape(-1, 2, 2).swapaxes(0, 1), shapely.area(pieces)
        sizes = high - low
        filled = areas / sizes.prod(axis=1)
        ends = (filled >= _FULL) | (len(pieces) >= _ENOUGH_PIECES or halvings == _MOST_HALVINGS)
        centres = shapely.get_coordinates(shapely.centroid(pieces[ends]))
        shrunk = np.minimum(
            sizes[ends] * np.sqrt(filled[ends, None]), 2 * np.minimum(centres - low[ends], high[ends] - centres)
        )
        done.append((centres, shrunk, (density * areas)[ends]))
        pieces, density, low, high, sizes = (part[~ends] for part in (pieces, density, low, high, sizes))
        half = sizes / 2 * (sizes.argmax(axis=1)[:, None] == [0, 1])
        boxes = shapely.box(*np.block([[low, high - half], [low + half, high]]).T)
        pieces, density = shapely.intersection(np.tile(pieces, 2), boxes), np.tile(density, 2)
    return Cells(*map(np.concatenate, zip(*done, strict=True)))

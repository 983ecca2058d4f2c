"""A prior from features: polygons with a probability each, as search planners draw their segments, or weighted points.

A segment's probability is spread evenly over its ground. To make upright boxes of it, the segment is halved across its
longer side, again and again. A piece that fills its bounding box is done. When there are enough, each of the others
becomes a box with its mass and its centre, so that no segment gains or loses any probability.
"""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.cells import Cells, cut_to_area, misses_area, weights
from torch_prstl.geo.features import Feature, pick, spellings
from torch_prstl.geo.readers.delimited import Row, read_numbers
from torch_prstl.geo.readers.headings import Header, Heading, Named
from torch_prstl.geo.readers.vectors import read_features
from torch_prstl.geo.shapes import Drawn, disc, draw, to_mission, using_shapely, widened
from torch_prstl.geo.site import Area, Site
from torch_prstl.inputs.cautions import percent, some_of, warn
from torch_prstl.inputs.errors import MissionError

_ENOUGH_PIECES = 8192
_MOST_HALVINGS = 24
_FULL = 0.999


def read_segments(
    file: Path,
    site: Site,
    crs: str | None,
    where: Mapping[str, object],
    named: Named,
    buffer: float,
    nodata: float | None,
) -> Cells:
    if others := [role for role in named if role != "weight"]:
        raise MissionError(f"holds shapes, which have their own places; remove columns.{others[0]}")
    features = pick(read_features(file), where)
    with using_shapely() as shapely:
        given, drawn = _given_weights(features, named), draw(shapely, features, site, crs)
        shapes = np.array([_placed(shapely, one, buffer) for one in drawn], dtype=object)
        areas, kinds = shapely.area(shapes), shapely.get_dimensions(shapes)
        # Without weights, markers beside segments are only landmarks.
        usable = (areas > 0) | ((kinds == 0) & ~shapely.is_empty(shapes) & (given is not None or not areas.any()))
        far = shapely.is_empty(shapes) & [bool(one.areas or one.strokes) and not one.gaps for one in drawn]
        if given is None:
            warn_of = "the ground is covered evenly" if areas.any() else "all points weigh the same"
            if usable.sum() > 1 and "weight" not in named:
                warn(f"no property gives a probability, so {warn_of}; name one with columns: {{weight: …}}")
            given = areas if areas.any() else np.ones(len(shapes))
        for unused, why in (
            (~usable & ~far, "area, which a buffer would give"),
            (usable & np.isnan(given), "weight"),
        ):
            if unused.any():
                warn(
                    f"left out for having no {why}: {some_of(str(drawn[at].feature) for at in np.flatnonzero(unused))}"
                )
        if not (usable | far).any():
            raise MissionError("holds no area or point; add buffer: METRES to make areas of lines")
        mass = weights(np.where(usable | far, given, 0), nodata, "weights")
        boxes = [_points(shapely, shapes, mass * (kinds == 0)), _boxes(shapely, shapes, mass * (areas > 0), site.area)]
        cells = cut_to_area(boxes, site.area, float(mass.sum()))
        if cells is None:
            raise misses_area(shapely.get_coordinates(shapes[mass > 0]), site.area)
        return cells


def warn_of_the_rest(heading: Heading, given: Float[np.ndarray, " segment"]) -> None:
    """Planners keep a share of the probability for the rest of the world."""
    total = float(np.nansum(given))
    total /= 100 if total > 1.01 else 1
    if heading.role == "weight" and heading.rank == 1 and 0 < total < 0.99:
        warn(f"its probabilities add up to {percent(total)}; they are scaled up, as if the target were nowhere else")


def _given_weights(features: Sequence[Feature], named: Named) -> Float[np.ndarray, " feature"] | None:
    header = Header(list(dict.fromkeys(key for one in features for key in one.properties or ())), named)
    if (column := header.column("weight")) is None:
        return None
    values = [(one.properties or {}).get(header.texts[column]) for one in features]
    rows = [
        Row(one.number, [repr(v) if type(v) is float else next(spellings(v), "")])
        for one, v in zip(features, values, strict=True)
    ]
    try:
        given = read_numbers(rows, ";")[:, 0]
    except MissionError as error:
        raise MissionError(f"{header.texts[column]} of {str(error).replace('line', 'feature', 1)}") from None
    warn_of_the_rest(header.headings[column], given)
    return given


def _placed(shapely: Any, one: Drawn, buffer: float) -> Any:
    """The feature's areas if it has any, or else its lines and points."""
    areas, strokes = (to_mission(shapely, shapely.union_all(parts), one.system) for parts in (one.areas, one.strokes))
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

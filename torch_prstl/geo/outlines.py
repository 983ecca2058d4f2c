"""A region from a file: the union of the features that are picked, as rings in the mission's metres."""

from collections.abc import Mapping, Sequence
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.closed_lines import Meaning, interpret, without_hollows
from torch_prstl.geo.features import pick
from torch_prstl.geo.readers.vectors import read_features
from torch_prstl.geo.rings import Ring, polygons_of
from torch_prstl.geo.shapes import Drawn, areas_of, disc, draw, to_mission, using_shapely, widened
from torch_prstl.geo.site import Site
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_FILE_CORNERS

Disc = tuple[float, float, float]  # x, y and radius

_SPARE = 0.05  # of a box's size


class Outlines(NamedTuple):
    rings: tuple[Ring, ...]  # they do not cross: each anticlockwise shell, then its clockwise holes
    # The same ground as an autopilot can hold it: true circles, and the rings of all the rest.
    circles: tuple[Disc, ...]
    uncurved: tuple[Ring, ...]
    left_out: tuple[str, ...]  # the features that were picked, and are not wholly part of it
    outside: bool

    def near(self, box: Float[np.ndarray, "2 2"]) -> "Outlines":
        """Without the polygons and circles that lie wholly beyond a box, given by its lowest and highest corner."""

        def gap(ring: np.ndarray) -> float:
            return float(np.max([box[0] - ring.max(axis=0), ring.min(axis=0) - box[1]]))

        nearest = max(min(gap(shell) for shell, *_ in polygons_of(self.rings)), 0)  # a region cannot be empty
        rings, uncurved = (
            tuple(
                ring
                for group in polygons_of(some)
                if gap(group[0]) <= nearest
                for ring in group
                if gap(ring) <= nearest
            )
            for some in (self.rings, self.uncurved)
        )
        circles = tuple(
            (x, y, r) for x, y, r in self.circles if gap(np.array([[x - r, y - r], [x + r, y + r]])) <= nearest
        )
        return self._replace(rings=rings, circles=circles, uncurved=uncurved)

    def cut_to(self, box: Float[np.ndarray, "2 2"]) -> "Outlines":
        """The same ground within a box. The cut lies well beyond it, so that no flight meets the edges that it adds."""
        with using_shapely() as shapely:
            whole, uncurved = (
                shapely.MultiPolygon([(shell, holes) for shell, *holes in polygons_of(some)])
                for some in (self.rings, self.uncurved)
            )
            spare = _SPARE * float(np.max(box[1] - box[0]))
            window = shapely.box(*box[0] - spare, *box[1] + spare)
            if not whole.intersection(window).area:  # a region cannot be empty
                nearest = shapely.get_coordinates(shapely.shortest_line(whole, window))[0]
                window = shapely.box(*nearest - spare, *nearest + spare)
            rings, straight = (_rings(shapely, shape.intersection(window)) for shape in (whole, uncurved))
            return self._replace(rings=rings, uncurved=straight)


def read_outlines(
    file: Path,
    site: Site,
    crs: str | None,
    where: Mapping[str, object],
    buffer: float,
    outside: bool,
    closed_lines: Meaning | None,
) -> Outlines:
    """Arcs err toward the safe side: a region covers its circles, unless it is what lies `outside` them."""
    with using_shapely() as shapely:
        drawn = draw(shapely, pick(read_features(file), where), site, crs)
        # The default makes the region the larger of the two, which is safe where it is forbidden.
        drawn = interpret(shapely, drawn, closed_lines, "line" if outside and buffer else "area", buffer)
        left_out = _left_out(drawn, buffer)
        inclusions = [one for one in drawn if one.feature.is_inclusion]
        circles: list[Disc] = []
        if inclusions:
            outside |= _is_whole_fence(drawn, inclusions, outside, bool(where))
            shape = plain = _allowed(shapely, drawn, buffer)
            circles = [(x, y, r - buffer) for x, y, r in drawn[0].circles if len(drawn) == 1]
            plain = shapely.Polygon() if circles else plain
        else:
            plain, circles = _joined(shapely, drawn, buffer, not outside, closed_lines)
            shape = _with_discs(shapely, plain, circles, not outside)
        rings = _rings(shapely, shape)
        if not rings:
            raise MissionError("lies far outside the area; check origin, and that positions are [longitude, latitude]")
        return Outlines(rings, tuple(circles), _rings(shapely, plain) if circles else rings, left_out, outside)


def _left_out(drawn: Sequence[Drawn], buffer: float) -> tuple[str, ...]:
    if not any(one.circles or (buffer and one.strokes) or not all(a.is_empty for a in one.areas) for one in drawn):
        if any(one.areas for one in drawn):
            raise MissionError("its polygons have no area; give them some width")
        if any(one.strokes for one in drawn):
            raise MissionError(f"holds no Polygon or other area; {_remedy(drawn)}")
        gaps = some_of(dict.fromkeys(gap for one in drawn for gap in one.gaps))
        raise MissionError("holds no Polygon or other area" + f"; what it has is {gaps}" * bool(gaps))
    left_out = []
    for one in drawn:
        strokes = ["a point" if part.geom_type == "Point" else "a line" for part in one.strokes if not buffer]
        if reasons := dict.fromkeys([*strokes, *one.gaps]):
            left_out.append(f"{one.feature} ({', '.join(reasons)})")
    if left_out:
        warn(
            f"{len(left_out):,} points, lines or empty features are no part of the region: {some_of(left_out)}; "
            f"{_remedy(drawn)}, or pass them over with where"
        )
    return tuple(left_out)


def _remedy(drawn: Sequence[Drawn]) -> str:
    """A buffer is no remedy for an outline that is left open, as the ground inside would stay free."""
    if any(part.geom_type == "LineString" for one in drawn for part in one.strokes):
        return "join the ends of any line that outlines a zone; for masts, wires and paths add buffer: METRES"
    return "add buffer: METRES to make areas of points"


def _joined(
    shapely: Any, drawn: Sequence[Drawn], buffer: float, covers: bool, closed_lines: Meaning | None = None
) -> tuple[Any, list[Disc]]:
    """All but the circles, and those. With a buffer, a point is one."""
    shapes, circles = [], [(x, y, radius + buffer) for one in drawn for x, y, radius in one.circles]
    lines: list[Any] = []
    bands: list[Any] = []
    for system in dict.fromkeys(one.system for one in drawn):
        own = [one for one in drawn if one.system is system]
        areas = to_mission(shapely, shapely.union_all([area for one in own for area in one.areas]), system)
        shapes.append(widened(shapely, areas, buffer, covers) if buffer else areas)
        for kind in ("Point", "LineString") if buffer else ():
            strokes = shapely.union_all(
                [part for one in own for part in (*one.strokes, *one.rims) if part.geom_type == kind]
            )
            placed = to_mission(shapely, strokes, system)
            if kind == "Point":
                circles += [(x, y, buffer) for x, y in shapely.get_coordinates(placed).tolist()]
            else:
                merged = list(shapely.get_parts(shapely.line_merge(placed)))
                widths = [widened(shapely, line, buffer, covers) for line in merged]
                shapes, lines, bands = shapes + widths, lines + merged, bands + widths
    shape = shapely.union_all(shapes) if shapes[1:] else shapes[0]
    if bands and (closed_lines == "area" or (covers and not closed_lines)):
        shape = without_hollows(shapely, shape, lines, bands, fills=closed_lines == "area")
    return shape, circles


def _with_discs(shapely: Any, shape: Any, circles: Sequence[Disc], covers: bool) -> Any:
    if len(circles) * 50 > MAX_FILE_CORNERS:
        raise MissionError(
            f"has {len(circles):,} circles, past the limit of {MAX_FILE_CORNERS // 50:,}; pick with where"
        )
    return shapely.union_all([shape, *(disc(shapely, circle, covers) for circle in circles)]) if circles else shape


def _is_whole_fence(drawn: Sequence[Drawn], inclusions: Sequence[Drawn], outside: bool, is_picked: bool) -> bool:
    """A fence with both kinds makes sense only as all the ground that it forbids."""
    is_mixed = len(inclusions) < len(drawn)
    if is_mixed and not outside:
        warn("its fence has inclusions and exclusions, so the region is all that it forbids, as with outside: true")
    elif not outside and not is_picked:
        warn("its fence is an inclusion, so the region is the ground to stay within; outside: true makes it the rest")
    return is_mixed


def _allowed(shapely: Any, drawn: Sequence[Drawn], buffer: float) -> Any:
    """The ground inside every inclusion and no exclusion. A buffer keeps the drone that far from each."""

    def shape(one: Drawn) -> Any:
        return _with_discs(shapely, *_joined(shapely, [one], 0.0, True), not one.feature.is_inclusion)

    inclusions = [shape(one) for one in drawn if one.feature.is_inclusion]
    allowed = reduce(shapely.intersection, inclusions)
    if inclusions[1:]:
        allowed, which = (allowed, "all") if allowed.area else (shapely.union_all(inclusions), "any")
        warn(f"its fence has several inclusions, and the ground inside {which} of them is taken as allowed")
    allowed = allowed.difference(shapely.union_all([shape(one) for one in drawn if not one.feature.is_inclusion]))
    return allowed.buffer(-buffer) if buffer else allowed


def _rings(shapely: Any, shape: Any) -> tuple[Ring, ...]:
    polygons = [shapely.geometry.polygon.orient(part) for part in areas_of(shapely, shape)]
    return tuple(np.array(ring.coords[:-1]) for part in polygons for ring in (part.exterior, *part.interiors))

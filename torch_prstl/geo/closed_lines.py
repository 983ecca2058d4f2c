"""Lines that enclose ground, which may mean that ground or only the line.

Authorities draw the boundary of a no-fly zone as a line, and a path round a lake is the same geometry, so no file can
say which is meant. The mission does, with `closed_lines`; where it does not, a default is used with a warning. This
works on geometry after it has been read, so that every format is treated alike.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.enclosures import CLOSED, chains_of, closing_gap, enclosures
from torch_prstl.geo.shapes import Drawn, areas_of, mended
from torch_prstl.geo.tangles import require_untangled
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.limits import MAX_SELF_CROSSINGS

Meaning = Literal["area", "line"]
Piece = tuple[int, int]  # a line, as the index of its feature and of its stroke

_METRES_A_DEGREE = 111_000
_NOTABLE_GAP = 0.5  # metres
_NOTABLE_AREA = 1.0  # square metres
_NEARLY_CLOSED = 0.35  # as three sides of a square are
_ASSUMED = {
    "area": "closed lines are read as the areas inside them: {}; closed_lines: area says that this is meant, "
    "and closed_lines: line that they are paths, with the ground inside left out",
    "line": "closed lines are read as paths, with the ground inside them left out: {}; "
    "closed_lines: line says that this is meant, and closed_lines: area fills them",
}


class _Loop(NamedTuple):
    area: Any
    owner: int  # the feature that gets the area
    pieces: list[Piece]  # the lines that it stands for
    gap: float  # in metres


def interpret(
    shapely: Any, drawn: Sequence[Drawn], stated: Meaning | None, default: Meaning, buffer: float, apart: bool = False
) -> list[Drawn]:
    """The features, with their closed lines made areas if that is meant. With `apart`, no area spans several."""
    if stated == "line":
        return list(drawn)
    fills, lines = (stated or default) == "area", list(_lines(drawn))
    loops = _closed(shapely, drawn, lines, fills)
    for group, known in _groups(drawn, lines, loops, apart and fills):
        loops += _pieced(shapely, drawn, group, known, buffer, only_outlines=not stated)
    if loops and not stated:
        warn(_ASSUMED[default].format(_names(drawn, (loop.owner for loop in loops))))
    if not fills:
        return list(drawn)
    if (gap := max((loop.gap for loop in loops), default=0)) > _NOTABLE_GAP:
        warn(f"an outline with a gap of {gap:,.0f} m is closed, and read as an area")
    for group, known in _groups(drawn, lines, loops, False) if apart else ():
        if shared := _pieced(shapely, drawn, group, known, buffer, only_outlines=True):
            names = _names(drawn, (owner for loop in shared for owner, _ in loop.pieces))
            warn(f"{names} enclose ground together, but stay lines as each has a weight; make them one feature")
    return _filled(drawn, loops)


def is_closed(line: Float[np.ndarray, "corner 2"], in_degrees: bool) -> bool:
    return closing_gap(line * _scale(line, in_degrees)) is not None


def without_hollows(shapely: Any, shape: Any, lines: Sequence[Any], bands: Sequence[Any], fills: bool) -> Any:
    """A region, in which `bands` are its buffered `lines`. Whatever those still go round is filled, or warned of."""
    parts = areas_of(shapely, shapely.union_all(bands))
    holes = shapely.union_all([shapely.Polygon(ring) for part in parts for ring in part.interiors])
    if not holes.is_empty and (hollow := holes.difference(shape).area) > _NOTABLE_AREA:
        if fills:  # the holes grow a little, or rounding would leave slivers along their edges
            shape = shape.union(holes.buffer(1e-3, join_style="mitre"))
        else:
            warn(f"its lines enclose {hollow:,.0f} m² that is no part of the region; closed_lines: area adds it")
            return shape
    for line in map(shapely.get_coordinates, chains_of(shapely, np.array(lines, dtype=object))):
        gap = closing_gap(line, _NEARLY_CLOSED)
        if gap and shapely.make_valid(shapely.Polygon(line)).difference(shape).area > _NOTABLE_AREA:
            warn(
                f"a line ends {gap:,.0f} m from its start, so the ground that it goes round is no part of the region; "
                "if it outlines a zone, join its ends, and if not, say so with closed_lines: line"
            )
            break
    return shape


def _names(drawn: Sequence[Drawn], owners: Iterable[int]) -> str:
    return some_of(dict.fromkeys(str(drawn[owner].feature) for owner in sorted(owners)))


def _lines(drawn: Sequence[Drawn]) -> Iterator[Piece]:
    for owner, one in enumerate(drawn):
        yield from ((owner, place) for place, line in enumerate(one.strokes) if line.geom_type == "LineString")


def _groups(
    drawn: Sequence[Drawn], lines: Sequence[Piece], loops: Sequence[_Loop], apart: bool
) -> Iterable[tuple[list[Piece], list[_Loop]]]:
    """The lines that may make an outline together, with the loops already found among them."""
    groups: dict[object, tuple[list[Piece], list[_Loop]]] = {}
    for owner, place in lines:
        groups.setdefault(owner if apart else drawn[owner].system, ([], []))[0].append((owner, place))
    for loop in loops:
        groups[loop.owner if apart else drawn[loop.owner].system][1].append(loop)
    return groups.values()


def _scale(corners: Float[np.ndarray, "corner 2"], in_degrees: bool) -> Float[np.ndarray, " 2"]:
    """To rough metres, in which edges stay straight."""
    if not in_degrees:
        return np.ones(2)
    return _METRES_A_DEGREE * np.array([max(np.cos(np.radians(corners[0, 1])), 1e-3), 1])


def _closed(shapely: Any, drawn: Sequence[Drawn], lines: Sequence[Piece], fills: bool) -> list[_Loop]:
    """The lines that are closed by themselves. Each encloses all that it goes round, as a polygon's outline does."""
    loops = []
    for owner, place in lines:
        line = shapely.get_coordinates(drawn[owner].strokes[place])
        if (gap := closing_gap(line * _scale(line, drawn[owner].system.in_degrees))) is not None:
            loops.append(_Loop(shapely.Polygon(line), owner, [(owner, place)], gap))
    if not fills:  # a long trail may cross itself too often to be mended
        return [loop._replace(area=loop.area.convex_hull) for loop in loops if loop.area.convex_hull.area]
    outlines = np.array([loop.area for loop in loops], dtype=object)
    require_untangled(shapely, outlines[~shapely.is_valid(outlines)], MAX_SELF_CROSSINGS, within_each=True)
    loops = [loop._replace(area=mended(shapely, [loop.area])) for loop in loops]
    return [loop for loop in loops if not loop.area.is_empty]


def _pieced(
    shapely: Any, drawn: Sequence[Drawn], group: list[Piece], known: Sequence[_Loop], buffer: float, only_outlines: bool
) -> list[_Loop]:
    """The outlines that need several lines, or a part of one, and add to the `known` ones."""
    taken = {piece for loop in known for piece in loop.pieces}
    if taken.issuperset(group):
        return []
    lines = np.array([drawn[owner].strokes[place] for owner, place in group], dtype=object)
    scale = _scale(shapely.get_coordinates(lines[0]), drawn[group[0][0]].system.in_degrees)
    covered, loops = shapely.STRtree([loop.area for loop in known]), []
    for one in enclosures(shapely, shapely.transform(lines, lambda places: places * scale), buffer, only_outlines):
        area = shapely.make_valid(shapely.transform(one.area, lambda places: places / scale), method="structure")
        added = area.difference(shapely.union_all(covered.geometries[covered.query(area)]))
        if added.area * scale.prod() > _NOTABLE_AREA:
            own = [(group[at], share) for at, share in zip(one.lines, one.beyond, strict=True)]
            free = [(piece, share) for piece, share in own if piece not in taken]
            owner = free[0][0][0] if free else next(piece for piece in group if piece not in taken)[0]
            loops.append(_Loop(area, owner, [piece for piece, share in free if share <= CLOSED], one.gap))
    return loops


def _filled(drawn: Sequence[Drawn], loops: Sequence[_Loop]) -> list[Drawn]:
    """A feature that was only a piece of another's outline is gone."""
    used = {piece for loop in loops for piece in loop.pieces}
    result = [
        one._replace(
            areas=list(one.areas),
            strokes=[line for place, line in enumerate(one.strokes) if (owner, place) not in used],
            rims=[],
        )
        for owner, one in enumerate(drawn)
    ]
    for loop in loops:
        result[loop.owner].areas.append(loop.area)
        result[loop.owner].rims.extend(drawn[at].strokes[k] for at, k in loop.pieces if k not in drawn[at].rings)
    spent = {owner for owner, _ in used}
    return [
        one for at, one in enumerate(result) if at not in spent or one.areas or one.strokes or one.circles or one.gaps
    ]

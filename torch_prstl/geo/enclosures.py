"""The ground that lines enclose between them, whether they meet end to end, stop just short or cross. All in metres."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torch_prstl.geo.rings import signed_area
from torch_prstl.geo.shapes import areas_of
from torch_prstl.geo.tangles import near_pairs

# A line counts as closed if its ends are within this share of its length, and it encloses more than a sliver.
CLOSED, _SLIVER = 0.02, 1e-3
_WIDEST_GAP = 50.0  # authorities give corners to a second of arc, which is 31 m
_TOUCHING = 1e-3


class Enclosure(NamedTuple):
    area: Any
    lines: Int[np.ndarray, " _line"]  # those that lie mostly on it
    beyond: Float[np.ndarray, " _line"]  # the share of each that does not
    gap: float  # the widest in its outline


def closing_gap(line: Float[np.ndarray, "corner 2"], share: float = CLOSED) -> float | None:
    """The distance between the ends of a closed line; None for an open one."""
    if len(line) < 4:
        return None
    length, gap = np.linalg.norm(np.diff(line, axis=0), axis=1).sum(), float(np.linalg.norm(line[-1] - line[0]))
    return gap if gap == 0 or (gap <= share * length and abs(signed_area(line)) > _SLIVER * length**2) else None


def chains_of(shapely: Any, lines: np.ndarray) -> np.ndarray:
    """The lines, joined wherever just two of them end at one place."""
    return shapely.get_parts(shapely.line_merge(shapely.multilinestrings(lines)))


def enclosures(shapely: Any, lines: np.ndarray, buffer: float, only_outlines: bool) -> Iterator[Enclosure]:
    """Those that a buffer round the lines would not cover anyway.

    Wires that cross enclose ground too, but run on far beyond it. In an outline, the lines lie mostly on the ground.
    """
    tree = shapely.STRtree(lines)
    for area, gap in _areas(shapely, lines, max(_WIDEST_GAP, 2 * buffer)):
        if area.buffer(-max(buffer, 1.0), quad_segs=2).is_empty:
            continue
        padded = area.buffer(10 * _TOUCHING, quad_segs=1)
        shapely.prepare(padded)
        met = np.sort(tree.query(padded, predicate="intersects"))
        lengths, beyond, leaves = shapely.length(lines[met]), np.zeros(len(met)), ~shapely.covers(padded, lines[met])
        beyond[leaves] = shapely.length(shapely.difference(lines[met[leaves]], padded)) / lengths[leaves]
        own = beyond < 0.5
        if not only_outlines or lengths[own] @ (1 - beyond[own]) > area.length / 2:
            yield Enclosure(area, met[own], beyond[own], gap)
        elif 0 < own.sum() < len(lines):  # an outline may lie among the wires
            inner = enclosures(shapely, lines[met[own]], buffer, only_outlines)
            yield from (one._replace(lines=met[own][one.lines]) for one in inner)


def _areas(shapely: Any, lines: np.ndarray, widest: float) -> Iterator[tuple[Any, float]]:
    """Each with its widest gap. That must be small beside its width, or parallel wires would enclose a strip."""
    bridges = _bridges(shapely, chains_of(shapely, lines), widest)
    tree, sealed = shapely.STRtree(shapely.centroid(bridges)), None
    for area in _faces(shapely, [*lines, *bridges]):
        used = bridges[tree.query(area.exterior, predicate="dwithin", distance=_TOUCHING)]
        if (gap := float(shapely.length(used).max(initial=0))) <= area.area / area.length:
            yield area, gap
        else:
            sealed = sealed or shapely.STRtree(_faces(shapely, lines))
            within = sealed.query(area.buffer(_TOUCHING, quad_segs=1), predicate="covers")
            yield from ((part, 0.0) for part in sealed.geometries[np.sort(within)])


def _faces(shapely: Any, lines: Any) -> list[Any]:
    faces = shapely.polygonize(shapely.get_parts(shapely.union_all(lines)))
    return areas_of(shapely, shapely.union_all(shapely.get_parts(faces)))


def _bridges(shapely: Any, chains: np.ndarray, widest: float) -> np.ndarray:
    """From each end to the nearest other line, and between the ends of a line that comes back to its start."""
    ends = np.concatenate([shapely.get_point(chains, 0), shapely.get_point(chains, -1)])
    bridges = [
        shapely.shortest_line(ends[at], ends[at + len(chains)])
        for at, line in enumerate(map(shapely.get_coordinates, chains))
        if closing_gap(line) or (len(line) > 3 and np.linalg.norm(line[-1] - line[0]) <= widest)
    ]
    for end, chain in near_pairs(shapely, ends, chains, widest):
        end, chain = (part[end % len(chains) != chain] for part in (end, chain))
        order = np.lexsort([shapely.distance(ends[end], chains[chain]), end])
        nearest = order[np.unique(end[order], return_index=True)[1]]
        bridges += list(_reaching(shapely, ends[end[nearest]], chains[chain[nearest]]))
    found = np.array(bridges, dtype=object)
    return found[shapely.length(found) > 0]


def _reaching(shapely: Any, ends: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """They run a little past the lines, since after rounding they might stop short."""
    tails, heads = shapely.get_coordinates(shapely.shortest_line(ends, lines)).reshape(-1, 2, 2).swapaxes(0, 1)
    last = [shapely.get_coordinates(shapely.get_point(lines, at)) for at in (0, -1)]
    lengths = np.linalg.norm(heads - tails, axis=1, keepdims=True)
    is_side = np.all([(heads != end).any(axis=1, keepdims=True) for end in last], axis=0)
    heads = heads + is_side * (heads - tails) * _TOUCHING / np.maximum(lengths, 1e-30)
    return shapely.linestrings(np.stack([tails, heads], axis=1))

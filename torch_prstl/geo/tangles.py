"""Counts crossing edges before shapes are mended or joined, since that work grows with the crossings, without bound."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from torch_prstl.geo.rings import astride
from torch_prstl.inputs.errors import MissionError

_PAIRS_AT_ONCE = 2**22  # at worst
_MOST_PAIRS = 20_000_000  # of edges whose boxes overlap
_TOO_CLOSE = f"{_MOST_PAIRS:,} edges that pass close by"


def require_untangled(shapely: Any, shapes: Any, most: int, within_each: bool = False) -> None:
    """`shapes` are lines, points, and polygons without holes."""
    corners, owners = shapely.get_coordinates(np.asarray(shapes, dtype=object), return_index=True)
    is_edge = owners[:-1] == owners[1:]
    tails, heads, owners = corners[:-1][is_edge], corners[1:][is_edge], owners[1:][is_edge]
    if len(tails) ** 2 <= most:
        return
    edges = shapely.linestrings(np.stack([tails, heads], axis=1))
    tree, crossings, pairs, step = shapely.STRtree(edges), 0, 0, max(_PAIRS_AT_ONCE // len(edges), 1)
    for first in range(0, len(edges), step):
        one, other = tree.query(edges[first : first + step])
        one += first
        counted = (one < other) & ((owners[one] == owners[other]) | (not within_each))
        pairs, one, other = pairs + len(one), one[counted], other[counted]
        a, b, c, d = tails[one], heads[one], tails[other], heads[other]
        crossings += int((astride(a, b, c, d) & astride(c, d, a, b)).sum())
        if crossings > most or pairs > _MOST_PAIRS:
            raise _too_tangled(f"{most:,} crossings" if crossings > most else _TOO_CLOSE)


def near_pairs(shapely: Any, some: np.ndarray, others: np.ndarray, distance: float) -> Iterator[tuple[Any, Any]]:
    """The indices of the shapes that lie within a distance of each other, in batches of `some`."""
    tree, pairs, step = shapely.STRtree(others), 0, max(_PAIRS_AT_ONCE // len(others), 1)
    for first in range(0, len(some), step):
        one, other = tree.query(some[first : first + step], predicate="dwithin", distance=distance)
        if (pairs := pairs + len(one)) > _MOST_PAIRS:
            raise _too_tangled(_TOO_CLOSE)
        yield one + first, other


def _too_tangled(limit: str) -> MissionError:
    return MissionError(
        f"its outlines are too tangled, past the limit of {limit}; "
        "list the corners in order round each outline, or repair and simplify them in a GIS"
    )

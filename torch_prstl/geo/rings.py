"""Rings: the corners of an outline, not closed."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

Ring = Float[np.ndarray, "_corner 2"]


def signed_area(ring: Ring) -> float:
    """Positive if the ring runs anticlockwise."""
    spokes = ring - ring[0]
    return float(cross(spokes[:-1], spokes[1:]).sum()) / 2


def clockwise(ring: Ring) -> Ring:
    return ring[::-1] if signed_area(ring) > 0 else ring


def crosses_itself(ring: Ring) -> bool:
    return any(crosses(tail, head, ring) for tail, head in zip(ring, np.roll(ring, -1, axis=0), strict=True))


def crosses(tail: Float[np.ndarray, " 2"], head: Float[np.ndarray, " 2"], ring: Ring) -> bool:
    """Whether a segment passes through an edge."""
    heads = np.roll(ring, -1, axis=0)
    some = astride(tail, head, ring, heads)
    return bool(astride(ring[some], heads[some], tail, head).any())


def astride(tail: np.ndarray, head: np.ndarray, one: np.ndarray, other: np.ndarray) -> Any:
    """Whether two points lie on either side of the line through two others."""
    return cross(head - tail, one - tail) * cross(head - tail, other - tail) < 0


def gaps_between(a: np.ndarray, b: np.ndarray, c: np.ndarray, d: np.ndarray) -> np.ndarray:
    """The distances between the segments from a to b and those from c to d."""
    ends = np.broadcast_arrays(gaps_to(a, c, d), gaps_to(b, c, d), gaps_to(c, a, b), gaps_to(d, a, b))
    return np.where(astride(a, b, c, d) & astride(c, d, a, b), 0, np.min(ends, axis=0))


def gaps_to(points: np.ndarray, tail: np.ndarray, head: np.ndarray) -> np.ndarray:
    """The distances from points to segments."""
    run, offset = head - tail, points - tail
    along = ((offset * run).sum(axis=-1) / np.maximum((run * run).sum(axis=-1), 1e-30)).clip(0, 1)
    return np.linalg.norm(offset - along[..., None] * run, axis=-1)


def polygons_of(rings: Sequence[Ring]) -> list[list[Ring]]:
    """Each anticlockwise shell, with the clockwise holes that follow it."""
    polygons: list[list[Ring]] = []
    for ring in rings:
        if signed_area(ring) > 0 or not polygons:
            polygons.append([])
        polygons[-1].append(ring)
    return polygons


def cross(a: np.ndarray, b: np.ndarray) -> Any:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]

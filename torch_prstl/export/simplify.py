"""Takes corners off a fence's outlines, and only ever forbids more ground.

Walk each outline with the forbidden side on the right. Where it turns left, the corner can be cut off. Where it turns
right twice, the edge between can give way to the point where its neighbours meet. Either takes away one corner and adds
one triangle to the forbidden ground. The smallest triangle goes first, unless it comes near the route or crosses the
outline.
"""

import heapq
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from torch_prstl.export.fence import Outline, Route
from torch_prstl.geo.rings import Ring, cross, crosses, gaps_between, signed_area


class _Chain:
    """An outline as a linked list."""

    def __init__(self, outline: Outline) -> None:
        self.points = (outline.corners[::-1] if outline.inclusion else outline.corners).copy()
        self.is_inclusion, self.kept = outline.inclusion, np.ones(len(self.points), dtype=bool)
        self.after, self.before = (np.roll(np.arange(len(self.points)), shift) for shift in (-1, 1))

    def triangle(self, at: int) -> tuple[Ring, bool] | None:
        """What removing this corner would add; and whether the next corner then moves to the triangle's middle one."""
        a, b, c, d = self.points[[self.before[at], at, self.after[at], self.after[self.after[at]]]]
        if cross(b - a, c - b) >= 0:
            return np.array([a, b, c]), False
        if cross(c - b, d - c) < 0 and (turn := cross(b - a, d - c)) < 0:
            return np.array([b, b + (b - a) * cross(c - b, d - c) / turn, c]), True
        return None

    def stays_simple(self, at: int, triangle: Ring, extends: bool) -> bool:
        others = self.kept.copy()
        others[[self.before[at], at, self.after[at]]] = False
        edges = (triangle[:2], triangle[1:]) if extends else (triangle[::2],)
        inset = ((tail + 1e-6 * (head - tail), head - 1e-6 * (head - tail)) for tail, head in edges)
        crossed = any(crosses(tail, head, self.points[self.kept]) for tail, head in inset)
        return self.kept.sum() > 3 and not crossed and not _holds(triangle, self.points[others])

    def remove(self, at: int, triangle: Ring, extends: bool) -> list[int]:
        """Gives the corners whose triangles have changed."""
        before, after = self.before[at], self.after[at]
        self.after[before], self.before[after], self.kept[at] = after, before, False
        if extends:
            self.points[after] = triangle[1]
        return [int(one) for one in (self.before[before], before, after, self.after[after])]

    def outline(self) -> Outline:
        return Outline(self.points[self.kept][:: -1 if self.is_inclusion else 1], self.is_inclusion)


def simplified(outlines: Sequence[Outline], most: int, route: Route, margin: float) -> list[Outline]:
    """With `most` corners in all, or as few as keep the added ground `margin` from the route."""
    chains, legs = [_Chain(outline) for outline in outlines], np.concatenate([route[:1], route])
    queue: list[tuple[float, int, int]] = []

    def offer(number: int, at: int) -> None:
        if found := chains[number].triangle(at):
            heapq.heappush(queue, (abs(signed_area(found[0])), number, at))

    spare = sum(len(chain.points) for chain in chains) - most
    for number, chain in enumerate(chains if spare > 0 else ()):
        for at in range(len(chain.points)):
            offer(number, at)
    while spare > 0 and queue:
        area, number, at = heapq.heappop(queue)
        chain = chains[number]
        if not (chain.kept[at] and (found := chain.triangle(at)) and abs(signed_area(found[0])) == area):
            continue
        if (area == 0 or _is_clear(found[0], legs, margin)) and chain.stays_simple(at, *found):
            spare -= 1
            for changed in chain.remove(at, *found):
                offer(number, changed)
    return [chain.outline() for chain in chains]


def _is_clear(triangle: Ring, route: Route, margin: float) -> bool:
    tails, heads = route[:-1], route[1:]
    low, high = triangle.min(axis=0) - margin, triangle.max(axis=0) + margin
    near = ((np.maximum(tails, heads) >= low) & (np.minimum(tails, heads) <= high)).all(axis=1)
    if not near.any():
        return True
    gaps = gaps_between(triangle[:, None], np.roll(triangle, -1, axis=0)[:, None], tails[near], heads[near])
    return bool(gaps.min() > margin) and not _holds(triangle, tails[near])


def _holds(triangle: Ring, points: Float[np.ndarray, "_point 2"]) -> bool:
    sides = cross((np.roll(triangle, -1, axis=0) - triangle)[:, None], points - triangle[:, None])
    return bool(((sides > 0).all(axis=0) | (sides < 0).all(axis=0)).any())

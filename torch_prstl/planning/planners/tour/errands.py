"""Deals out the regions that a team owes, so that each drone has as much time to spare as may be.

A drone's spare time is what `Deadlines` leaves it for its own regions, less the way to the first of them. That is only
a bound, so a deal is proved by planning it, and the next best is tried if it fails. Deals are built up a region at a
time, and only the best are kept on the way.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
from jaxtyping import Bool, Float

from torch_prstl.planning.planners.tour.company import UNREACHABLE
from torch_prstl.planning.planners.tour.promises import Promise, Promises

PerGoal = Float[np.ndarray, "drone goal"]


def deals(
    promises: Sequence[Promises],
    lefts: Sequence[Promise],
    goals: Sequence[int],
    ways: PerGoal,
    soonest: PerGoal,
    fitting: Bool[np.ndarray, "drone goal"],
    width: int,
) -> list[tuple[dict[int, int], bool]]:
    """The best deals, each with a drone for the place in `goals` of every region owed, and whether it may succeed.

    `promises` and `lefts` are each drone's. `soonest` is a bound on the steps to a goal, and `ways` an estimate.
    A goal is `fitting` for a drone if the division of the formula's parts would have it go there.
    """
    owed = [goals.index(region) for region in promises[0].owed(lefts[0], goals)]
    able = {at: np.flatnonzero(ways[:, at] < UNREACHABLE).tolist() for at in owed}
    order = sorted((at for at in owed if able[at]), key=lambda at: (len(able[at]), -ways[:, at].min()))

    @cache
    def spare(drone: int, own: tuple[int, ...]) -> tuple[float, float]:
        """By the estimate, and at the most."""
        if not own:
            return np.inf, np.inf
        others = [region for at, region in enumerate(goals) if at not in own]
        dues = promises[drone].dues(lefts[drone], others)[[goals[at] for at in own]].clip(max=UNREACHABLE)
        likely, most = (float((dues - steps[drone, list(own)]).max()) - lefts[0].time for steps in (ways, soonest))
        return likely, most

    def cost(deal: tuple[int, ...]) -> tuple[bool, bool, int, list[float]]:
        each = [
            spare(drone, tuple(at for at, own in zip(order, deal, strict=False) if own == drone)) for drone in set(deal)
        ]
        likely = sorted(one for one, _ in each) + [np.inf] * (len(ways) - len(each))
        misfits = sum(not fitting[drone, at] for at, drone in zip(order, deal, strict=False))
        return any(most < -1e-3 for _, most in each), likely[0] < 0, misfits, [-one for one in likely]

    best: list[tuple[int, ...]] = [()]
    for at in order:
        best = sorted(((*deal, drone) for deal in best for drone in able[at]), key=cost)[:width]
    return [(dict(zip(order, deal, strict=True)), not cost(deal)[0]) for deal in best]

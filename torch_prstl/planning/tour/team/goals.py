"""Deals out the regions that a team owes, so that each drone has as much time to spare as may be.

A drone's spare time is what `Deadlines` leaves it for its own regions, less the way to the first of them. That is only
a bound, so a deal is proved by planning it, and the next best is tried if it fails. Deals are built up a region at a
time, and only the best are kept on the way.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.planning.tour.company import UNREACHABLE
from torch_prstl.planning.tour.crew import Crew
from torch_prstl.planning.tour.division import Divider
from torch_prstl.planning.tour.flyer import Case, Flyer
from torch_prstl.planning.tour.promises import Promise, Promises
from torch_prstl.runtime.transfers import fetched

# The deals that are kept while they are built: before take-off, and in flight.
DEALS = (128, 16)

PerGoal = Float[np.ndarray, "drone goal"]


class Deals:
    """Each row's deals, worked out when they are first asked for."""

    def __init__(
        self, flyers: Sequence[Flyer], divider: Divider | None, case: Case, crew: Crew, ways: Tensor, soonest: Tensor
    ) -> None:
        briefing, self._flyers, self._case = flyers[0].briefing, flyers, case
        self._goals, targets = briefing.rules.goals, briefing.task.targets
        fitting = torch.ones_like(ways[..., targets:], dtype=torch.bool)
        if divider is not None:
            wanted = divider.automata.wanted[case.states][..., divider.sites[targets:]]
            fitting = (wanted[:, None] & crew.mine[..., None]).any(2)
            fitting |= ~fitting.any(1, keepdim=True)
        facts = ways[..., targets:], soonest[..., list(self._goals)], fitting
        facts, flown = fetched((facts, (case.number, case.variant, case.past)))
        self._facts = [part.numpy() for part in facts]
        self._lefts = [flyer.lefts(*flown, case.time) for flyer in self._flyers]
        self._found: dict[int, list[tuple[dict[int, int], bool]]] = {}

    def deal(self, crew: Crew, places: Tensor, number: int, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Put the deal of this number into these places of `crew`, which stand for `rows` of the case if given.

        Says which drones' charges have changed, and for which places there is such a deal that may succeed.
        """
        charges, is_possible = crew.charges.cpu().numpy().copy(), np.zeros(len(places), bool)
        for at, (place, row) in enumerate(
            zip(places.tolist(), (places if rows is None else rows).tolist(), strict=True)
        ):
            if row not in self._found:
                promises, lefts = [one.briefing.promises for one in self._flyers], [each[row] for each in self._lefts]
                ways, soonest, fitting = (part[row] for part in self._facts)
                self._found[row] = deals(
                    promises, lefts, self._goals, ways, soonest, fitting, DEALS[self._case.time > 0]
                )
            for deal, is_possible[at] in self._found[row][number : number + 1]:
                for goal, drone in deal.items():
                    charges[place, :, self._goals[goal]] = np.arange(len(self._flyers)) == drone
        changed = (crew.charges.new_tensor(charges) != crew.charges).any(-1)
        crew.charges.copy_(torch.from_numpy(charges))
        return changed, changed.new_tensor(is_possible)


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

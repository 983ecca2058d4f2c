"""Reads a search's result: the controls to fly, and when they will have to be replaced."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.interfaces import Root
from torch_prstl.planning.tour.search.search import SearchResult


class Route(NamedTuple):
    """A route, and what is expected along it while there is no event. Step 0 is the one at which it is made."""

    controls: Int[Tensor, "row step"]  # −1 past its end
    chances: Float[Tensor, "row step"]  # of success, if the hard constraint is met
    watched: Bool[Tensor, "row step target"]  # a sighting calls for a new route
    needed: Bool[Tensor, "row step target"]  # so does a lost picture
    decisive: Bool[Tensor, "row step target"]  # a sighting would be an event
    spent: Float[Tensor, "row step bound"]  # the risk taken
    blame: Float[Tensor, "row automaton"]  # the chance of failure
    safe: Float[Tensor, " row"]  # the chance that no error in its legs violates the hard constraint
    failed: Bool[Tensor, " row"]  # it misses the co-safety part
    violates: Bool[Tensor, " row"]  # it breaks a safety part
    candidates: Int[Tensor, " row"]  # that the search scored
    lasts: Int[Tensor, " row"]  # the steps for which it may be flown
    safety_lasts: Int[Tensor, " row"]  # the same, if the targets cease to matter
    search_steps: Int[Tensor, " row"]  # those that it spends on the targets
    pending_steps: Int[Tensor, " row"]  # those until the co-safety part is met
    constrained_steps: Int[Tensor, " row"]  # those in which any of the hard constraint is in force
    checked_steps: Int[Tensor, " row"]  # those for which it is known to keep the safety parts


def route_of(found: SearchResult, root: Root, horizon: int, particles: int) -> Route:
    """What a search from `root` has `found`, with as many steps as the incumbent. It used so many `particles`."""
    path = found.path
    last = found.last
    depth = found.depth
    remaining = horizon - root.times
    config = root.scene.config
    accrued = path.beams.accrued
    steps = torch.arange(root.incumbent.shape[1] + 1, device=depth.device)

    def along(part: Tensor, first: float) -> Tensor:
        """By step, with `first` for step 0."""
        return torch.cat([torch.full_like(part[:, :1], first), part], 1)[:, steps.clamp(max=part.shape[1])]

    survival = along(accrued.survival, 1)
    to_win = last.estimate.chance[:, None] - along(accrued.won, 0)
    if root.mates is not None:
        left = survival[:, -1:]
        at_end = (last.estimate.chance - last.beams.accrued.won)[:, None]
        to_win = _as_a_coalition(to_win - at_end, survival - left, root) + _as_a_coalition(at_end, left, root)
    missed = path.estimate.missed
    is_flown = (steps <= depth[:, None])[..., None]
    needed = along(missed * path.estimate.sighting > config.replanning.least_sighting, False) & is_flown
    watched = along(missed > 0, False) | (needed.flip(1).cumsum(1).flip(1) > 0)

    is_constrained = last.restricted | last.pending
    early = (depth * config.replanning.flown_share).long()
    is_cut = (last.estimate.searching | is_constrained) & (depth < remaining)
    is_fresh = survival >= min(config.replanning.fewest_unseen / particles, config.replanning.most_unseen)
    lasts = torch.minimum(torch.where(is_cut, early, depth), is_fresh.sum(1)).clamp(min=1)

    controls = pad(found.controls, (0, root.incumbent.shape[1] - found.controls.shape[1]), value=-1)
    within = steps[1 : 1 + missed.shape[1]] <= torch.minimum(depth, root.lookahead)[:, None]
    search_steps = torch.minimum((path.estimate.searching & within).sum(1) + 1, depth)
    return Route(
        # Where the incumbent has won, its part beyond the search is kept too.
        controls=torch.where(last.beams.is_incumbent[:, None] & (root.incumbent >= 0), root.incumbent, controls),
        chances=(to_win / survival.clamp(min=1e-12)).clamp(0, 1),
        watched=watched,
        needed=needed,
        decisive=along(missed > 0, False) & (steps <= search_steps[:, None])[..., None],
        spent=along(accrued.spent, 0),
        blame=last.estimate.blame,
        safe=last.beams.safe,
        failed=last.failed,
        violates=last.beams.violations > 0,
        candidates=found.candidates,
        lasts=lasts,
        safety_lasts=torch.where(is_constrained & (depth < remaining), early, depth),
        search_steps=search_steps,
        pending_steps=path.pending.sum(1) + 1,
        constrained_steps=(path.pending | path.restricted).sum(1) + 1,
        checked_steps=torch.where(is_constrained, depth, remaining),
    )


def _as_a_coalition(wins: Tensor, chance: Tensor, root: Root) -> Float[Tensor, "row _step"]:
    """Of a `chance` that something happens, one drone `wins` so much afterwards. A coalition has better odds.

    The search does not use this: routes that count on their mates for later are less successful.
    """
    value = (wins / chance.clamp(min=1e-12)).clamp(0, 1)
    odds = root.scene.odds[:, None]
    return wins * odds / (1 + (odds - 1) * value)

"""What a search leaves for the pilot to fly."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.search import Found, Start
from torch_prstl.runtime.tensors import running_sum

# A route is made anew when so few of the particles that it was found for are left unseen.
STALE = 64
# A look that is less likely than this to see its target is not counted on.
SLIGHT = 1e-3
# With hidden predicates, a route is made anew once its misses have ruled out this much of a belief.
TELLING = 0.15


class Route(NamedTuple):
    """A route, and what is expected along it while nothing is seen. Step 0 is the one at which it is made."""

    controls: Int[Tensor, "row step"]  # −1 past its end
    chances: Float[Tensor, "row step"]  # of success, if the promise is kept
    watched: Bool[Tensor, "row step target"]  # a sighting calls for a new route
    needed: Bool[Tensor, "row step target"]  # so does the want of a picture
    spent: Float[Tensor, "row step bound"]
    blame: Float[Tensor, "row machine"]
    safe: Float[Tensor, " row"]
    failed: Bool[Tensor, " row"]  # it does not do its duty
    breaches: Bool[Tensor, " row"]
    lasts: Int[Tensor, " row"]  # the steps for which it holds
    owes: Int[Tensor, " row"]  # the steps after which only its bans are left
    guards: Int[Tensor, " row"]  # the steps for which it holds if the targets cease to matter
    candidates: Int[Tensor, " row"]
    hunts: Int[Tensor, " row"]  # the steps that it spends on the targets
    counts: Bool[Tensor, "row step target"]  # a sighting would change what is left to do
    guarded: Int[Tensor, " row"]  # the steps after which it has no care for its bans, although they are still in force
    pledged: Int[Tensor, " row"]  # the steps that its promise rests on


def route_of(found: Found, start: Start, horizon: int, particles: int) -> Route:
    """It has as many steps as the route that was held."""
    trail, last, depth, remaining = found.trail, found.last, found.depth, horizon - start.times
    hunt, steps = trail.beams.hunt, torch.arange(start.held.shape[1] + 1, device=depth.device)

    def along(part: Tensor, first: float) -> Tensor:
        """By step, with `first` for step 0."""
        return torch.cat([torch.full_like(part[:, :1], first), part], 1)[:, steps.clamp(max=part.shape[1])]

    survival = along(hunt.survival, 1)
    to_win = last.forecast.chance[:, None] - along(hunt.won, 0)
    if start.company is not None:
        left, at_end = survival[:, -1:], (last.forecast.chance - last.beams.hunt.won)[:, None]
        to_win = _as_a_squad(to_win - at_end, survival - left, start) + _as_a_squad(at_end, left, start)
    chances = (to_win / survival.clamp(min=1e-12)).clamp(0, 1)
    missed = trail.forecast.missed
    needed = along(missed * trail.forecast.sighting > SLIGHT, False) & (steps <= depth[:, None])[..., None]
    watched = along(missed > 0, False) | (needed.flip(1).cumsum(1).flip(1) > 0)
    is_cut = (last.forecast.hunting | last.banned) & (depth < remaining)
    lasts = torch.minimum(
        torch.where(is_cut, depth // 2, depth), (survival >= min(STALE / particles, 0.25)).sum(1)
    ).clamp(min=1)
    if (nearness := start.scene.world.nearness) is not None:
        # Where a target is matters whatever the formula makes of its sightings, so each look at it is news.
        owners = sorted(set(nearness.owners))
        watched[..., owners] = True
        learnt = running_sum(along(trail.forecast.sighting[..., owners].sum(-1), 0))
        lasts = torch.minimum(lasts, (learnt < TELLING).sum(1))
    controls = pad(found.controls, (0, start.held.shape[1] - found.controls.shape[1]), value=-1)
    # Where the route that was held has won, its part beyond the search is kept too.
    controls = torch.where(last.beams.is_held[:, None] & (start.held >= 0), start.held, controls)
    owes, guards = trail.owing.sum(1) + 1, torch.where(last.banned & (depth < remaining), depth // 2, depth)
    facts = last.forecast.blame, last.beams.safe, last.failed, last.beams.breaches > 0
    within = steps[1 : 1 + missed.shape[1]] <= torch.minimum(depth, start.hunt_depth)[:, None]
    hunts = torch.minimum((trail.forecast.hunting & within).sum(1) + 1, depth)
    counts = along(missed > 0, False) & (steps <= hunts[:, None])[..., None]
    guarded = torch.where(last.banned, depth, remaining)
    pledged = (trail.owing | trail.banned).sum(1) + 1
    ends = lasts, owes, guards, found.candidates, hunts, counts, guarded, pledged
    return Route(controls, chances, watched, needed, along(hunt.spent, 0), *facts, *ends)


def _as_a_squad(wins: Tensor, chance: Tensor, start: Start) -> Float[Tensor, "row _step"]:
    """Of a `chance` that something happens, one drone `wins` so much afterwards. A squad has better odds.

    The search does not use this: routes that count on their mates for later are less successful.
    """
    value, odds = (wins / chance.clamp(min=1e-12)).clamp(0, 1), start.scene.odds[:, None]
    return wins * odds / (1 + (odds - 1) * value)

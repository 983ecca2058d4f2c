"""Forbidden regions: the chance of entering one, and whether a state has a way to stay out for good."""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import mentions
from torch_prstl.models.agent import Uav
from torch_prstl.models.batch import State, position, spread
from torch_prstl.models.world import World
from torch_prstl.planning.travel import Scales

# Plans keep this share of a step clear of an edge, so that rounding cannot decide which side they are on.
ROUNDING = 0.002
# Gusts add up only until the next plans can correct for them.
GUSTY_STEPS = 4
GUST_DEVIATIONS = 2.5


def ban_schedule(formula: Formula, regions: tuple[str, ...]) -> Bool[Tensor, "region time"]:
    """When meeting each region fails the mission outright."""
    banned = torch.zeros(len(regions), formula.horizon + 1, dtype=torch.bool)
    for mention in mentions(formula):
        if mention.name in regions and mention.binding and not mention.helps:
            banned[regions.index(mention.name), mention.first : mention.last + 1] = True
    return banned


def margin(world: World, scales: Scales, depth: Tensor) -> Float[Tensor, " row"]:
    """How far the agent may be from its plan after `depth` steps."""
    return ROUNDING * scales.speed + GUST_DEVIATIONS * world.gust * depth.clamp(max=GUSTY_STEPS).sqrt()


def meeting_chances(
    world: World, before: State, after: State, blur: Float[Tensor, " row"]
) -> Float[Tensor, "row region _beam _control"]:
    """The chance that each leg meets each region: exactly 0 or 1 unless it passes within `blur` of the edge."""
    if not world.regions:
        return after[0].new_zeros(after[0].shape[0], 0, 1, 1)
    clearance = torch.stack([region.clearance(position(before), position(after)) for region in world.regions], 1)
    ramp = (0.5 - 0.5 * clearance / spread(blur, clearance)).clamp(0, 1)
    return ramp * ramp * ramp * (10 + ramp * (6 * ramp - 15))


def can_escape(
    world: World, state: State, banned: Bool[Tensor, "row region"], blur: Float[Tensor, " row"], steps: Tensor
) -> Bool[Tensor, "row ..."]:
    """Whether the UAV could circle either way, or fly straight on for `steps`, clear of the banned regions."""
    agent = world.agent
    assert isinstance(agent, Uav)
    x, y, heading = state
    blur, wind = spread(blur, x), (world.wind * world.wind).sum(1).sqrt()
    ways = []
    for turn in (agent.turns.amax(1), agent.turns.amin(1)):
        size = turn.abs().clamp(min=1e-4)
        radius = spread(agent.speed / (2 * (size / 2).sin()), x)
        inward = heading + spread(turn.sign() * (math.pi - size) / 2, x)
        centre = x + radius * inward.cos(), y + radius * inward.sin()
        # In wind the circle drifts; half a turn later the UAV can head away.
        needed = radius + blur + spread(wind * math.pi / size, x)
        ways.append([region.distance(centre) > needed for region in world.regions])
    reach = steps * spread(agent.speed, x)
    drift = steps * spread(world.wind, x[..., None, :]).movedim(1, 0)
    end = x + reach * heading.cos() + drift[0], y + reach * heading.sin() + drift[1]
    straight = spread((agent.turns == 0).any(1), x)
    ways.append([straight & (region.clearance((x, y), end) > blur) for region in world.regions])
    clear = torch.stack([torch.stack(way, 1) for way in ways], 1)
    return (clear | ~spread(banned[:, None], clear)).all(2).any(1)

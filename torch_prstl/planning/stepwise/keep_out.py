"""Forbidden regions: when the formula plainly forbids one, and the chance that a leg enters it."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import mentions
from torch_prstl.models.world import World
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State, per_row, planar, stacked

# Plans keep this share of a step clear of an edge, so that rounding cannot decide which side they are on.
ROUNDING = 0.002
# Gusts add up only until the next plans can correct for them.
GUSTY_STEPS = 4
GUST_DEVIATIONS = 2.5


def forbidden_schedule(formula: Formula, regions: tuple[str, ...], horizon: int) -> Bool[Tensor, "region time"]:
    """When meeting each region fails the mission outright."""
    forbidden = torch.zeros(len(regions), horizon + 1, dtype=torch.bool)
    for mention in mentions(formula):
        if mention.name in regions and mention.binding and not mention.helps:
            forbidden[regions.index(mention.name), mention.first : mention.last + 1] = True
    return forbidden


def margin(world: World, scales: Scales, depth: Tensor) -> Float[Tensor, " row"]:
    """How far the agent may be from its plan after `depth` steps."""
    error = ROUNDING * scales.speed + GUST_DEVIATIONS * world.gust * depth.clamp(max=GUSTY_STEPS).sqrt()
    return error if world.margin is None else error + world.margin


def meeting_chances(
    world: World, before: State, after: State, blur: Float[Tensor, " row"]
) -> Float[Tensor, "row region _beam _control"]:
    """The chance that each leg meets each region: exactly 0 or 1 unless it passes within `blur` of the edge."""
    if not world.regions:
        return after[0].new_zeros(after[0].shape[0], 0, 1, 1)
    clearance = stacked([region.clearance(planar(before), planar(after)) for region in world.regions], 1)
    ramp = (0.5 - 0.5 * clearance / per_row(blur, clearance)).clamp(0, 1)
    if world.heeded is not None:
        ramp = ramp * per_row(world.heeded[:, -len(world.regions) :], ramp)
    return (ramp * ramp * ramp * (10 + ramp * (6 * ramp - 15))).clamp(max=1)

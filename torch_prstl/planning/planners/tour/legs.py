"""The geometry of one step: where each control leads, which regions the leg meets, and how far each goal then is."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.agent import Uav
from torch_prstl.models.regions import Point
from torch_prstl.models.team import closest
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.company import Passing
from torch_prstl.planning.planners.tour.promises import BANDS, GRANTED
from torch_prstl.planning.traffic import Traffic
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State, per_row, planar, position, stacked, stored

# The share of a step by which a leg may be off through rounding alone, here or in whoever judges the flight.
ROUNDING = 0.004
# Gusts add up only until the next plans can correct for them.
GUSTY_STEPS = 4
OUTLINE_POINTS = 32


class Legs(NamedTuple):
    agent: State  # each coordinate broadcasts to [row, beam, control]
    ends: State  # the same, as [row, candidate]
    bands: Int[Tensor, "row candidate region"]  # of `BANDS`; up to 2 the region is met
    doubt: Float[Tensor, "row candidate"]  # the chance that the leg falls on the other side of the nearest edge
    # With a separation to keep: whether the leg breaks it, and the chance that an error in the leg would.
    crowding: tuple[Bool[Tensor, "row candidate"], Float[Tensor, "row candidate"]] | None = None


def fan_out(turns_first: bool, rows: tuple[World, Scales, State, Passing | None], depth: Int[Tensor, ""]) -> Legs:
    """Every beam, extended by every control.

    A UAV's turn shows only in the leg after it, so under an all-round camera siblings could not be told apart. With
    `turns_first` each step therefore takes the turn that ended the step before, and the first step takes none.
    """
    world, scales, agent, passing = rows
    controls = torch.arange(world.agent.controls, device=depth.device)[None, None]
    before = tuple(part[..., None] for part in agent)
    if turns_first:
        heading = torch.where(depth > 1, world.advance(before, controls)[2], before[2])
        after = (*world.advance((*before[:2], heading), controls)[:2], heading)
    else:
        after = world.advance(before, controls)
    after = tuple(map(stored, after))

    def flat(part: Tensor) -> Tensor:
        return part.expand(*agent[0].shape, world.agent.controls, *part.shape[3:]).flatten(1, 2)

    ends = tuple(stored(flat(part)) for part in after)
    crowding = None
    if passing is not None and passing.traffic is not None:
        # Both drones may be off their plans.
        spare = stored(flat(_spare_room(passing.traffic, before, after)))
        crowding = spare < 0, torch.special.ndtr(-spare.abs() / (math.sqrt(2) * leg_error(world, scales, depth)))
    if not world.regions:
        bands = ends[0].new_zeros(*ends[0].shape, 0, dtype=torch.long)
        return Legs(after, ends, bands, torch.zeros_like(ends[0]), crowding)
    margins = margins_of(world, before, after, leg_error(world, scales, depth))
    bands, doubt = flat(bands_of(margins)), flat(torch.special.ndtr(-margins.abs().amin(-1)))
    if passing is not None:
        theirs = passing.bands[:, None]
        bands = torch.where((theirs == GRANTED) & (bands < 3), bands, torch.minimum(bands, theirs))
    return Legs(after, ends, bands, doubt, crowding)


def leg_error(world: World, scales: Scales, depth: Tensor) -> Float[Tensor, "row _step"]:
    return ROUNDING * scales.speed[:, None] + world.gust[:, None] * depth.clamp(max=GUSTY_STEPS).sqrt()


def margins_of(world: World, before: State, after: State, error: Tensor) -> Float[Tensor, "row ... region"]:
    """From each region, in units of the error."""
    # A boundary belongs to its shape, so a fence may be touched.
    margins = stacked([one.margin(planar(before), planar(after)) + 1e-20 * one.outside for one in world.regions], -1)
    margins = margins / per_row(error, margins)
    if world.heeded is not None:
        heeded = per_row(world.heeded[:, -len(world.regions) :], margins).movedim(1, -1)
        margins = torch.where(heeded, margins, torch.inf)
    return stored(margins)


def bands_of(margins: Float[Tensor, "*batch"]) -> Int[Tensor, "*batch"]:
    return torch.stack([margins > edge for edge in BANDS]).sum(0)


def _spare_room(traffic: Traffic, before: State, after: State) -> Float[Tensor, "row beam _control"]:
    start, end = (
        tuple(own[:, None] - traffic.places[:, :, at, axis, None, None] for axis, own in enumerate(position(state)))
        for at, state in enumerate((before, after))
    )
    room = traffic.room[..., None]
    return torch.where(room > 0, closest(start, end) - room, torch.inf).amin(1)


def goal_distances(world: World, agent: State, goals: tuple[int, ...]) -> Float[Tensor, "row candidate goal"]:
    return stored(torch.stack([world.regions[goal].distance(position(agent)) for goal in goals], -1).clamp(min=0))


def steps_into(
    world: World, scales: Scales, agent: State, outlines: Point, least: Float[Tensor, "row candidate goal"]
) -> Float[Tensor, "row candidate goal"]:
    """Steps to the nearest point of each goal's outline, [row, goal, point]: a turn, then straight on, after Dubins."""
    x, y = (part[..., None] for part in position(agent))
    dx, dy = outlines[0][:, None] - x[..., None], outlines[1][:, None] - y[..., None]
    nearest = (dx * dx + dy * dy).argmin(-1, keepdim=True)
    dx, dy = (part.gather(-1, nearest)[..., 0] for part in (dx, dy))
    # The outline's points are far apart on a large region, so they give only the direction.
    shrink = least / (dx * dx + dy * dy).sqrt().clamp(min=1e-20)
    dx, dy = stored(dx * shrink), stored(dy * shrink)
    speed = per_row(scales.speed, dx)
    tailwind = (dx * per_row(world.wind[:, 0], dx) + dy * per_row(world.wind[:, 1], dx)) / least.clamp(min=1e-20)
    progress = torch.maximum(speed + tailwind, 0.1 * speed)
    if not isinstance(world.agent, Uav):
        return least / progress
    cos, sin, arc = agent[2].cos()[..., None], agent[2].sin()[..., None], speed / per_row(scales.turn, dx)
    # Slowing down tightens a turn, but makes it no quicker.
    radius = arc if world.agent.speeds is None else per_row(world.agent.speeds.amin(1) / scales.turn, dx)
    # The flown polygon touches its turning circle in the middle of each leg.
    along, across = dx * cos + dy * sin - speed / 2, (dy * cos - dx * sin).abs() - radius
    straight = (along * along + across * across - radius * radius).clamp(min=0).sqrt()
    turn = (torch.atan2(along, -across) - torch.atan2(straight, radius) + 0.1) % math.tau - 0.1
    return torch.where(least > speed, speed / 2 + arc * turn + straight, least) / progress


def outlines_of(world: World, regions: tuple[int, ...]) -> Point:
    """Points round each of these regions, [row, region, point]."""
    points = [world.regions[region].outline(OUTLINE_POINTS) for region in regions]
    none = world.gust.new_zeros(len(world.gust), 0, OUTLINE_POINTS)
    x, y = (torch.cat([none, *(point[axis][:, None] for point in points)], 1) for axis in (0, 1))
    return x, y


def region_gaps(world: World, goals: tuple[int, ...]) -> Float[Tensor, "row region region"]:
    """No more than the distance between each two goal regions, and 0 for the others."""
    gaps = world.gust.new_zeros(len(world.gust), len(world.regions), len(world.regions))
    for one in goals:
        x, y = world.regions[one].outline(8 * OUTLINE_POINTS)
        spacing = (x.diff().square() + y.diff().square()).sqrt().median(1).values
        for other in goals:
            gaps[:, one, other] = world.regions[other].distance((x, y)).amin(1) - spacing
    return torch.minimum(gaps, gaps.transpose(1, 2)).clamp(min=0)

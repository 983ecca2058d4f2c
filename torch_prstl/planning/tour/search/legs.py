"""The geometry of one step: where each control leads, which regions the leg meets, and how far each goal then is."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.models.regions import Point
from torch_prstl.models.team import closest
from torch_prstl.models.world import World
from torch_prstl.planning.tour.constraints.hard import ASSUMED, BANDS, OUTSIDE
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.team.mates import UNREACHABLE, MateLegs
from torch_prstl.planning.traffic import Traffic
from torch_prstl.runtime.tensors import State, per_row, picked, planar, position, stacked, stored

OUTLINE_POINTS = 32


class Legs(NamedTuple):
    agent: State  # where they end; each coordinate broadcasts to [row, beam, control]
    ends: State  # the same, as [row, candidate]
    bands: Int[Tensor, "row candidate region"]  # see `BANDS`
    nearest: Float[Tensor, "row candidate"]  # the metres to the nearest edge of a region, from either side
    spare: Float[Tensor, "row candidate"] | None  # the least distance to a team mate, less the separation


def fan_out(turns_first: bool, rows: tuple[Scene, State, MateLegs | None], depth: Int[Tensor, ""]) -> Legs:
    """Every beam, extended by every control.

    A UAV's turn shows only in the leg after it, so under an all-round camera siblings could not be told apart. With
    `turns_first` each step therefore takes the turn that ended the step before, and the first step takes none.
    """
    (scene, agent, mates), world = rows, rows[0].world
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
    spare = None if mates is None or mates.traffic is None else stored(flat(_spare_room(mates.traffic, before, after)))
    if not world.regions:
        bands = ends[0].new_zeros(*ends[0].shape, 0, dtype=torch.long)
        return Legs(after, ends, bands, torch.full_like(ends[0], torch.inf), spare)
    clearances = clearances_of(world, before, after)
    bands = flat(bands_of(clearances / per_row(tolerance(scene, depth), clearances)))
    if mates is not None:
        theirs = mates.bands[:, None]
        bands = torch.where((theirs == ASSUMED) & (bands < OUTSIDE), bands, torch.minimum(bands, theirs))
    return Legs(after, ends, bands, flat(clearances.abs().amin(-1)), spare)


def leg_error(scene: Scene, depth: Tensor) -> Float[Tensor, "row _step"]:
    """The standard deviation of a leg's position, in metres, at each depth."""
    config, pushes = scene.config.constraints, scene.disturbance[:, None]
    return config.rounding * scene.scales.speed[:, None] + pushes * depth.clamp(max=config.gusty_steps).sqrt()


def tolerance(scene: Scene, depth: Tensor) -> Float[Tensor, "row _step"]:
    """The metres within which a leg counts as neither meeting nor missing a region: its error, or else the margin."""
    error, margin = leg_error(scene, depth), scene.world.margin
    return error if margin is None else error.maximum(margin[:, None])


def clearances_of(world: World, before: State, after: State) -> Float[Tensor, "row ... region"]:
    """How far each leg would have to move to meet each region; or, as a negative, to miss it."""
    # A boundary belongs to its shape, so a fence may be touched.
    each = stacked([one.margin(planar(before), planar(after)) + 1e-20 * one.outside for one in world.regions], -1)
    if world.heeded is not None:
        each = torch.where(per_row(world.heeded[:, -len(world.regions) :], each).movedim(1, -1), each, torch.inf)
    return stored(each)


def bands_of(clearances: Float[Tensor, "*batch"]) -> Int[Tensor, "*batch"]:
    """The band of each clearance, which is in units of the `tolerance`."""
    return torch.stack([clearances > edge for edge in BANDS]).sum(0)


def _spare_room(traffic: Traffic, before: State, after: State) -> Float[Tensor, "row beam _control"]:
    start, end = (
        tuple(own[:, None] - traffic.places[:, :, at, axis, None, None] for axis, own in enumerate(position(state)))
        for at, state in enumerate((before, after))
    )
    room = traffic.room[..., None]
    return torch.where(room > 0, closest(start, end) - room, torch.inf).amin(1)


def goal_distances(world: World, agent: State, goals: tuple[int, ...]) -> Float[Tensor, "row candidate goal"]:
    """The straight distance from each pose to each goal, in metres."""
    return stored(torch.stack([world.regions[goal].distance(position(agent)) for goal in goals], -1).clamp(min=0))


def within_reach(world: World, travel: Float[Tensor, "row route site"], goals: tuple[int, ...]) -> Tensor:
    """The travel, with `UNREACHABLE` for the sites whose signals this drone cannot make true."""
    if world.heeded is None:
        return travel
    targets = travel.shape[-1] - len(goals)
    sites = picked(world.heeded, [*range(targets), *(targets + goal for goal in goals)], 1)
    return torch.where(sites[:, None], travel, UNREACHABLE)


def steps_into(
    scene: Scene, agent: State, least: Float[Tensor, "row candidate goal"]
) -> Float[Tensor, "row candidate goal"]:
    """The steps from each pose to each goal, `least` metres away: a Dubins path of one turn and a straight line."""
    world, scales, outlines = scene.world, scene.scales, scene.outlines
    x, y = (part[..., None] for part in position(agent))
    dx = outlines[0][:, None] - x[..., None]
    dy = outlines[1][:, None] - y[..., None]
    nearest = (dx * dx + dy * dy).argmin(-1, keepdim=True)
    dx, dy = (part.gather(-1, nearest)[..., 0] for part in (dx, dy))
    # The outline's points are far apart on a large region, so they give only the direction.
    shrink = least / (dx * dx + dy * dy).sqrt().clamp(min=1e-20)
    dx, dy = stored(dx * shrink), stored(dy * shrink)
    speed = per_row(scales.speed, dx)
    tailwind = (dx * per_row(world.wind[:, 0], dx) + dy * per_row(world.wind[:, 1], dx)) / least.clamp(min=1e-20)
    progress = torch.maximum(speed + tailwind, 0.1 * speed)
    if (uav := world.agent.dubins()) is None:
        return least / progress
    cos = agent[2].cos()[..., None]
    sin = agent[2].sin()[..., None]
    arc = speed / per_row(scales.turn, dx)
    # Slowing down tightens a turn, but makes it no quicker.
    radius = arc if uav.speeds is None else per_row(uav.speeds.amin(1) / scales.turn, dx)
    # The flown polygon touches its turning circle in the middle of each leg.
    along = dx * cos + dy * sin - speed / 2
    across = (dy * cos - dx * sin).abs() - radius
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
    """A lower bound on the distance between each two goal regions, and 0 for the others."""
    gaps = world.gust.new_zeros(len(world.gust), len(world.regions), len(world.regions))
    for one in goals:
        x, y = world.regions[one].outline(8 * OUTLINE_POINTS)
        spacing = (x.diff().square() + y.diff().square()).sqrt().median(1).values
        for other in goals:
            gaps[:, one, other] = world.regions[other].distance((x, y)).amin(1) - spacing
    return torch.minimum(gaps, gaps.transpose(1, 2)).clamp(min=0)

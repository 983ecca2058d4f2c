"""Estimates of how long the agent needs to bring a point into view. They are heuristics, and decide no verdict."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.models.regions import Point
from torch_prstl.models.team import Pose, Team
from torch_prstl.models.world import World
from torch_prstl.runtime.tensors import State, per_row, position, stored

# A point counts as in view at this share of the sight.
GOOD_VIEW = 0.7
# Turning toward a near point also carries the agent past it.
TURN_COST = 1.5
# A user's agent is measured over this many steps, since it may start from rest.
FIRST_STEPS = 4

PerRow = Float[Tensor, " row"]


class Scales(NamedTuple):
    """The sizes of a mission, from which planners derive everything that they would otherwise be told."""

    speed: PerRow
    turn: PerRow  # the sharpest, in radians
    sight: Float[Tensor, "row ..."]
    half_angle: Float[Tensor, "row ..."]
    footprint: PerRow
    area: Float[Tensor, "row 2 2"]  # x and y, each low and high

    def sweep(self) -> PerRow:
        """The fresh ground that one step can clear. A slow agent mostly looks again at what it has just seen."""
        return torch.minimum(self.footprint, self.speed * 2 * self.sight * self.half_angle.clamp(max=1))


def measure_scales(world: World, start: State, area: Float[Tensor, "row 2 2"]) -> Scales:
    """The scales of one drone. An agent with no closed form is measured by trying its controls from `start`."""
    if (uav := world.agent.dubins()) is not None:
        speed, turn = uav.speed, uav.turns.abs().amax(1)
    else:
        speed = _stride(world, start, FIRST_STEPS)
        turn = torch.full_like(start[0], math.pi)
    speed = torch.maximum(speed, 1e-6 * (area[:, 0, 1] - area[:, 0, 0]))
    sight, half_angle, footprint = world.camera.view(speed)
    return Scales(speed, turn.clamp(min=1e-3), sight.clamp(min=1e-6), half_angle, footprint.clamp(min=1e-12), area)


def team_scales(team: Team, start: Pose, area: Float[Tensor, "row 2 2"]) -> tuple[Scales, ...]:
    """The scales of each drone."""
    return tuple(measure_scales(world, own, area) for world, own in zip(team.worlds, team.states(start), strict=True))


def sights(world: World, scales: Scales) -> Scales:
    """With a sight and a half angle for each target, [row, target]: a proxy is seen all round, within its distance."""
    if world.nearness is None:
        return scales
    reach = world.nearness.squares.clamp(min=0).sqrt()
    sight, half_angle = (
        torch.cat([camera[:, None].expand(-1, world.nearness.targets), proxy], 1)
        for camera, proxy in ((scales.sight, reach), (scales.half_angle, torch.full_like(reach, math.pi)))
    )
    return scales._replace(sight=sight, half_angle=half_angle)


def measure_strides(
    world: World, scales: Scales, start: State, horizon: int
) -> tuple[Float[Tensor, "row state"], PerRow]:
    """The size of a step in each coordinate, and the greatest speed over the ground."""
    stride = scales.speed
    if (uav := world.agent.dubins()) is not None:
        others, fastest = [_finest(uav.turns.abs(), math.pi)], scales.speed
        stride = stride if uav.speeds is None else _finest(uav.speeds, math.inf)
    else:
        changes = _changes(world, start, FIRST_STEPS)[2:]
        others = [
            torch.where(change > 0, change, _least_rate(world, start, axis, horizon))
            for axis, change in enumerate(changes, 2)
        ]
        fastest = torch.maximum(scales.speed, _stride(world, start, min(horizon, 64)))
    return torch.stack([stride] * min(2, len(start)) + others, 1), fastest + world.wind.norm(dim=1)


def _least_rate(world: World, start: State, axis: int, horizon: int) -> PerRow:
    """For a coordinate that changes only somewhere else: the step that would take it to a tested level just in time."""
    rate = torch.ones_like(start[0])
    for region in world.regions:
        if (level := region.level_on(axis)) is not None:
            needed = (level - start[axis]).abs() / max(horizon, 1)
            rate = torch.where(needed > 0, torch.minimum(rate, needed), rate)
    return rate


def _finest(sizes: Float[Tensor, "row control"], most: float) -> PerRow:
    return torch.where(sizes > 0, sizes, most).amin(1).clamp(min=sizes.amax(1) / 4)


def _repeats(world: World, start: State, steps: int) -> State:
    """Each coordinate's change, [row, step × control], while each control is repeated."""
    controls = torch.arange(world.agent.controls, device=start[0].device)[None]
    states = [tuple(part[:, None].expand(-1, world.agent.controls) for part in start)]
    for _ in range(max(steps, 1)):
        states.append(world.agent.step(states[-1], controls))
    return tuple(torch.stack(part, 1).diff(dim=1).flatten(1) for part in zip(*states, strict=True))


def _changes(world: World, start: State, steps: int) -> State:
    # The median of those that change at all passes over the jump of an angle that wraps.
    sizes = (part.abs() for part in _repeats(world, start, steps))
    return tuple(torch.where(size > 0, size, torch.nan).nanmedian(1).values for size in sizes)


def _stride(world: World, start: State, steps: int) -> PerRow:
    """The longest step within so many repeats of each control."""
    x, y = position(_repeats(world, start, steps))
    return (x.square() + y.square()).sqrt().amax(1)


def steps_outside(scales: Scales, agent: State) -> Float[Tensor, "row candidate"]:
    """How far beyond the area's edges the agent is."""
    edges = scales.area.flatten(1).split(1, 1)
    beyond = [(part - part.clamp(*edges[2 * axis : 2 * axis + 2])).abs() for axis, part in enumerate(position(agent))]
    return (beyond[0] + beyond[1]) / scales.speed[:, None]


def steps_to(world: World, scales: Scales, agent: State, point: Point, by_camera: bool) -> Tensor:
    """Steps until the point is in view or, if not `by_camera`, underneath. Obstacles are not counted."""
    x, y = position(agent)
    dx, dy = point[0] - x, point[1] - y
    distance = (dx * dx + dy * dy).sqrt() + 1e-9
    inverse = 1 / distance
    tailwind = (dx * per_row(world.wind[:, 0], dx) + dy * per_row(world.wind[:, 1], dx)) * inverse
    speed = per_row(scales.speed, dx)
    gap = distance - per_row(scales.sight * GOOD_VIEW, dx) if by_camera else distance
    flight = gap / torch.maximum(speed + tailwind, 0.1 * speed)
    if world.agent.dubins() is None:
        return flight.clamp(min=0)
    away = (1 - (dx * stored(agent[2].cos()) + dy * stored(agent[2].sin())) * inverse).clamp(min=0)
    chord = (2 * away).sqrt()
    bearing = chord * (1 + away * (1 / 24 + away * 0.12))  # arccos, within 12%
    per_turn = per_row(stored(1 / scales.turn), dx)
    # A far point costs the arc less the ground made good on it; a near one costs the turn itself.
    far = flight + bearing * away * 0.5 * per_turn
    near = TURN_COST * (bearing - per_row(scales.half_angle, dx) if by_camera else bearing) * per_turn
    return torch.maximum(far, near).clamp(min=0)

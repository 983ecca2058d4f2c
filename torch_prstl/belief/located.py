"""Bayes' rule for a sighting that comes with a position.

A true report is the target's position plus a normal error of σ along each axis; a false one lies anywhere in the view.
A σ smaller than the gaps between particles would leave all the weight on one of them, and that one in the wrong place.
So each particle then stands for a normal blob of variance h², just wide enough for a few dozen to share the report.
The report weighs it by a normal of variance σ² + h², and draws it in by Kalman's gain, h² / (σ² + h²).
"""

import math

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.models.camera import Camera
from torch_prstl.models.drift import walk_of
from torch_prstl.models.world import World
from torch_prstl.runtime.tensors import State

# σ² + h² is at least this many times the belief's variance, divided by its effective number of particles.
SHARERS = 40.0
# An error of 0 is taken as this share of the camera's range.
FINEST = 1e-3

Where = Float[Tensor, "row target 2"]
PerParticle = Float[Tensor, "row target particle"]


def is_located(where: Where) -> Bool[Tensor, "row target 1"]:
    return ~where[..., :1].isnan()


def error_of(world: World) -> Float[Tensor, "row 1 1"]:
    assert isinstance(world.camera, Camera) and world.locates is not None
    return torch.maximum(world.locates, FINEST * world.camera.range)[:, None, None]


def report_density(world: World, points: State, where: Where, detection: PerParticle) -> PerParticle:
    return detection * _normal(points, where, error_of(world).square()) + (1 - detection) * _clutter(world)


def drawn_in(
    world: World,
    points: State,
    gaps: Float[Tensor, "row target"],
    agent: State,
    where: Where,
    noise: Float[Tensor, "#row target particle 3"],
) -> tuple[State, PerParticle]:
    """The particles after the report, and its density under each. `gaps` is the square of their spacing."""
    variance = error_of(world).square()
    agent = tuple(part[:, None, None] for part in agent)
    blurred = torch.maximum(variance, SHARERS * gaps[..., None])
    walk, movable = walk_of(world.motion, gaps, holds_members=False)
    gain = 1 - variance / blurred
    gain = gain if movable is None else gain * movable
    shift = (gain * variance).sqrt()[..., None] * torch.special.ndtri(noise[..., :2])
    x, y = (
        points[axis] + gain * (where[..., axis, None].nan_to_num() - points[axis]) + shift[..., axis] for axis in (0, 1)
    )
    moved = (*walk.confine(x, y), *points[2:])
    true = world.detection(agent, moved) * _normal(points, where, blurred)
    density = true + (1 - world.detection(agent, points)) * _clutter(world)
    moves = is_located(where) & (gain > 0) & (noise[..., 2] * density < true)
    return tuple(torch.where(moves, new, old) for new, old in zip(moved, points, strict=True)), density


def _normal(points: State, where: Where, variance: Tensor) -> PerParticle:
    square = (points[0] - where[..., :1]).square() + (points[1] - where[..., 1:]).square()
    return (square / (-2 * variance)).exp() / (math.tau * variance)


def _clutter(world: World) -> Float[Tensor, "row 1 1"]:
    assert isinstance(world.camera, Camera)
    return (world.false_alarm / (world.camera.half_angle * world.camera.range.square()))[:, None, None]

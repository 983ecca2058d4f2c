"""A situation as a vector of fixed length, for a learned policy. docs/planners.md lists its parts.

Beliefs and regions are given as the agent sees them, from its own place and heading, so that what a policy learns in
one place serves in every other.
"""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.mission.schema import Mission
from torch_prstl.mission.vehicle import heading_axis
from torch_prstl.models.team import Pose, Team
from torch_prstl.models.world import World
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import join, position

SECTORS = 12
# The outer edges of all rings but the last, in ranges of the camera.
RINGS = (0.5, 1.0, 1.5, 2.25, 3.25)
OUTLINE_POINTS = 32


def observation(
    mission: Mission,
    team: Team,
    scales: Sequence[Scales],
    pose: Pose,
    flying: Bool[Tensor, "row drone"],
    belief: Belief,
    past: Float[Tensor, "row signal time"],
    times: Int[Tensor, " row"],
) -> Float[Tensor, "row feature"]:
    """Every feature lies between −1 and 1. A team's are those of each drone, and then which of them fly."""
    each = zip(mission.members, team.worlds, scales, map(join, team.states(pose)), strict=True)
    features = [_of_drone(*own, belief, past, times) for own in each]
    return torch.cat([*features, flying.float()], 1) if mission.drones else features[0]


def _of_drone(
    mission: Mission,
    world: World,
    scales: Scales,
    pose: Float[Tensor, "row state"],
    belief: Belief,
    past: Float[Tensor, "row signal time"],
    times: Int[Tensor, " row"],
) -> Float[Tensor, "row feature"]:
    (x, y), axis = position(pose.unbind(1)), heading_axis(mission.agent)
    heading = torch.zeros_like(x) if axis is None else pose[:, axis]
    middle, half = scales.area.mean(-1), scales.area.diff()[..., 0] / 2
    others = pose[:, [at for at in range(2, pose.shape[1]) if at != axis]]
    own = [times[:, None] / max(mission.horizon, 1), (torch.stack([x, y], 1) - middle) / (2 * half), _arrow(heading)]
    features = [*own, others / (1 + others.abs()), _ages(past, times)]
    for region in world.regions[: len(mission.regions)]:
        dx, dy = (part - at[:, None] for part, at in zip(region.outline(OUTLINE_POINTS), (x, y), strict=True))
        bearing = dy.atan2(dx).gather(1, dx.hypot(dy).argmin(1, keepdim=True))[:, 0]
        features += [(region.distance((x, y)) / half.amax(1)).tanh()[:, None], _arrow(bearing - heading)]
    features.append(_histograms(belief, x, y, heading, torch.maximum(scales.sight, scales.speed)))
    return torch.cat(features, 1).clamp(-1, 1)


def _arrow(angle: Float[Tensor, " row"]) -> Float[Tensor, "row 2"]:
    return torch.stack([angle.cos(), angle.sin()], 1)


def _ages(past: Float[Tensor, "row signal time"], times: Int[Tensor, " row"]) -> Float[Tensor, "row feature"]:
    """For each signal: its value now, the most that it has been, and the share of the horizon since it was true."""
    steps = torch.arange(past.shape[-1], device=past.device)
    now = (past * (steps == times[:, None, None])).sum(-1)
    latest = torch.where(past > 0.5, steps, -1).amax(-1)
    return torch.stack([now, past.amax(-1), (times[:, None] - latest) / len(steps)], -1).flatten(1)


def _histograms(belief: Belief, x: Tensor, y: Tensor, heading: Tensor, unit: Tensor) -> Float[Tensor, "row feature"]:
    """The root of each target's mass in each ring and sector. The first sector lies straight ahead."""
    dx = belief.points[0] - x[:, None, None]
    dy = belief.points[1] - y[:, None, None]
    ring = torch.bucketize((dx * dx + dy * dy).sqrt() / unit[:, None, None], dx.new_tensor(RINGS))
    sector = ((dy.atan2(dx) - heading[:, None, None]) * (SECTORS / math.tau)).round().long() % SECTORS
    bins = belief.weights.new_zeros(*belief.weights.shape[:2], (len(RINGS) + 1) * SECTORS)
    return bins.scatter_add_(-1, ring * SECTORS + sector, belief.weights).sqrt().flatten(1)

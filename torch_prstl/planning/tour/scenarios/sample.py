"""Draws scenarios from the belief. All rows use the same random numbers, so no row depends on its batch."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import DRAWS_AT_ONCE, Belief
from torch_prstl.belief.history import hidden_traces, joint_sample
from torch_prstl.logic.bits import packed
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.models.team import Team
from torch_prstl.runtime.tensors import State, take_rows

# The noise of a random agent and the gusts take only so many values at each step, which saves tracing more paths.
SLIPS = 32


class Shape(NamedTuple):
    scenarios: int  # a multiple of 64, and if they are paired of 128
    steps: int  # for which they follow the targets
    paired: bool  # each scenario of the first half has a *twin* in the second, with the same luck but other targets


class Scenarios(NamedTuple):
    """Step 0 is the next one. A first dimension of 1 serves for all rows."""

    targets: State  # each coordinate [row, target, 1, step, scenario]
    luck: Float[Tensor, "1 drone target 1 step scenario"]  # a target is reported if the chance of that is higher
    noise: Float[Tensor, "1 drone step slip draw"]  # for agents that move at random; scenarios use these in turn
    gusts: Float[Tensor, "1 step slip"]  # a standard normal error of the route toward an edge, which lasts a few steps
    past: Int[Tensor, "row signal time word"]  # up to the present step
    paired: bool

    def of_rows(self, rows: Int[Tensor, " some"]) -> "Scenarios":
        return self._replace(targets=take_rows(self.targets, rows), past=self.past[rows])


def scenarios_of(
    team: Team, belief: Belief, past: Float[Tensor, "row signal time"], shape: Shape, seed: int
) -> Scenarios:
    """For a `team` and a `belief` without proxies. `past` ends with the present step."""
    world, (count, steps, paired), targets = team.world, shape, belief.weights.shape[1]
    keys = past.new_full((1, 2), seed, dtype=torch.long)

    def by_step(stream: Stream, *shape: int) -> Tensor:
        """[step, *shape], a few steps at a time, since the hash takes many times their memory."""
        most = max(1, DRAWS_AT_ONCE // max(math.prod(shape), 1))
        return torch.cat(
            [
                uniform(keys, first << 24 | first, stream, (min(most, steps - first), *shape))[0]
                for first in range(0, steps, most)
            ]
        )

    def evenly(stream: Stream, *shape: int) -> Tensor:
        """A Latin hypercube over the last dimension but one."""
        return (uniform(keys, 0, stream, shape).argsort(-2) + 0.5) / shape[-2]

    drawn = joint_sample(belief, count, seed) if targets else belief
    points = [drawn.points]
    for noise in by_step(Stream.HIDDEN_MOTION, 1, targets, count, world.motion.draws) if targets else ():
        points.append(world.motion.step(points[-1], noise))
    known = -(past > 0.5).long()[..., None].repeat(1, 1, 1, count // 64)
    if (nearness := world.nearness) is not None:
        near = hidden_traces(nearness.owners, drawn)[..., : past.shape[2]]
        known[:, nearness.targets : nearness.targets + near.shape[2]] = packed(near.permute(0, 2, 3, 1))
    drones = len(team.worlds)
    draws = max(one.agent.draws for one in team.worlds)
    return Scenarios(
        tuple(torch.stack(part[1:], 2)[:, :, None] for part in zip(*points, strict=True)) if targets else (),
        by_step(Stream.CAMERA, 1, drones, targets, 1, count >> paired).movedim(0, -2).tile(1 + paired),
        evenly(Stream.AGENT, drones, steps, SLIPS, draws),
        torch.special.ndtri(evenly(Stream.GUST, -(-steps // 4), SLIPS, 1)[..., 0]).repeat_interleave(4, 1)[:, :steps],
        known,
        paired,
    )

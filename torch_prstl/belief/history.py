"""What the pilot believes of hidden predicates. Each particle remembers at which steps they held of it, so the belief
is one over whole pasts, and a later sighting revises the chance that the agent came too near.
"""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, systematic
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.models.team import Pose, Team
from torch_prstl.runtime.tensors import picked, take_rows


def note_nearness(
    team: Team,
    belief: Belief,
    pose: Pose,
    flying: Bool[Tensor, "row drone"],
    rows: Int[Tensor, " some"],
    times: Int[Tensor, " some"],
) -> Float[Tensor, "some hidden"]:
    """Write the present step into the history of these rows. Returns the chance of each predicate."""
    team, points, pose, flying = take_rows((team, belief.points[:2], pose, flying), rows)
    nearness = team.world.nearness
    near = team.near(team.states(pose[:, :, None]), points, flying)
    assert belief.history is not None and nearness is not None
    marks = torch.zeros_like(points[0], dtype=torch.uint8)
    for bit, owner in enumerate(nearness.owners):
        marks[:, owner] |= near[:, bit].byte() << bit
    belief.history[rows, :, :, times] = marks
    weights = picked(belief.weights[rows], nearness.owners, 1)
    return (near * weights).sum(-1) / weights.sum(-1)


def pairing(targets: int, count: int, device: torch.device, seed: int = 0) -> Int[Tensor, "target count"]:
    """An order for each target's particles, in which those at one place of it are independent."""
    keys = torch.zeros(1, 2, dtype=torch.long, device=device)
    return uniform(keys, seed, Stream.PAIRING, (targets, count))[0].argsort()


def joint_sample(belief: Belief, count: int, seed: int = 0) -> Belief:
    """Particles of equal weight, such that those with one index are a draw of all the targets together."""
    drawn = systematic(belief.weights, (0.5 + 0.618 * seed) % 1, count)
    return belief.chosen(drawn.gather(-1, pairing(drawn.shape[1], count, drawn.device, seed).expand_as(drawn)))


def hidden_traces(owners: tuple[int, ...], belief: Belief) -> Bool[Tensor, "row particle hidden time"]:
    assert belief.history is not None
    return torch.stack([belief.history[:, owner] >> bit & 1 for bit, owner in enumerate(owners)], 2) > 0

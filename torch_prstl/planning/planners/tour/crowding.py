"""Which candidates live on: the best, but never all from one place or one stage of the mission.

Ranked by score alone, ten beams crowd into one corridor and meet the same wall. So a candidate first waits behind all
that are in better standing with their promise. One that a better candidate all but duplicates, in pose and remainder,
goes last. Then each neighbourhood of poses gets only a quota before the others have had theirs, and each shape of
remainder has its turn beside the best overall. A search that `explores` fills those turns at random, in case the
ranking misleads it.
"""

import math

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.runtime.tensors import State, picked, stored

# In steps of each coordinate: the side of a cell whose poses count as one, and of a neighbourhood.
CELL = 0.5
NEIGHBOURHOOD = 3.0
# Up to this many candidates it is quicker to compare every pair than to sort.
PAIRWISE = 48
SCRAMBLE = 0x2545F4914F6CDD1D

PerCandidate = Int[Tensor, "row candidate"]


def priorities(
    rank: Float[Tensor, "row candidate"],
    standing: Float[Tensor, "row candidate"],
    agent: State,
    grain: Float[Tensor, "row state"],
    remainder: PerCandidate,
    shape: PerCandidate,
    width: int,
    explores: bool,
) -> tuple[Float[Tensor, "row candidate"], Bool[Tensor, "row candidate"]]:
    """Each candidate's priority, which is 0 for the best of the lowest `standing`; and which are duplicates."""
    count, place = rank.shape[1], _places(64 * standing - rank)
    duplicate = _ahead(_cell(remainder, agent, grain * CELL), place) > 0
    neighbours = _ahead(torch.where(duplicate, place, _cell(shape, agent, grain * NEIGHBOURHOOD)), place)
    group = (2 * standing + duplicate) * count
    place = _places((group + neighbours // max(2, math.isqrt(width // 2))) * count + place)
    turn = _ahead(shape, _places(group * 2**20 + (place * SCRAMBLE >> 20) % 2**20) if explores else place)
    shapes = ((turn == 0) & (standing == standing.amin(1, keepdim=True))).sum(1, keepdim=True)
    return group + torch.minimum(place, turn * shapes) + place / count, duplicate


def stages(
    shape: PerCandidate, agent: State, grain: Float[Tensor, "row state"], gauges: tuple[int, ...]
) -> PerCandidate:
    """A fuller battery pays only much later, so each level of a coordinate that the formula tests is its own stage."""
    if not gauges:
        return shape
    return _cell(shape, tuple(agent[axis] for axis in gauges), picked(grain, gauges, 1) * NEIGHBOURHOOD)


def _cell(key: PerCandidate, agent: State, sides: Float[Tensor, "row state"]) -> PerCandidate:
    key = key + 1
    for part, side in zip(agent, sides[..., None].unbind(1), strict=True):
        key = torch.add((part / side).round().long(), key, alpha=SCRAMBLE)
    return stored(key)


def _places(cost: Tensor) -> PerCandidate:
    """How many candidates cost less, or as much and come earlier."""
    if cost.shape[1] > PAIRWISE or not torch.compiler.is_compiling():
        return _inverse(cost.argsort(dim=1, stable=True))
    cost, numbers = stored(cost), torch.arange(cost.shape[1], device=cost.device)
    mine, theirs = cost[:, :, None], cost[:, None]
    return stored(((theirs < mine) | ((theirs == mine) & (numbers < numbers[:, None]))).sum(-1))


def _ahead(key: PerCandidate, place: PerCandidate) -> PerCandidate:
    """How many candidates with the same key have an earlier place."""
    if key.shape[1] <= PAIRWISE:
        return stored(((place[:, None] < place[:, :, None]) & (key[:, :, None] == key[:, None])).sum(-1))
    numbers, by_place = torch.arange(key.shape[1], device=key.device), _inverse(place)
    keys, by_key = key.gather(1, by_place).sort(dim=1, stable=True)
    begins = torch.where(keys != keys.roll(1, 1), numbers, 0).cummax(1).values
    return torch.empty_like(key).scatter_(1, by_place.gather(1, by_key), numbers - begins)


def _inverse(order: PerCandidate) -> PerCandidate:
    numbers = torch.arange(order.shape[1], device=order.device)
    return torch.empty_like(order).scatter_(1, order, numbers.expand_as(order))

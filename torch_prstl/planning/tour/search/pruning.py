"""Diversity pruning: the best candidates survive, but never all from one place or one stage of the mission.

Ranked by score alone, ten beams crowd into one corridor and meet the same wall. So, within each level of
violation, a candidate that a better one all but duplicates goes last, as in hybrid A*. Where regions or team mates can
block the way, each neighbourhood of poses gets only a quota before the others have had theirs. Each stage of the
mission has its turn beside the best overall. A search that `explores` fills those turns at random, in case the ranking
misleads it.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.interfaces import Rules, Scene
from torch_prstl.runtime.tensors import State, picked, stored

# Up to this many candidates it is quicker to compare every pair than to sort.
PAIRWISE = 48
SCRAMBLE = 0x2545F4914F6CDD1D

PerCandidate = Int[Tensor, "row candidate"]


class Candidates(NamedTuple):
    violation_level: Float[Tensor, "row candidate"]  # lower is better, and decides first
    objective: Float[Tensor, "row candidate"]  # higher is better
    agent: State
    constraint: PerCandidate
    shape: PerCandidate  # see `ConstraintStatus`
    is_incumbent: Bool[Tensor, "row candidate"]


def survivors_of(
    rules: Rules, scene: Scene, candidates: Candidates
) -> tuple[Int[Tensor, "row beam"], Bool[Tensor, "row candidate"]]:
    """The candidates to keep, best first; and which of all are duplicates."""
    config, (violation_level, objective, agent, constraint, stage, is_incumbent) = scene.config.search, candidates
    if rules.tested_axes:  # a fuller battery pays only much later, so each of its levels is a stage of its own
        sides = picked(scene.stride, rules.tested_axes, 1) * config.neighbourhood
        stage = _cell(stage, tuple(agent[axis] for axis in rules.tested_axes), sides)
    count, rank = objective.shape[1], _ranks(64 * violation_level - objective)
    duplicate = _ahead(_cell(constraint, agent, scene.stride * config.cell), rank) > 0
    group = (2 * violation_level + duplicate) * count
    quotas = torch.zeros_like(rank)
    if scene.world.regions or scene.world.heeded is not None:
        cell = _cell(stage, agent, scene.stride * config.neighbourhood)
        quotas = _ahead(torch.where(duplicate, rank, cell), rank) // max(2, math.isqrt(rules.width // 2))
    rank = _ranks((group + quotas) * count + rank)
    turn = _ahead(stage, _ranks(group * 2**20 + (rank * SCRAMBLE >> 20) % 2**20) if rules.explores else rank)
    stages = ((turn == 0) & (violation_level == violation_level.amin(1, keepdim=True))).sum(1, keepdim=True)
    priority = group + torch.minimum(rank, turn * stages) + rank / count
    # The incumbent comes second at worst, so that a route is only ever replaced by a better one.
    priority = torch.where(priority == priority.amin(1, keepdim=True), -2.0, torch.where(is_incumbent, -1.0, priority))
    return stored(priority.argsort(dim=1, stable=True)[:, : rules.width]), duplicate


def _cell(key: PerCandidate, agent: State, sides: Float[Tensor, "row state"]) -> PerCandidate:
    key = key + 1
    for part, side in zip(agent, sides[..., None].unbind(1), strict=True):
        key = torch.add((part / side).round().long(), key, alpha=SCRAMBLE)
    return stored(key)


def _ranks(cost: Tensor) -> PerCandidate:
    """How many candidates cost less, or as much and come earlier."""
    if cost.shape[1] > PAIRWISE or not torch.compiler.is_compiling():
        return _inverse(cost.argsort(dim=1, stable=True))
    cost, numbers = stored(cost), torch.arange(cost.shape[1], device=cost.device)
    mine, theirs = cost[:, :, None], cost[:, None]
    return stored(((theirs < mine) | ((theirs == mine) & (numbers < numbers[:, None]))).sum(-1))


def _ahead(key: PerCandidate, rank: PerCandidate) -> PerCandidate:
    """How many candidates with the same key have an earlier rank."""
    if key.shape[1] <= PAIRWISE:
        return stored(((rank[:, None] < rank[:, :, None]) & (key[:, :, None] == key[:, None])).sum(-1))
    numbers = torch.arange(key.shape[1], device=key.device)
    by_rank = _inverse(rank)
    keys, by_key = key.gather(1, by_rank).sort(dim=1, stable=True)
    begins = torch.where(keys != keys.roll(1, 1), numbers, 0).cummax(1).values
    return torch.empty_like(key).scatter_(1, by_rank.gather(1, by_key), numbers - begins)


def _inverse(order: PerCandidate) -> PerCandidate:
    numbers = torch.arange(order.shape[1], device=order.device)
    return torch.empty_like(order).scatter_(1, order, numbers.expand_as(order))

"""The paper's planner: candidates are ranked by Prob′ of the run so far."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.formula import Formula
from torch_prstl.models.agent import Uav
from torch_prstl.planning.search.beam_search import BeamSearch
from torch_prstl.planning.search.step import Appraisal, Clock, Legs, Scene, Survivors, expected_sightings, rank_of
from torch_prstl.planning.search.traces import branch, prune, relaxed_scores, since
from torch_prstl.planning.task import Plan, Situation, Task, as_misses
from torch_prstl.runtime.tensors import State, per_row, position, stored

# A density has tails where particles have none. This much stands in for them, fading with distance.
FLOOR = 1e-3
# Where in the view the camera is taken to look, as a share of its range.
GAZE = 0.6


class Context(NamedTuple):
    weights: Float[Tensor, "row target particle"]
    sought: Float[Tensor, "row signal"]  # the share of FLOOR that a signal gets; 0 if it cannot help the mission
    fresh: Float[Tensor, "row signal"]  # 1 if it is sought and has not been true yet


class PaperScore(NamedTuple):
    task: Task

    def appraise(self, scene: Scene, memory: Tensor, legs: Legs, clock: Clock) -> Appraisal:
        context = scene.context
        sighting = expected_sightings(scene.world, legs.agent, legs.points, context.weights[:, :, None])
        chance = torch.cat([sighting, legs.meeting], 1)
        remoteness = _remoteness(scene, legs, context.weights)
        # (1 + x/8)^−8 is like exp(−x) nearby, but still tells far candidates apart.
        fade = (1 / (1 + remoteness.clamp(max=1e4) / 8)).square().square().square()
        latest = stored((-torch.maximum(chance, FLOOR * fade * per_row(context.sought, fade))).log1p())
        misses = stored(branch(memory, latest, since(clock.time, memory)[None])).flatten(2, 3)
        conjuncts = relaxed_scores(self.task, misses, clock.time)
        # Until a window opens every candidate scores 0. Then those near what is still sought come first.
        distance = (remoteness.sqrt() * per_row(context.fresh, fade)).sum(1)
        tie_break = torch.where((conjuncts == -torch.inf).any(1), distance * 1e-3, 0.0)
        return Appraisal(rank_of(conjuncts) - tie_break, conjuncts, misses, latest)

    def remember(
        self, scene: Scene, memory: Tensor, legs: Legs, pending: Tensor, kept: Survivors, clock: Clock
    ) -> Tensor:
        return prune(memory, pending, kept, since(clock.time, memory)[None])


def _remoteness(scene: Scene, legs: Legs, weights: Tensor) -> Float[Tensor, "row signal candidate"]:
    """The squared distance from each belief's mean and each region, in units of the camera's reach or of a step."""
    scales = scene.scales
    unit = torch.maximum(scales.sight, scales.speed)
    x, y = _ahead(scene, legs.ends, GAZE * scales.sight)
    mean_x, mean_y = ((weights * part).sum(-1)[..., None] for part in legs.points[:2])
    squares = [(x[:, None] - mean_x).square() + (y[:, None] - mean_y).square()]
    next_point = _ahead(scene, legs.ends, scales.speed)
    squares += [region.distance(next_point).clamp(min=0).square()[:, None] for region in scene.world.regions]
    square = torch.cat(squares, 1)
    return square / per_row(unit * unit, square)


def _ahead(scene: Scene, agent: State, distance: Tensor) -> tuple[Tensor, Tensor]:
    x, y = position(agent)
    if not isinstance(scene.world.agent, Uav):
        return x, y
    return stored(x + per_row(distance, x) * agent[2].cos()), stored(y + per_row(distance, x) * agent[2].sin())


class PaperPlanner:
    def __init__(self, search: BeamSearch, banned: Bool[Tensor, "region time"]) -> None:
        self.search, self.banned = search, banned
        self.sought = torch.tensor(search.task.helps, device=banned.device).float()

    def first_notes(self) -> list[int]:
        return []

    def plan(self, situation: Situation, time: int) -> Plan:
        count = len(situation.past)
        heeded = situation.world.heeded
        sought = self.sought.expand(count, -1) if heeded is None else self.sought * heeded
        # Over a wide belief a real look is worth little, and the floor must stay well below that.
        look = situation.scales.footprint[:, None] / (math.tau * situation.belief.spread().square())
        share = pad((0.1 * look / FLOOR).clamp(max=1), (0, len(situation.world.regions)), value=1)
        context = Context(situation.belief.weights, sought * share, sought * (1 - situation.past.amax(-1)))
        misses = (as_misses(situation.past) + situation.turn.claims)[:, :, None].expand(-1, -1, self.search.width, -1)
        outcome = self.search.run(situation, time, self.banned.expand(count, -1, -1), context, misses)

        def score(formulas: Sequence[Formula]) -> Float[Tensor, "row formula"]:
            last = time + (outcome.routes[:, 0] >= 0).sum(-1, keepdim=True)
            return relaxed_scores(self.search.task, outcome.misses, last, formulas)

        claims = outcome.misses.masked_fill(torch.arange(misses.shape[-1], device=misses.device) <= time, 0)
        return Plan(outcome.conjuncts, outcome.candidates, outcome.routes, situation.notes, score, claims)

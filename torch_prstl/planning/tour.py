"""The default score: miss-conditioned chances for the planned steps, and a tour of the goals for the rest."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.batch import State, position, spread
from torch_prstl.models.world import World
from torch_prstl.planning.detours import Fields
from torch_prstl.planning.forward_search import Appraisal, Clock, Legs, Scene, Survivors, at_time, rank_of, take_beams
from torch_prstl.planning.goals import Goals, travel_times
from torch_prstl.planning.paper import expected_sightings
from torch_prstl.planning.tail import Timetable, arrivals, floor, tail_misses
from torch_prstl.planning.task import Task
from torch_prstl.planning.traces import branch, forecast_scores, prune
from torch_prstl.planning.travel import Scales


class Context(NamedTuple):
    goals: Goals
    table: Timetable
    detours: Fields | None
    decisive: Bool[Tensor, "row signal time"]
    places: Int[Tensor, "row signal"]  # each goal's place in the tour


class Memory(NamedTuple):
    misses: Float[Tensor, "row signal beam time"]
    weights: Float[Tensor, "row target beam particle"]  # given that every look that mattered missed
    need: Float[Tensor, "row signal beam"]
    landmarks: State
    unseen: Float[Tensor, "row target beam landmark"]


class Pending(NamedTuple):
    latest: Float[Tensor, "row signal beam control"]
    passed: Float[Tensor, "row signal beam control"]  # the chance of no decisive sighting at this step
    landmarks: State
    unseen: Float[Tensor, "row target beam control landmark"]


class TourScore(NamedTuple):
    task: Task

    def appraise(self, scene: Scene, memory: Memory, legs: Legs, clock: Clock) -> Appraisal:
        world, context, targets = scene.world, scene.context, self.task.targets
        chance = torch.cat([expected_sightings(scene, legs, memory.weights), legs.meeting], 1)
        decisive = spread(at_time(context.decisive, clock.time).float(), chance)
        passed = 1 - decisive * chance

        landmarks = world.motion.step(memory.landmarks, clock.noise[:, : memory.unseen.shape[-1]])
        agent = tuple(part[:, None, :, :, None] for part in legs.agent)
        seen = world.detection(agent, tuple(part[:, :, None, None] for part in landmarks), rough=True)
        unseen = memory.unseen[:, :, :, None] * (1 - decisive[:, :targets, ..., None] * seen)
        travel, exit_steps = approach(
            world, scene.scales, context.goals, context.detours, legs.agent, landmarks, unseen
        )

        need = (memory.need[..., None] * passed).flatten(2)
        flight, searching = arrivals(context.table, context.places[..., None], need, travel, clock.time)
        tail = tail_misses(context.table, flight, searching, exit_steps, clock.time)
        hope = floor(travel).view_as(chance) * spread(at_time(context.table.wanted, clock.time), chance)
        latest = (-chance).log1p() - hope
        future = torch.arange(self.task.horizon + 1, device=tail.device) > clock.time
        misses = torch.where(future, tail, branch(memory.misses, latest, clock.time).flatten(2, 3))
        conjuncts = forecast_scores(self.task, misses)
        return Appraisal(rank_of(conjuncts), conjuncts, Pending(latest, passed, landmarks, unseen))

    def remember(
        self, scene: Scene, memory: Memory, legs: Legs, pending: Pending, kept: Survivors, clock: Clock
    ) -> Memory:
        world, targets = scene.world, self.task.targets
        passed = take_beams(pending.passed.flatten(2), kept.candidate)
        decisive = at_time(scene.context.decisive, clock.time)[:, :targets, None, None].float()
        agent = tuple(part[:, None, :, None] for part in kept.agent)
        alarm = world.alarm(world.detection(agent, tuple(part[:, :, None] for part in legs.points), rough=True))
        scale = 1 / passed[:, :targets, :, None].clamp(min=1e-3)
        return Memory(
            prune(memory.misses, pending.latest, kept, clock.time),
            take_beams(memory.weights, kept.parent) * (1 - decisive * alarm) * scale,
            take_beams(memory.need, kept.parent) * passed,
            pending.landmarks,
            take_beams(pending.unseen.flatten(2, 3), kept.candidate),
        )


def approach(
    world: World, scales: Scales, goals: Goals, detours: Fields | None, agent: State, landmarks: State, unseen: Tensor
) -> tuple[Float[Tensor, "row signal candidate"], Float[Tensor, "row signal candidate"]]:
    """For each candidate, the steps to each goal round the obstacles, and the steps to get out of each region."""
    travel = travel_times(world, scales, goals, agent, landmarks, unseen).flatten(2)
    x, y = (part.expand(-1, *unseen.shape[2:4]).flatten(1) for part in position(agent))
    speed = spread(scales.speed, travel)
    if detours is not None:
        travel = travel + detours.at((x, y)) / speed
    outside_targets = torch.zeros_like(travel[:, : unseen.shape[1]])
    depth = torch.cat([outside_targets, *(-region.distance((x, y))[:, None] for region in world.regions)], 1) / speed
    # Within a region, the deeper the surer it is to stay there.
    return torch.where(depth > 0, -depth.clamp(max=2), travel), depth

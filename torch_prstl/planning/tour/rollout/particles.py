"""The belief along a route as weighted particles. All beams share the points, and each has its own weights."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import Belief, thinned
from torch_prstl.models.world import World
from torch_prstl.planning.beam.clock import Clock, Clocks, propagate
from torch_prstl.planning.beam.loop import take_beams
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.interfaces import Accrued, Estimate, Prediction, Root, Scene, Step, Survivors
from torch_prstl.planning.tour.rollout.backup import backup
from torch_prstl.planning.tour.team.mates import Mates, Sightings
from torch_prstl.planning.travel import sights, steps_to
from torch_prstl.runtime.tensors import State, Tree, map_tensors, position, stored


class Particles(NamedTuple):
    points: State
    weights: Float[Tensor, "row target beam particle"]  # given that every look which mattered missed
    order: Int[Tensor, "row target _particle"]  # if stratified: by place, and then by the places before
    shared: Float[Tensor, "row target particle"] | None = None  # within a step, `MateLooks.now`
    # Within a step. Compiled code would rather evaluate the camera again than keep this.
    detection: Float[Tensor, "row target beam _control particle"] | None = None

    def widened(self, beams: int) -> "Particles":
        return self._replace(weights=self.weights.expand(-1, -1, beams, -1))

    def by_anyone(self, detection: Float[Tensor, "row target route particle"]) -> Tensor:
        """The chance that this drone or a mate sees each particle."""
        return detection if self.shared is None else detection + (1 - detection) * self.shared[:, :, None]


class ParticleRollout(NamedTuple):
    """If `stratified`, particles with like paths so far draw noise that covers its range evenly (array-RQMC), so that
    a prediction is nearly exact where the states are few. It costs a sort at each depth.
    """

    stratified: bool = False

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Particles:
        order = torch.arange(belief.weights.shape[-1] * self.stratified, device=belief.weights.device)
        return Particles(belief.points, belief.weights[:, :, None], order.expand(*belief.weights.shape[:2], -1))

    def share(self, scene: Scene, memory: Particles, mates: Mates, clocks: Clocks) -> tuple[Particles, Sightings]:
        steps = mates.search_steps()
        # The chance that every mate misses each particle: with any look, and with one that would be an event.
        missed, undecided = memory.weights.new_ones(2, *memory.points[0].shape[:2], steps + 1, memory.weights.shape[-1])
        for run, places in clocks.trajectories(scene.world, memory.points, steps):
            for mate in mates.searchers:
                seen = mate.world.detection(tuple(coordinate[:, None, run, None] for coordinate in mate.path), places)
                missed[:, :, run] *= 1 - seen * mate.looks[:, run].transpose(1, 2)[..., None]
                undecided[:, :, run] *= 1 - seen * mate.decisive[:, run].transpose(1, 2)[..., None]
        after = pad(undecided[:, :, 1:].flip(2).cumprod(2).flip(2), (0, 0, 0, 1), value=1)
        return memory, Sightings(1 - missed.transpose(1, 2), 1 - after.transpose(1, 2))

    def observe(self, step: Step, memory: Particles) -> Prediction:
        return look(step, self._moved(step.scene.world, memory, step.clock))

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        return backup(step, before, prediction)

    def select(self, step: Step, memory: Particles, survivors: Survivors) -> Particles:
        world, chosen = step.scene.world, survivors.chosen
        if memory.detection is None:
            points = tuple(part[:, :, None] for part in memory.points)
            detection = world.detection(tuple(part[:, None, :, None] for part in survivors.agent), points, rough=True)
        else:
            detection = take_beams(memory.detection.expand(-1, -1, -1, world.agent.controls, -1).flatten(2, 3), chosen)
        passed = 1 - stored(survivors.missed.transpose(1, 2))[..., None] * memory.by_anyone(detection)
        weights = take_beams(memory.weights, chosen // world.agent.controls)
        return Particles(memory.points, weights * passed, memory.order)

    def _moved(self, world: World, memory: Particles, clock: Clock) -> Particles:
        if not self.stratified:
            return memory._replace(points=propagate(world, memory.points, clock))
        x, y = position(memory.points)
        order = memory.order.gather(2, (x + math.pi * y).gather(2, memory.order).argsort(dim=2, stable=True))
        noise = clock.noise[torch.arange(x.shape[1], device=x.device)[:, None], order.argsort(2)]
        return Particles(world.motion.step(memory.points, noise), memory.weights, order)


def for_search(belief: Belief, config: TourConfig) -> Belief:
    """The belief with fewer particles, which are enough to rank routes by."""
    particles, replanning = belief.weights.shape[-1], config.replanning
    return thinned(belief, min(particles, max(replanning.fewest_particles, particles // replanning.thinning)))


def look(step: Step, memory: Particles) -> Prediction:
    """`observe`, for particles that have been moved already. A search spends its time in this kernel."""
    scene, mates, weights = step.scene, step.mates, memory.weights[:, :, :, None]
    agent = tuple(part[:, None, :, :, None] for part in step.agent)
    points = tuple(part[:, :, None, None] for part in memory.points)
    detection = scene.world.detection(agent, points, rough=True)
    total = stored(weights.sum(-1) + 1e-30)
    claimed = None
    if mates is None:
        chance = (detection * weights).sum(-1) / total
    else:
        weights = stored(weights * (1 - mates.now[:, :, None, None]))
        memory = memory._replace(shared=mates.now)
        theirs = stored(weights * (scene.config.team.deference * mates.later[:, :, None, None]))
        chance = (((detection * weights).sum(-1) + stored(total - weights.sum(-1))) / total).clamp(0, 1)
        claimed = (stored(theirs.sum(-1)) - (detection * theirs).sum(-1)) / (total * (1 - chance) + 1e-30)
        weights = weights - theirs
    landmarks = map_tensors(stored, landmarks_of(scene, points))
    if torch.compiler.is_compiling():
        detection = scene.world.detection(agent, landmarks, rough=True)
    else:
        memory = memory._replace(detection=detection)
        detection = landmarks_of(scene, detection)
    travel = way_to_unseen(scene, agent, landmarks, stored(landmarks_of(scene, weights)), detection)
    shape = travel.shape
    chance, travel, claimed = map_tensors(
        lambda tensor: stored(tensor.expand(shape).flatten(2).transpose(1, 2)), (chance, travel, claimed)
    )
    return Prediction(chance, travel, torch.zeros_like(chance[:, :1, :1]), memory, claimed)


def landmarks_of(scene: Scene, by_particle: Tree) -> Tree:
    """The same tensors for the few particles to which distances are measured."""
    return map_tensors(
        lambda tensor: tensor[..., :: -(-tensor.shape[-1] // scene.config.rollout.landmarks)], by_particle
    )


def way_to_unseen(scene: Scene, agent: State, landmarks: State, weights: Tensor, detection: Tensor) -> Tensor:
    """The steps to what a look leaves unseen. All broadcast to [row, target, ..., landmark]."""
    steps = steps_to(scene.world, sights(scene.world, scene.scales), agent, position(landmarks), by_camera=True)
    return soft_nearest(steps, (weights + 1e-9) * (1.001 - detection), scene.config.rollout.patience)


def soft_nearest(steps: Float[Tensor, "*batch point"], weights: Tensor, patience: float) -> Float[Tensor, "*batch"]:
    """A weighted soft minimum, of scale `patience`. A mean would lead to the middle of a belief, searched or not."""
    # (1 + x/4)^−4 stands in for exp(−x): it is cheaper, and far points never vanish.
    pull = (4 * patience / (4 * patience + steps)).square().square()
    return 4 * patience * (((weights * pull).sum(-1) / weights.sum(-1)).clamp(min=1e-36).rsqrt().sqrt() - 1)

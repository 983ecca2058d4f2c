"""What each route would see of beliefs held as particles. All beams share the forecast points; each has its weights."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.scene import Scene, Sight
from torch_prstl.planning.search.step import Clock, forecast, take_beams
from torch_prstl.planning.travel import sights, steps_to
from torch_prstl.runtime.tensors import State, position, stored

# The way to a belief is measured to this many of its particles.
LANDMARKS = 64
# The steps of flight over which a particle loses its pull.
PATIENCE = 3.0


class Particles(NamedTuple):
    points: State
    weights: Float[Tensor, "row target beam particle"]  # given that every look which mattered missed
    order: Int[Tensor, "row target _particle"]  # by place, and then by the places before

    def widened(self, beams: int) -> "Particles":
        return self._replace(weights=self.weights.expand(-1, -1, beams, -1))


class Cloud(NamedTuple):
    """If `stratified`, particles with like paths so far draw noise that covers its range evenly, so that a forecast is
    nearly exact where the states are few. It costs a sort at each depth, which the first route is worth.
    """

    stratified: bool = False

    def open(self, scene: Scene, belief: Belief, remaining: int) -> Particles:
        order = torch.arange(belief.weights.shape[-1] * self.stratified, device=belief.weights.device)
        return Particles(belief.points, belief.weights[:, :, None], order.expand(*belief.weights.shape[:2], -1))

    def look(self, scene: Scene, memory: Particles, agent: State, clock: Clock) -> Sight:
        world, scales = scene.world, sights(scene.world, scene.scales)
        memory = (
            _dealt(world, memory, clock)
            if self.stratified
            else memory._replace(points=forecast(world, memory.points, clock))
        )
        points, weights = memory.points, memory.weights[:, :, :, None]
        agent, spread = (
            tuple(part[:, None, :, :, None] for part in agent),
            tuple(part[:, :, None, None] for part in points),
        )
        chance = (world.detection(agent, spread, rough=True) * weights).sum(-1) / stored(weights.sum(-1) + 1e-30)
        few = slice(None, None, -(-weights.shape[-1] // LANDMARKS))
        landmarks = tuple(stored(part[..., few]) for part in spread)
        unseen = (stored(weights[..., few]) + 1e-9) * (1.001 - world.detection(agent, landmarks, rough=True))
        travel = _soft_nearest(steps_to(world, scales, agent, position(landmarks), by_camera=True), unseen)
        chance, travel = (stored(part.expand_as(travel).flatten(2).transpose(1, 2)) for part in (chance, travel))
        return Sight(chance, travel, torch.zeros_like(chance[:, :1, :1]), memory)

    def remember(
        self,
        world: World,
        pending: Particles,
        chosen: Int[Tensor, "row beam"],
        agent: State,
        missed: Float[Tensor, "row beam target"],
    ) -> Particles:
        """Bayes' rule for the looks that are taken to have `missed`."""
        points = tuple(part[:, :, None] for part in pending.points)
        detection = world.detection(tuple(part[:, None, :, None] for part in agent), points, rough=True)
        passed = 1 - stored(missed.transpose(1, 2))[..., None] * detection
        return pending._replace(weights=take_beams(pending.weights, chosen // world.agent.controls) * passed)


def _dealt(world: World, memory: Particles, clock: Clock) -> Particles:
    """One step of motion, with the clock's evenly spread noise dealt out in the particles' order."""
    x, y = position(memory.points)
    order = memory.order.gather(2, (x + math.pi * y).gather(2, memory.order).argsort(dim=2, stable=True))
    targets = torch.arange(x.shape[1], device=x.device)[:, None]
    return Particles(world.motion.step(memory.points, clock.noise[targets, order.argsort(2)]), memory.weights, order)


def _soft_nearest(steps: Float[Tensor, "*batch point"], weights: Tensor) -> Float[Tensor, "*batch"]:
    """A soft minimum. A mean would lead to the middle of a belief, searched or not."""
    # (1 + x/4)^−4 stands in for exp(−x): it is cheaper, and far points never vanish.
    pull = (4 * PATIENCE / (4 * PATIENCE + steps)).square().square()
    return 4 * PATIENCE * (((weights * pull).sum(-1) / weights.sum(-1)).clamp(min=1e-36).rsqrt().sqrt() - 1)

"""What each route would see of beliefs held as particles. All beams share the forecast points; each has its weights."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.company import Company, Help
from torch_prstl.planning.planners.tour.scene import Scene, Sight
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import Clock, forecast, take_beams
from torch_prstl.planning.travel import sights, steps_to
from torch_prstl.runtime.tensors import State, Tree, map_tensors, position, stored

# The way to a belief is measured to this many of its particles.
LANDMARKS = 64
# The steps of flight over which a particle loses its pull.
PATIENCE = 3.0
# A particle that a team mate will find is left to it, but not wholly: to find it sooner is worth something.
DEFERENCE = 0.8


class Particles(NamedTuple):
    points: State
    weights: Float[Tensor, "row target beam particle"]  # given that every look which mattered missed
    order: Int[Tensor, "row target _particle"]  # by place, and then by the places before
    shared: Float[Tensor, "row target particle"] | None = None  # within a step, `Help.now`
    # Within a step. Compiled code would rather evaluate the camera again than keep this.
    detection: Float[Tensor, "row target beam _control particle"] | None = None

    def widened(self, beams: int) -> "Particles":
        return self._replace(weights=self.weights.expand(-1, -1, beams, -1))

    def by_anyone(self, detection: Float[Tensor, "row target route particle"]) -> Tensor:
        return detection if self.shared is None else detection + (1 - detection) * self.shared[:, :, None]


class Cloud(NamedTuple):
    """If `stratified`, particles with like paths so far draw noise that covers its range evenly, so that a forecast is
    nearly exact where the states are few. It costs a sort at each depth, which the first route is worth.
    """

    stratified: bool = False

    def open(self, scene: Scene, belief: Belief, remaining: int) -> Particles:
        order = torch.arange(belief.weights.shape[-1] * self.stratified, device=belief.weights.device)
        return Particles(belief.points, belief.weights[:, :, None], order.expand(*belief.weights.shape[:2], -1))

    def share(
        self, scene: Scene, memory: Particles, company: Company, clocks: Clocks
    ) -> tuple[Particles, tuple[Tensor, Tensor]]:
        """For each particle, the chance that a mate sees it at each step; and that one finds it after that step."""
        steps, moved = company.hunted_steps(), memory
        now, later = memory.weights.new_zeros(2, len(memory.weights), steps + 1, *memory.points[0].shape[1:])
        for step in range(steps):
            moved = self._moved(scene.world, moved, clocks.at(0, step + 1))
            for mate in company.mates:
                seen = mate.world.detection(tuple(part[:, step, None, None] for part in mate.path), moved.points)
                now[:, step] += (1 - now[:, step]) * seen * mate.looks[:, step, :, None]
                later[:, step] += (1 - later[:, step]) * seen * mate.counts[:, step, :, None]
        found = torch.zeros_like(later[:, 0])
        for step in reversed(range(steps)):
            later[:, step], found = found, found + (1 - found) * later[:, step]
        return memory, (now, later)

    def look(self, scene: Scene, memory: Particles, agent: State, clock: Clock, help: Help | None) -> Sight:
        return self.see(scene, self._moved(scene.world, memory, clock), agent, help)

    def see(self, scene: Scene, memory: Particles, agent: State, help: Help | None) -> Sight:
        """A look at points that have been moved already."""
        world, points, weights = scene.world, memory.points, memory.weights[:, :, :, None]
        agent, spread = (
            tuple(part[:, None, :, :, None] for part in agent),
            tuple(part[:, :, None, None] for part in points),
        )
        detection, total, claimed = world.detection(agent, spread, rough=True), stored(weights.sum(-1) + 1e-30), None
        if help is None:
            chance = (detection * weights).sum(-1) / total
        else:
            weights = stored(weights * (1 - help.now[:, :, None, None]))
            theirs, memory = (
                stored(weights * (DEFERENCE * help.later[:, :, None, None])),
                memory._replace(shared=help.now),
            )
            chance = (((detection * weights).sum(-1) + stored(total - weights.sum(-1))) / total).clamp(0, 1)
            claimed = (stored(theirs.sum(-1)) - (detection * theirs).sum(-1)) / (total * (1 - chance) + 1e-30)
            weights = weights - theirs
        landmarks = map_tensors(stored, landmarks_of(spread))
        if torch.compiler.is_compiling():
            detection = world.detection(agent, landmarks, rough=True)
        else:
            memory, detection = memory._replace(detection=detection), landmarks_of(detection)
        travel = way_to_unseen(scene, agent, landmarks, stored(landmarks_of(weights)), detection)
        shape = travel.shape
        chance, travel, claimed = map_tensors(
            lambda part: stored(part.expand(shape).flatten(2).transpose(1, 2)), (chance, travel, claimed)
        )
        return Sight(chance, travel, torch.zeros_like(chance[:, :1, :1]), memory, claimed)

    def remember(
        self,
        world: World,
        pending: Particles,
        chosen: Int[Tensor, "row beam"],
        agent: State,
        missed: Float[Tensor, "row beam target"],
    ) -> Particles:
        """Bayes' rule for the looks that are taken to have `missed`."""
        if pending.detection is None:
            points = tuple(part[:, :, None] for part in pending.points)
            detection = world.detection(tuple(part[:, None, :, None] for part in agent), points, rough=True)
        else:
            detection = take_beams(pending.detection.expand(-1, -1, -1, world.agent.controls, -1).flatten(2, 3), chosen)
        passed = 1 - stored(missed.transpose(1, 2))[..., None] * pending.by_anyone(detection)
        weights = take_beams(pending.weights, chosen // world.agent.controls)
        return Particles(pending.points, weights * passed, pending.order)

    def _moved(self, world: World, memory: Particles, clock: Clock) -> Particles:
        return (
            _dealt(world, memory, clock)
            if self.stratified
            else memory._replace(points=forecast(world, memory.points, clock))
        )


def _dealt(world: World, memory: Particles, clock: Clock) -> Particles:
    """One step of motion, with the clock's evenly spread noise dealt out in the particles' order."""
    x, y = position(memory.points)
    order = memory.order.gather(2, (x + math.pi * y).gather(2, memory.order).argsort(dim=2, stable=True))
    targets = torch.arange(x.shape[1], device=x.device)[:, None]
    return Particles(world.motion.step(memory.points, clock.noise[targets, order.argsort(2)]), memory.weights, order)


def landmarks_of(by_particle: Tree) -> Tree:
    return map_tensors(lambda part: part[..., :: -(-part.shape[-1] // LANDMARKS)], by_particle)


def way_to_unseen(scene: Scene, agent: State, landmarks: State, weights: Tensor, detection: Tensor) -> Tensor:
    """The steps to what a look leaves unseen. All broadcast to [row, target, ..., landmark]."""
    steps = steps_to(scene.world, sights(scene.world, scene.scales), agent, position(landmarks), by_camera=True)
    return soft_nearest(steps, (weights + 1e-9) * (1.001 - detection))


def soft_nearest(steps: Float[Tensor, "*batch point"], weights: Tensor) -> Float[Tensor, "*batch"]:
    """A soft minimum. A mean would lead to the middle of a belief, searched or not."""
    # (1 + x/4)^−4 stands in for exp(−x): it is cheaper, and far points never vanish.
    pull = (4 * PATIENCE / (4 * PATIENCE + steps)).square().square()
    return 4 * PATIENCE * (((weights * pull).sum(-1) / weights.sum(-1)).clamp(min=1e-36).rsqrt().sqrt() - 1)

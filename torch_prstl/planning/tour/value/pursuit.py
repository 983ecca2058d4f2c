"""The belief rollouts of calibration, in which all that counts is to see one sought target soon."""

from typing import Any, NamedTuple

import torch

from torch_prstl.belief.filter import Belief
from torch_prstl.planning.beam.clock import Clocks, propagate
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.interfaces import (
    Accrued,
    BeliefRollout,
    Estimate,
    Prediction,
    Root,
    Scene,
    Step,
    Survivors,
)
from torch_prstl.planning.tour.rollout.backup import delay
from torch_prstl.planning.tour.rollout.particles import Particles, landmarks_of, look, way_to_unseen
from torch_prstl.planning.tour.search.search import Found
from torch_prstl.planning.tour.team.mates import Mates, Sightings
from torch_prstl.runtime.tensors import State, Tree, map_tensors, zip_tensors

STEPS_AT_ONCE = 16


class Pursuit:
    """Another rollout's beliefs, with candidates ranked by the expected time to a sighting."""

    def __init__(self, inner: BeliefRollout) -> None:
        self.inner = inner

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Any:
        return self.inner.open(root, belief, automata, time)

    def share(self, scene: Scene, memory: Any, mates: Mates, clocks: Clocks) -> tuple[Any, Sightings]:
        return self.inner.share(scene, memory, mates, clocks)

    def observe(self, step: Step, memory: Any) -> Prediction:
        return self.inner.observe(step, memory)

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        config, chance = step.scene.config, prediction.chance
        missed = step.scene.sought[:, None].expand_as(chance).float()
        after = before._replace(survival=before.survival * (1 - chance * missed).prod(-1))
        after, steps, waste = delay(step.scene, after, prediction, missed)
        rank = -config.search.haste * (steps + waste * config.search.lingering).double()
        searching = after.survival > config.calibration.negligible
        return after, Estimate(before.won, rank, before.lost, missed, chance, prediction.travel, searching)

    def select(self, step: Step, pending: Any, survivors: Survivors) -> Any:
        return self.inner.select(step, pending, survivors)

    def finish(self, found: Found, scene: Scene, belief: Belief, clocks: Clocks) -> Found:
        """The search's result, with the sightings of every target and the travel to each."""
        return found


class _Focused(NamedTuple):
    points: State  # of all targets, since each moves by its own model
    own: Particles  # of the one that is sought


class FocusedPursuit(Pursuit):
    """A pursuit on particles at the cost of one target, however many there are.

    What it would see of the others matters only along the route that wins. So the search is shown the sought target in
    the place of every target, and `finish` looks at the others from many of that route's poses at once.
    """

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> _Focused:
        return _Focused(belief.points, self.inner.open(root, _of_sought(root.scene, belief), automata, time))

    def observe(self, step: Step, memory: _Focused) -> Prediction:
        points = propagate(step.scene.world, memory.points, step.clock)
        targets = step.scene.sought.shape[1]
        own = look(step, memory.own._replace(points=_of_sought(step.scene, points)))
        chance = own.chance.expand(-1, -1, targets)
        travel = own.travel.expand(-1, -1, targets)
        return Prediction(chance, travel, own.waste, _Focused(points, own.pending))

    def select(self, step: Step, pending: _Focused, survivors: Survivors) -> _Focused:
        survivors = survivors._replace(missed=survivors.missed.amax(-1, keepdim=True))
        return pending._replace(own=self.inner.select(step, pending.own, survivors))

    def finish(self, found: Found, scene: Scene, belief: Belief, clocks: Clocks) -> Found:
        points, weights, noted, looks = belief.points, belief.weights[:, :, None], found.path.estimate, []
        for first in range(0, found.controls.shape[1], STEPS_AT_ONCE):
            some = range(first, min(first + STEPS_AT_ONCE, found.controls.shape[1]))
            moved = [points := propagate(scene.world, points, clocks.at(0, step + 1)) for step in some]
            places = zip_tensors(lambda parts: torch.stack(parts, 2), moved)
            agent = tuple(part[:, None, first : some.stop, None] for part in found.path.beams.agent)
            detection = scene.world.detection(agent, places)
            travel = way_to_unseen(scene, agent, *landmarks_of(scene, (places, weights, detection)))
            looks.append(((detection * weights).sum(-1) / weights.sum(-1), travel))
        sought, targets = scene.sought[:, None], scene.sought.shape[1]
        sighting, travel = zip_tensors(lambda parts: torch.cat(parts, 2).transpose(1, 2), looks)
        travel = torch.cat([torch.where(sought, noted.travel[..., :targets], travel), noted.travel[..., targets:]], -1)
        noted = noted._replace(sighting=torch.where(sought, noted.sighting, sighting), travel=travel)
        return found._replace(path=found.path._replace(estimate=noted))


def _of_sought(scene: Scene, by_target: Tree) -> Tree:
    own = scene.sought.int().argmax(1)[:, None, None]
    return map_tensors(lambda part: part.gather(1, own.expand(-1, 1, part.shape[2])), by_target)

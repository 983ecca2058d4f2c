"""The belief rollouts of calibration, in which all that counts is to see one sought target soon."""

from dataclasses import dataclass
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
from torch_prstl.planning.tour.rollout.particles import Particles, for_search, landmarks_of, look, way_to_unseen
from torch_prstl.planning.tour.search.search import SearchResult
from torch_prstl.planning.tour.team.mates import Mates, Sightings
from torch_prstl.runtime.tensors import State, Tree, map_tensors, zip_tensors


@dataclass(frozen=True)
class Pursuit:
    """Another rollout's beliefs, with candidates ranked by the expected time to a sighting."""

    inner: BeliefRollout

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Any:
        return self.inner.open(root, belief, automata, time)

    def share(self, scene: Scene, memory: Any, mates: Mates, clocks: Clocks) -> tuple[Any, Sightings]:
        return self.inner.share(scene, memory, mates, clocks)

    def observe(self, step: Step, memory: Any) -> Prediction:
        return self.inner.observe(step, memory)

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        config, detection = step.scene.config, prediction.detection
        missed = step.scene.sought[:, None].expand_as(detection).float()
        after = before._replace(survival=before.survival * (1 - detection * missed).prod(-1))
        after, steps, waste = delay(step.scene, after, prediction, missed)
        objective = -config.search.haste * (steps + waste * config.search.lingering).double()
        searching = after.survival > config.calibration.negligible
        return after, Estimate(before.won, objective, before.lost, missed, detection, prediction.travel, searching)

    def select(self, step: Step, memory: Any, survivors: Survivors) -> Any:
        return self.inner.select(step, memory, survivors)

    def measured(self, found: SearchResult, scene: Scene, belief: Belief, clocks: Clocks) -> SearchResult:
        """The search's result, with the sightings of every target and the travel to each."""
        return found


class _Focused(NamedTuple):
    points: State  # of all targets, since each moves by its own model
    own: Particles  # of the one that is sought

    def widened(self, beams: int) -> "_Focused":
        return self._replace(own=self.own.widened(beams))


class FocusedPursuit(Pursuit):
    """A pursuit on a few particles of one target, however many particles and targets there are.

    The search is shown the sought target in the place of every target. A route looks too good on the few particles
    that it was chosen for, so the one that wins is then `measured` on all particles of all targets.
    """

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> _Focused:
        belief = for_search(belief, root.scene.config)
        return _Focused(belief.points, self.inner.open(root, _of_sought(root.scene, belief), automata, time))

    def observe(self, step: Step, memory: _Focused) -> Prediction:
        points = propagate(step.scene.world, memory.points, step.clock)
        targets = step.scene.sought.shape[1]
        own = look(step, memory.own._replace(points=_of_sought(step.scene, points)))
        detection, travel = (tensor.expand(-1, -1, targets) for tensor in (own.detection, own.travel))
        return Prediction(detection, travel, own.waste, _Focused(points, own.memory))

    def select(self, step: Step, memory: _Focused, survivors: Survivors) -> _Focused:
        survivors = survivors._replace(missed=survivors.missed.amax(-1, keepdim=True))
        return memory._replace(own=self.inner.select(step, memory.own, survivors))

    def measured(self, found: SearchResult, scene: Scene, belief: Belief, clocks: Clocks) -> SearchResult:
        path, (points, weights, _), looks = found.path, belief, []
        is_flown = (found.controls >= 0)[:, None, :, None]
        unseen = weights[:, :, None]  # the weights given that the sought target has been missed so far
        for steps, places in clocks.trajectories(scene.world, points, found.controls.shape[1]):
            agent = tuple(coordinate[:, None, steps, None] for coordinate in path.beams.agent)
            detection = scene.world.detection(agent, places)
            passed = 1 - detection * (scene.sought[..., None, None] & is_flown[:, :, steps])
            unseen = torch.cat([unseen[:, :, -1:], passed], 2).cumprod(2)
            before, totals = unseen[:, :, :-1], unseen.sum(-1)
            travel = way_to_unseen(scene, agent, *landmarks_of(scene, (places, before, detection)))
            looks.append(((detection * before).sum(-1) / (totals[..., :-1] + 1e-30), travel, totals[..., 1:]))
        sighting, travel, survival = zip_tensors(lambda tensors: torch.cat(tensors, 2).transpose(1, 2), looks)
        travel = torch.cat([travel, path.estimate.travel[..., travel.shape[-1] :]], -1)
        beams = path.beams._replace(accrued=path.beams.accrued._replace(survival=survival.amin(-1)))
        estimate = path.estimate._replace(sighting=sighting, travel=travel)
        return found._replace(path=path._replace(beams=beams, estimate=estimate))


def _of_sought(scene: Scene, by_target: Tree) -> Tree:
    own = scene.sought.int().argmax(1)[:, None, None]
    return map_tensors(lambda tensor: tensor.gather(1, own.expand(-1, 1, tensor.shape[2])), by_target)

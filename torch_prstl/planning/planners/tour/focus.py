"""A probe's search at the cost of one target, however many there are.

A probe chooses its route by the one target that it seeks. What it would see of the others matters only along the route
that wins, so they are left out of the search and looked at afterwards, from many of that route's poses at once.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.cloud import Cloud, Particles, landmarks_of, way_to_unseen
from torch_prstl.planning.planners.tour.company import Help
from torch_prstl.planning.planners.tour.scene import Scene, Sight
from torch_prstl.planning.planners.tour.search import Found
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import Clock, forecast
from torch_prstl.runtime.tensors import State, Tree, map_tensors, zip_tensors

STEPS_AT_ONCE = 16


class Glance(NamedTuple):
    points: State  # of all targets, since each moves by its own model
    own: Particles  # of the one that is sought


class Focus:
    """`Eyes` that report the sought target in the place of every target."""

    def open(self, scene: Scene, belief: Belief, remaining: int) -> Glance:
        return Glance(belief.points, Cloud().open(scene, _of_sought(scene, belief), remaining))

    def look(self, scene: Scene, memory: Glance, agent: State, clock: Clock, help: Help | None) -> Sight:
        points = forecast(scene.world, memory.points, clock)
        sight = Cloud().see(scene, memory.own._replace(points=_of_sought(scene, points)), agent, help)
        chance, travel = (part.expand(-1, -1, scene.sought.shape[1]) for part in (sight.chance, sight.travel))
        return Sight(chance, travel, sight.waste, Glance(points, sight.pending))

    def remember(
        self,
        world: World,
        pending: Glance,
        chosen: Int[Tensor, "row beam"],
        agent: State,
        missed: Float[Tensor, "row beam target"],
    ) -> Glance:
        return pending._replace(own=Cloud().remember(world, pending.own, chosen, agent, missed.amax(-1, keepdim=True)))


def with_the_others(found: Found, scene: Scene, belief: Belief, clocks: Clocks) -> Found:
    """What a `Cloud` would have found, up to each row's depth."""
    points, weights, noted, sights = belief.points, belief.weights[:, :, None], found.trail.forecast, []
    for first in range(0, found.controls.shape[1], STEPS_AT_ONCE):
        some = range(first, min(first + STEPS_AT_ONCE, found.controls.shape[1]))
        path = [points := forecast(scene.world, points, clocks.at(0, step + 1)) for step in some]
        places = zip_tensors(lambda parts: torch.stack(parts, 2), path)
        agent = tuple(part[:, None, first : some.stop, None] for part in found.trail.beams.agent)
        detection = scene.world.detection(agent, places)
        travel = way_to_unseen(scene, agent, *landmarks_of((places, weights, detection)))
        sights.append(((detection * weights).sum(-1) / weights.sum(-1), travel))
    sought, targets = scene.sought[:, None], scene.sought.shape[1]
    sighting, travel = zip_tensors(lambda parts: torch.cat(parts, 2).transpose(1, 2), sights)
    travel = torch.cat([torch.where(sought, noted.travel[..., :targets], travel), noted.travel[..., targets:]], -1)
    noted = noted._replace(sighting=torch.where(sought, noted.sighting, sighting), travel=travel)
    return found._replace(trail=found.trail._replace(forecast=noted))


def _of_sought(scene: Scene, by_target: Tree) -> Tree:
    own = scene.sought.int().argmax(1)[:, None, None]
    return map_tensors(lambda part: part.gather(1, own.expand(-1, 1, part.shape[2])), by_target)

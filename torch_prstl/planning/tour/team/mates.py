"""What one drone's search is told of its team mates, whose routes it takes as given.

It keeps clear of all of them, and the regions that they meet count toward its hard constraint. It leaves targets only
to its own *coalition*: the drones that have the same parts of the formula. Of the others it counts what they will see.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.world import World
from torch_prstl.planning.traffic import Traffic
from torch_prstl.runtime.tensors import State, map_tensors

# The steps to a site whose signal a drone cannot make true.
UNREACHABLE = 1e4


class Mate(NamedTuple):
    world: World
    path: State  # each coordinate [row, step]: after each step from now
    looks: Bool[Tensor, "row step target"]  # it still means to fly this route, and a sighting would count
    decisive: Bool[Tensor, "row step target"]  # it is of the coalition, and a sighting would be an event to it


class Sightings(NamedTuple):
    """The chance that mates see a target at each step, and that they find it after that step."""

    now: Float[Tensor, "row step target _particle"]
    later: Float[Tensor, "row step target _particle"]


class MateLegs(NamedTuple):
    """Where the mates fly during one leg."""

    bands: Int[Tensor, "row region"]  # the nearest that any comes to each region
    traffic: Traffic | None


class MateLooks(NamedTuple):
    """What the mates see at one step."""

    now: Float[Tensor, "row target _particle"]  # these two from the `Sightings`
    later: Float[Tensor, "row target _particle"]
    travel: Float[Tensor, "row site"]  # the steps in which the nearest of the coalition could be there
    posts: Bool[Tensor, "row target"]  # the targets by which this drone should wait, even if a sighting is no use yet


class Mates(NamedTuple):
    """Steps count from now. Where a tensor ends sooner than the search, its last step holds for good."""

    bands: Int[Tensor, "row step region"]
    traffic: Traffic | None
    travel: Float[Tensor, "row _step site"]
    posts: Bool[Tensor, "row target"]
    searchers: tuple[Mate, ...]
    sightings: Sightings | None = None  # what the rollout has made of the `searchers`

    def at(self, depth: int) -> tuple[MateLegs, MateLooks | None]:
        """Their legs and looks at this depth of a search."""
        traffic = self.traffic
        if traffic is not None:
            traffic = Traffic(traffic.places[:, :, depth - 1 : depth + 1], traffic.room[:, :, depth - 1 : depth])
        legs = MateLegs(self.bands[:, depth - 1], traffic)
        if self.sightings is None:
            return legs, None
        now, travel = map_tensors(
            lambda tensor: tensor[:, min(depth, tensor.shape[1]) - 1], (self.sightings, self.travel)
        )
        return legs, MateLooks(*now, travel, self.posts)

    def search_steps(self) -> int:
        """The most steps for which any of them still looks."""
        return int(torch.stack([mate.looks.any(-1).sum(1) for mate in self.searchers]).max()) if self.searchers else 0

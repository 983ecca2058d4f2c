"""What one drone's search is told of its team mates, whose routes it takes as given.

It keeps clear of all of them, and the regions that they meet count for its promise. It leaves work only to the mates of
its own *squad*, who have the same parts of the formula. Of the others it counts what they will see in passing.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.world import World
from torch_prstl.planning.traffic import Traffic
from torch_prstl.runtime.tensors import State, map_tensors

# The steps to a site that a drone can do nothing about.
UNREACHABLE = 1e4


class Mate(NamedTuple):
    world: World
    path: State  # each coordinate [row, step]: after each step from now
    looks: Bool[Tensor, "row step target"]  # its route is still meant to be flown, and a sighting would count
    counts: Bool[Tensor, "row step target"]  # it is of the squad, and a sighting would be news to it


class Passing(NamedTuple):
    """The team mates during one leg."""

    bands: Int[Tensor, "row region"]  # the nearest that any comes to each region
    traffic: Traffic | None


class Help(NamedTuple):
    """What the squad does at one step. The eyes say what `now` and `later` hold."""

    now: Float[Tensor, "row target _particle"]
    later: Float[Tensor, "row target _particle"]
    relief: Float[Tensor, "row site"]  # the steps in which the nearest mate could be there
    posts: Bool[Tensor, "row target"]  # those by which this drone should wait, even if it cannot yet make use of them


class Company(NamedTuple):
    """After the row, `bands`, `relief` and `sightings` run over the steps from now; the last holds for good."""

    bands: Int[Tensor, "row step region"]
    traffic: Traffic | None
    relief: Float[Tensor, "row _step site"]
    posts: Bool[Tensor, "row target"]
    mates: tuple[Mate, ...]
    sightings: tuple[Tensor, ...] = ()  # `now` and `later`, once the eyes have made them of the `mates`

    def at(self, depth: int) -> tuple[Passing, Help | None]:
        traffic = self.traffic
        if traffic is not None:
            traffic = Traffic(traffic.places[:, :, depth - 1 : depth + 1], traffic.room[:, :, depth - 1 : depth])
        each = map_tensors(lambda part: part[:, min(depth, part.shape[1]) - 1], (*self.sightings, self.relief))
        return Passing(self.bands[:, depth - 1], traffic), Help._make([*each, self.posts]) if self.sightings else None

    def hunted_steps(self) -> int:
        return int(torch.stack([mate.looks.any(-1).sum(1) for mate in self.mates]).max()) if self.mates else 0

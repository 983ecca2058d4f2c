"""What one drone's planner knows of a batch before its first plan. `prepare.py` works it out, and it never changes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from jaxtyping import Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, initial_belief
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.regions import Region
from torch_prstl.planning.resolution import Resolution
from torch_prstl.planning.task import Task
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.constraints.expiry import Expiry
from torch_prstl.planning.tour.constraints.hard import Constraints
from torch_prstl.planning.tour.interfaces import Rules, Scene
from torch_prstl.planning.tour.rollout.choice import Rollouts
from torch_prstl.planning.tour.search.search import Search
from torch_prstl.planning.tour.trust import Trust
from torch_prstl.runtime.tensors import State


@dataclass(frozen=True)
class Problem:
    """Its tensors are by *variant*: the batch's distinct missions, which differ only in their numbers."""

    missions: tuple[Mission, ...]  # each variant, as this drone sees it
    task: Task
    particles: int
    resolution: Resolution
    trust: Trust  # in the value table; with none, there are no automata and no table
    start: State
    scene: Scene
    rules: Rules  # without a width or a rollout, which each search chooses
    rollouts: Rollouts
    search: Search  # it holds the automata and the leaf value
    constraints: Constraints
    expiry: Expiry | None  # None if no automaton has a rounded clock
    parts_of: tuple[int, ...]  # the part of the formula that each automaton follows

    @property
    def config(self) -> TourConfig:
        return self.scene.config

    @property
    def in_team(self) -> bool:
        return self.scene.world.heeded is not None

    @property
    def sites(self) -> list[int]:
        """The signal of each site: the targets, then the goal regions."""
        return [*range(self.task.targets), *(self.task.targets + goal for goal in self.rules.goals)]

    def walls(self) -> tuple[Region, ...]:
        """The ground that is forbidden to this drone halfway through the mission."""
        mission, task = self.missions[0], self.task
        regions: Sequence[Any] = self.scene.world.regions
        readers = [own[task.targets :] for own in mission.signals.readers]
        return tuple(
            regions[region]._replace(outside=regions[region].outside != outside)
            for region, outside in self.constraints.walls(max(task.horizon // 2, 1))
            if regions[region].is_ground() and readers[mission.place][region]
            if not (outside and sum(own[region] for own in readers) > 1)  # in `G field` any drone will do
        )

    def prior(self, variants: Int[Tensor, " row"], particles: int, remembers: bool = False) -> Belief:
        """The beliefs before any look, as a sample that is the same for every seed and episode."""
        keys = episode_keys([0], [-1], variants.device).expand(len(variants), -1)
        return initial_belief([self.missions[variant] for variant in variants.tolist()], keys, particles, remembers)

"""What planners are given, and what they give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import mentions, mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.world import World
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State


@dataclass(frozen=True)
class Task:
    """What all rows of a batch share. To a planner a hidden predicate is one more target, its proxy, and a predicate
    on the agent's state is one more region. Signals are the targets, then the regions.
    """

    conjuncts: tuple[Formula, ...]
    signals: tuple[str, ...]
    targets: int
    owners: tuple[int, ...]  # for each target, the real one that it is or stands for
    horizon: int
    helps: tuple[bool, ...]  # for each signal: some mention of it helps the mission
    harms: tuple[bool, ...]

    @staticmethod
    def of(mission: Mission) -> "Task":
        signals, found = mission.signals.names, mentions(mission.formula)
        helping, harming = ({each.name for each in found if each.helps == side} for side in (True, False))
        return Task(
            mission_conjuncts(mission.formula),
            signals,
            mission.signals.uncertain,
            mission.signals.owners,
            mission.horizon,
            tuple(name in helping for name in signals),
            tuple(name in harming for name in signals),
        )


class Situation(NamedTuple):
    """All that is known of each episode after a look."""

    world: World
    scales: Scales
    state: State  # each coordinate [row]
    belief: Belief
    past: Float[Tensor, "row signal time"]  # chances, and 0 from the next step on
    looked: Bool[Tensor, "row target"]  # there was a picture at this step
    keys: Keys
    number: Int[Tensor, " row"]  # its place in the pilot's batch
    notes: Int[Tensor, "row note"]  # what the planner left for itself at the step before

    def past_misses(self) -> Float[Tensor, "row signal time"]:
        """The past as log(1 − p)."""
        return torch.where(self.past > 0, (-self.past).log1p(), 0.0)

    def with_proxies(self) -> "Situation":
        return self._replace(world=self.world.with_proxies(), belief=self.belief.with_proxies(self.world))


class Plan(NamedTuple):
    conjuncts: Float[Tensor, "row conjunct"]  # the log of each one's score under the best candidate
    candidates: Int[Tensor, " row"]  # how many were scored
    routes: Int[Tensor, "row beam depth"]  # the surviving candidates' controls, best first; −1 past their ends
    notes: Int[Tensor, "row note"]
    score: Callable[[Sequence[Formula]], Float[Tensor, "row formula"]]  # any formulas, as `conjuncts` were scored


@runtime_checkable
class Planner(Protocol):
    def first_notes(self) -> list[int]: ...

    def plan(self, situation: Situation, time: int) -> Plan: ...


class Course(NamedTuple):
    """One step's decision for a whole batch. Rows that were not active hold no meaning."""

    controls: Int[Tensor, "row step"]  # those intended from now to the horizon, and −1 past the plan's end
    conjuncts: Float[Tensor, "row conjunct"]  # log scores, which add up to the mission's
    parts: Float[Tensor, "row part"]
    candidates: Int[Tensor, " row"]
    routes: dict[int, Tensor]  # of the rows that are watched, as in a `Plan`


@runtime_checkable
class Navigator(Protocol):
    """What the controller flies by: the tour, a `Planner` under `Stepwise`, or a user's under `Own`."""

    @property
    def notes(self) -> dict[str, Tensor]:
        """All that it remembers. A saved pilot holds these, and is restored by changing them in place."""

    def steer(
        self, situation: Situation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int]
    ) -> Course: ...

    def fork(self, rows: Int[Tensor, " some"]) -> "Navigator":
        """A navigator for copies of these rows."""

"""What planners are given, and what they give back."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.estimation.tracker import Reports
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import mentions, mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.team import Pose, Team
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


class TeamSituation(NamedTuple):
    """All that is known of each episode after a look."""

    team: Team
    scales: tuple[Scales, ...]  # of each drone
    pose: Pose
    flying: Bool[Tensor, "row drone"]
    reports: Reports
    belief: Belief
    past: Float[Tensor, "row signal time"]  # chances, and 0 from the next step on
    keys: Keys
    representatives: Int[Tensor, " row"]  # see `Tracker`; only under the tour is a row not its own
    holders: Int[Tensor, " row"]
    times: Int[Tensor, " row"]  # all alike

    def world_of(self, drone: int) -> World:
        """One that has dropped out makes no signal true."""
        world = self.team.worlds[drone]
        return world if world.heeded is None else world._replace(heeded=world.heeded & self.flying[:, drone, None])


class Turn(NamedTuple):
    """What a drone is told of its team mates when they plan in turn."""

    claims: Float[Tensor, "row signal time"]  # what those before it expect to make true, as log(1 − p)
    unsafe: Bool[Tensor, "row control"]  # another control leaves more room to keep clear of the others
    rank: Int[Tensor, " row"]  # among those that fly, counted from the south at the start
    size: Int[Tensor, " row"]  # how many fly


class Situation(NamedTuple):
    """The same for one drone, with proxies."""

    world: World
    scales: Scales
    state: State  # each coordinate [row]
    belief: Belief
    past: Float[Tensor, "row signal time"]
    keys: Keys
    turn: Turn
    notes: Int[Tensor, "row note"]  # what the planner left for itself at the step before


def as_misses(past: Float[Tensor, "row signal time"]) -> Float[Tensor, "row signal time"]:
    """Chances as log(1 − p)."""
    return torch.where(past > 0, (-past).log1p(), 0.0)


class Plan(NamedTuple):
    conjuncts: Float[Tensor, "row conjunct"]  # the log of each one's score under the best candidate
    candidates: Int[Tensor, " row"]  # how many were scored
    routes: Int[Tensor, "row beam depth"]  # the surviving candidates' controls, best first; −1 past their ends
    notes: Int[Tensor, "row note"]
    score: Callable[[Sequence[Formula]], Float[Tensor, "row formula"]]  # any formulas, as `conjuncts` were scored
    claims: Float[Tensor, "row signal time"]  # those of its `Turn`, and its own


@runtime_checkable
class Planner(Protocol):
    def first_notes(self) -> list[int]: ...

    def plan(self, situation: Situation, time: int) -> Plan: ...


class Course(NamedTuple):
    """One step's decision for a whole batch. Rows that were not active hold no meaning."""

    controls: Int[Tensor, "row step drone"]  # those intended from now to the horizon, and −1 past the plan's end
    conjuncts: Float[Tensor, "row conjunct"]  # log scores, which add up to the mission's
    parts: Float[Tensor, "row part"]
    candidates: Int[Tensor, " row"]
    routes: dict[int, list[Tensor]]  # of each drone in the rows that are watched, as in a `Plan`


@runtime_checkable
class Navigator(Protocol):
    """What the controller flies by: the tour, a `Planner` under `Stepwise`, or a user's under `Own`."""

    @property
    def notes(self) -> dict[str, Tensor]:
        """All that it remembers. A saved pilot holds these, and is restored by changing them in place."""

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> Any:
        """Tensors that `steer` is to be given on the host. The beliefs may not be read yet."""

    def steer(
        self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int], review: Any
    ) -> Course: ...

    def fork(self, rows: Int[Tensor, " some"]) -> "Navigator":
        """A navigator for copies of these rows."""

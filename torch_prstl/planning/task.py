"""The `Policy` that every planner implements: what it is given, and what it gives back."""

from collections.abc import Sequence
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
from torch_prstl.planning.setup import Setup
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.compiler import Compiler


@dataclass(frozen=True)
class Task:
    """What all rows of a batch share. Its signals are the targets, then the regions.

    To a planner, a predicate on the agent's state is one more region. A hidden predicate, such as `distance(tom) < 5`,
    is one more target, its *proxy*: it moves with the real target, and is "seen" whenever the predicate holds.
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


class Batch(NamedTuple):
    """What a policy is made for."""

    missions: Sequence[Mission]
    setups: Sequence[Setup]  # of each mission; a planner adds what it works out before take-off
    particles: int
    device: torch.device
    compiler: Compiler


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
    representatives: Int[Tensor, " row"]  # these two as in `Tracker`
    holders: Int[Tensor, " row"]
    times: Int[Tensor, " row"]  # all alike

    def world_of(self, drone: int) -> World:
        """The world of one drone. If it has dropped out, it makes no signal true."""
        world = self.team.worlds[drone]
        return world if world.heeded is None else world._replace(heeded=world.heeded & self.flying[:, drone, None])


class Decision(NamedTuple):
    """One step's decision for a whole batch. Rows that were not active hold no meaning."""

    controls: Int[Tensor, "row step drone"]  # those intended from now to the horizon, and −1 past the plan's end
    conjuncts: Float[Tensor, "row conjunct"]  # log scores, which add up to the mission's
    parts: Float[Tensor, "row part"]
    candidates: Int[Tensor, " row"]
    routes: dict[int, list[Tensor]]  # for each watched row and drone: [beam, step] controls, best first
    is_rough: Bool[Tensor, " row"] | None = None  # at step 0: the planner knows that its score is a rough estimate
    rehearsals: int = 0  # the episodes that can be afforded to check such a score


@runtime_checkable
class Policy(Protocol):
    """Chooses the controls of a batch. At each step the controller calls `review`, waits once, and calls `decide`."""

    @property
    def notes(self) -> dict[str, Tensor]:
        """All that it remembers, by its key in a pilot archive. A pilot is restored by changing these in place."""

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> Any:
        """Tensors that `decide` needs on the host. This must neither wait for the device nor read the beliefs."""

    def decide(
        self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int], review: Any
    ) -> Decision:
        """The decision at the step `time` for the `active` rows. `review` is the result of `review`, on the host."""

    def fork(self, rows: Int[Tensor, " some"]) -> "Policy":
        """A policy for copies of these rows."""

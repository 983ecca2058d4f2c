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
from torch_prstl.models.world import World, signal_names
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State


@dataclass(frozen=True)
class Task:
    """What all rows of a batch share. Signals are the targets, then the regions."""

    conjuncts: tuple[Formula, ...]
    signals: tuple[str, ...]
    targets: int
    horizon: int
    helps: tuple[bool, ...]  # for each signal: some mention of it helps the mission
    harms: tuple[bool, ...]

    @staticmethod
    def of(mission: Mission) -> "Task":
        signals, found = signal_names(mission), mentions(mission.formula)
        helping, harming = ({each.name for each in found if each.helps == side} for side in (True, False))
        return Task(
            mission_conjuncts(mission.formula),
            signals,
            len(mission.targets),
            mission.formula.horizon,
            tuple(name in helping for name in signals),
            tuple(name in harming for name in signals),
        )


class Situation(NamedTuple):
    """All that is known of each episode after a look."""

    world: World
    scales: Scales
    state: State  # each coordinate [row]
    belief: Belief
    past: Float[Tensor, "row signal time"]  # 0 or 1, and 0 from the next step on
    looked: Bool[Tensor, "row target"]  # there was a picture at this step
    keys: Keys
    number: Int[Tensor, " row"]  # its place in the pilot's batch
    notes: Int[Tensor, "row note"]  # what the planner left for itself at the step before

    def past_misses(self) -> Float[Tensor, "row signal time"]:
        """The past as log(1 − p)."""
        return torch.where(self.past > 0, -torch.inf, 0.0)


class Plan(NamedTuple):
    control: Int[Tensor, " row"]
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

    control: Int[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]  # log scores, which add up to the mission's
    parts: Float[Tensor, "row part"]
    candidates: Int[Tensor, " row"]
    routes: dict[int, Tensor]  # of the rows that are watched, as in a `Plan`


@runtime_checkable
class Navigator(Protocol):
    """What the controller flies by: the tour, or a `Planner` under `Stepwise`."""

    notes: dict[str, Tensor]  # all that it remembers, changed in place; a saved pilot holds them

    def steer(
        self, situation: Situation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int]
    ) -> Course: ...

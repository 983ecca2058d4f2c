"""What a stepwise planner is given for one drone, and what it gives back."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, runtime_checkable

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.logic.formula import Formula
from torch_prstl.models.noise import Keys
from torch_prstl.models.world import World
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State


class Turn(NamedTuple):
    """What a drone is told of its team mates when they plan in turn."""

    drone: int
    claims: Float[Tensor, "row signal time"]  # what those before it expect to make true, as log(1 − p)
    unsafe: Bool[Tensor, "row control"]  # another control leaves more room to keep clear of the others
    rank: Int[Tensor, " row"]  # among those that fly, counted from the south at the start
    size: Int[Tensor, " row"]  # how many fly


class Situation(NamedTuple):
    """A `TeamSituation` as one drone meets it, with proxies."""

    world: World
    scales: Scales
    state: State  # each coordinate [row]
    belief: Belief
    past: Float[Tensor, "row signal time"]
    keys: Keys
    turn: Turn
    notes: Int[Tensor, "row note"]  # what the planner left for itself at the step before


class Plan(NamedTuple):
    conjuncts: Float[Tensor, "row conjunct"]  # the log of each one's score under the best candidate
    candidates: Int[Tensor, " row"]  # how many were scored
    routes: Int[Tensor, "row beam depth"]  # the surviving candidates' controls, best first; −1 past their ends
    notes: Int[Tensor, "row note"]
    score: Callable[[Sequence[Formula]], Float[Tensor, "row formula"]]  # any formulas, as `conjuncts` were scored
    claims: Float[Tensor, "row signal time"]  # those of its `Turn`, and its own


@runtime_checkable
class Planner(Protocol):
    def first_notes(self) -> list[int]:
        """The notes that it is given at step 0."""

    def plan(self, situation: Situation, time: int) -> Plan:
        """One drone's plan at the step `time`, for every row."""

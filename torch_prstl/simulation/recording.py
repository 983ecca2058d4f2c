"""What a simulation returns. Everything is on the CPU; `time` runs from 0 to the mission's horizon."""

from dataclasses import dataclass

from jaxtyping import Bool, Float, Int
from torch import Tensor


@dataclass(frozen=True)
class Frame:
    """One step of one episode, after its look and its plan: all that a picture needs."""

    time: int
    targets: Float[Tensor, "target 2"]  # the true positions
    particles: Float[Tensor, "target particle 2"]  # thinned to a few thousand
    weights: Float[Tensor, "target particle"]
    candidates: list[Float[Tensor, "_beam _point 2"]]  # each drone's surviving plans, best first; maybe none
    reported: Float[Tensor, "drone target 2"]  # the positions that the cameras gave, or NaN


@dataclass(frozen=True)
class Recording:
    """Targets and regions are in the mission's order. After an episode ends, its curves keep their last value."""

    success: Bool[Tensor, " episode"]
    true_success: Bool[Tensor, " episode"]  # it also succeeds with the false alarms struck out
    steps: Int[Tensor, " episode"]  # the time at which it ended
    satisfaction: Float[Tensor, "episode time"]  # the plan's score; at the end the verdict, 0 or 1
    conjuncts: Float[Tensor, "episode conjunct time"]  # the same for each of `mission_conjuncts(formula)`
    parts: Float[Tensor, "episode part time"]  # and for each of `mission_parts(formula)`
    violated: Bool[Tensor, "episode part"]  # the parts that failed the episode, at its last step
    collided: Bool[Tensor, " episode"]  # it failed because two drones came too close
    spread: Float[Tensor, "episode target time"]  # the belief's root mean square radius
    poses: Float[Tensor, "episode time drone state"]
    controls: Int[Tensor, "episode horizon drone"]  # the first `steps` were flown
    seen: Bool[Tensor, "episode drone target time"]
    touched: Bool[Tensor, "episode region time"]  # the regions, and then the predicates on the agent's state
    trace: Bool[Tensor, "episode signal time"]  # what the formula read, with hidden predicates as they truly were
    plans: Int[Tensor, " episode"]
    candidates: Int[Tensor, " episode"]  # scored, over all its plans
    recoveries: Int[Tensor, " episode"]  # looks that no particle explained
    planning_seconds: Float[Tensor, " time"]  # the pilot's time for the whole batch at each step
    seconds: float  # the whole loop, without compilation
    compile_seconds: float
    compiled: bool
    frames: dict[int, list[Frame]]  # for the recorded rows of the batch

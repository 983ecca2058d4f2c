"""What the search knows of the parts that judge its candidates: a `BeliefRollout` and a `LeafValue`.

Dimensions: a *row* is one search, and a *variant* one of the batch's distinct missions. A *candidate* is a beam
extended by one control, and a *route* either of these. A *site* is a target or a goal region. An *outcome* of a look is
a miss (index 0) or an event.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.models.regions import Point
from torch_prstl.models.world import World
from torch_prstl.planning.beam.clock import Clock, Clocks
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.constraints.risk import Bounds
from torch_prstl.planning.tour.team.mates import MateLooks, Mates, Sightings
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State


class Scene(NamedTuple):
    """What stays the same throughout one search."""

    config: TourConfig
    world: World
    scales: Scales
    variant: Int[Tensor, " row"]
    stride: Float[Tensor, "row state"]  # the size of a step in each coordinate
    top_speed: Float[Tensor, " row"]
    disturbance: Float[Tensor, " row"]  # the standard deviation of a step's error along each axis, in metres
    outlines: Point  # of the goals
    sought: Bool[Tensor, "row target"]  # a sighting can help
    enforced: Bool[Tensor, " row"]  # the hard constraint covers the parts that name only regions
    searchers: Int[Tensor, " row"]  # the size of the drone's coalition
    odds: Float[Tensor, " row"]  # how many times better the coalition's odds are than one drone's
    edge_price: Float[Tensor, " row"]  # see `rollout/grid.py`
    expiry: Int[Tensor, " row"]  # with no event by this step, the mission is lost
    budgets: Float[Tensor, "row bound"]  # the risk that may still be taken


class Root(NamedTuple):
    """Where each row's search begins."""

    scene: Scene
    agent: State  # each coordinate [row]
    constraint: Int[Tensor, " row"]  # the number of its hard constraint
    states: Int[Tensor, "row automaton"]
    incumbent: Int[Tensor, "row step"]  # the controls of the route to beat, then −1
    lookahead: Int[Tensor, " row"]  # how far to follow the targets
    goal_depth: Int[Tensor, " row"]  # how far to follow the co-safety part, once the targets are left behind
    safety_depth: Int[Tensor, " row"]  # how far to follow a hard constraint of which only the safety part is left
    clear_depth: Int[Tensor, " row"]  # how far to go on, if only to keep clear of team mates
    times: Int[Tensor, " row"]  # the present step, which is the same in all rows
    past: Float[Tensor, "row signal time"]
    memory: Any = ()  # the rollout's
    mates: Mates | None = None


class Prediction(NamedTuple):
    """What a rollout expects of each candidate's latest look."""

    detection: Float[Tensor, "row candidate target"]  # the chance of a true sighting, given no event before
    travel: Float[Tensor, "row candidate site"]  # steps to what is still unseen; the search adds the goals
    waste: Float[Tensor, "row _candidate _target"]  # probability mass that the route has made harder to search
    memory: Any  # of all candidates, for `BeliefRollout.select`
    claimed: Float[Tensor, "row candidate target"] | None = None  # the share of what is unseen that mates will find


class Accrued(NamedTuple):
    """Sums along a route, over the branches in which there is an event."""

    states: Int[Tensor, "row route automaton"]  # given no event
    survival: Float[Tensor, "row route"]  # the chance of no event
    won: Float[Tensor, "row route"]  # the chance of an event, and of success after it
    lost: Float[Tensor, "row route automaton"]  # that of an event and of failure after it, by the automaton to blame
    waited: Float[Tensor, "row route"]  # the expected steps without an event
    spent: Float[Tensor, "row route bound"]  # the risk taken


class Estimate(NamedTuple):
    """What a route is worth if it ends at this depth."""

    chance: Float[Tensor, "row route"]  # of success, if the hard constraint is met
    objective: Float[Tensor, "row route"]  # the same with tie-breaks, in float64
    blame: Float[Tensor, "row route automaton"]  # the chance of failure
    missed: Float[Tensor, "row route target"]  # 1 if a sighting would be an event, so that going on implies a miss
    sighting: Float[Tensor, "row route target"]  # the `detection` and `travel` of the `Prediction`
    travel: Float[Tensor, "row route site"]
    searching: Bool[Tensor, "row route"]  # the targets still matter, so it is worth going deeper


class Survivors(NamedTuple):
    chosen: Int[Tensor, "row beam"]  # the candidates that become the next beams
    agent: State  # their poses
    missed: Float[Tensor, "row beam target"]  # and their `Estimate.missed`
    before: Accrued  # of all candidates, before this depth and after it
    after: Accrued


class Leaves(NamedTuple):
    """The nodes at which a `LeafValue` is asked for."""

    variant: Int[Tensor, " row"]
    states: Int[Tensor, "row candidate outcome automaton"]  # these also say which step it is
    travel: Float[Tensor, "row candidate site"]  # steps, for any outcome; it stands for the pose and the belief


@runtime_checkable
class LeafValue(Protocol):
    """A named tuple of tensors. Compiled code takes any length but 0 or 1 in the first dimension of each."""

    def value(self, automata: Automata, leaves: Leaves) -> Float[Tensor, "row candidate outcome"]:
        """The chance of success from each leaf, which is 0 where any automaton has rejected.

        It must be a calibrated probability, since it ends up in `Pilot.probability`. `automata.finds` has a row for
        each outcome; task allocation asks for the miss alone. `Problem.sites` gives the signal of each site.
        """


class Step(NamedTuple):
    """One depth of a search, as a rollout is shown it."""

    scene: Scene
    clock: Clock
    agent: State  # the candidates' poses; each coordinate broadcasts to [row, beam, control]
    met: Float[Tensor, "row candidate region"]  # 1 where the latest leg meets a region
    mates: MateLooks | None
    automata: Automata
    bounds: Bounds
    leaf: LeafValue | None  # None while it is being calibrated


@runtime_checkable
class BeliefRollout(Protocol):
    """Carries the belief along every beam, given that no event has happened. It is a named tuple without tensors.

    Its *memory* is a tree of tensors by row. If the search is compiled, that has `widened(beams)`, which repeats the
    root's one beam.
    """

    def open(self, root: Root, belief: Belief, automata: Automata, time: int) -> Any:
        """The memory at the root, for a search that begins at the step `time`."""

    def share(self, scene: Scene, memory: Any, mates: Mates, clocks: Clocks) -> tuple[Any, Sightings]:
        """The memory at the root beside a coalition, and what that will see. Only a team's search calls this."""

    def observe(self, step: Step, memory: Any) -> Prediction:
        """Move the targets on by a step, and look from every candidate."""

    def score(self, step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
        """Add this look to each candidate's sums, and say what the candidate is worth."""

    def select(self, step: Step, memory: Any, survivors: Survivors) -> Any:
        """The memory of the next beams: Bayes' rule for their misses."""


class Rules(NamedTuple):
    """What a compiled search is specialised to."""

    width: int
    rollout: BeliefRollout | None  # None for a search that looks for nothing
    goals: tuple[int, ...]  # the regions that can help the mission
    turns_first: int  # the number of turns, if each is taken first (see `fan_out`), and else 0
    tested_axes: tuple[int, ...] = ()  # the coordinates, other than x and y, that the formula tests
    explores: bool = False  # see `search/pruning.py`

"""What stays the same throughout one of the tour's searches."""

from typing import Any, NamedTuple, Protocol, runtime_checkable

from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.models.regions import Point
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.company import Company, Help
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import Clock
from torch_prstl.planning.travel import Scales
from torch_prstl.runtime.tensors import State


class Scene(NamedTuple):
    world: World
    scales: Scales
    variant: Int[Tensor, " row"]
    grain: Float[Tensor, "row state"]  # the most that a step changes each coordinate
    top_speed: Float[Tensor, " row"]
    outlines: Point  # of the goals
    sought: Bool[Tensor, "row target"]
    scouted: Bool[Tensor, "row target"]  # see `hunches.py`
    vouched: Bool[Tensor, " row"]  # the promise answers for the parts that name only regions
    searchers: Int[Tensor, " row"]  # the drones of its squad
    odds: Float[Tensor, " row"]  # how many times better their odds are than those of the tables, which are for one
    edge_price: Float[Tensor, " row"]  # see `raster.py`
    expiry: Int[Tensor, " row"]  # with no news by this step, the mission is lost
    budgets: Float[Tensor, "row bound"]


class Sight(NamedTuple):
    chance: Float[Tensor, "row candidate target"]  # of a real sighting, if none came before
    travel: Float[Tensor, "row candidate target"]  # steps to what is still unseen
    waste: Float[Tensor, "row _candidate _target"]  # chance that the route has spoiled for later
    pending: Any  # for `Eyes.remember`
    claimed: Float[Tensor, "row candidate target"] | None = None  # the share of what is unseen that mates will find


@runtime_checkable
class Eyes(Protocol):
    """`memory` is what is carried along the beams. Poses broadcast to [row, beam, control]."""

    def open(self, scene: Scene, belief: Belief, remaining: int) -> Any: ...

    def look(self, scene: Scene, memory: Any, agent: State, clock: Clock, help: Help | None) -> Sight: ...

    def remember(
        self,
        world: World,
        pending: Any,
        chosen: Int[Tensor, "row beam"],
        agent: State,
        missed: Float[Tensor, "row beam target"],
    ) -> Any: ...


@runtime_checkable
class TeamEyes(Eyes, Protocol):
    def share(self, scene: Scene, memory: Any, company: Company, clocks: Clocks) -> tuple[Any, tuple[Tensor, Tensor]]:
        """The memory of a drone that searches beside its squad, and the `Company.sightings`."""


class Rules(NamedTuple):
    width: int
    eyes: Eyes | None  # None for a search that looks for nothing
    groups: tuple[int, ...]  # the sizes of the outlook's groups of machines
    goals: tuple[int, ...]  # the regions that can help the mission
    turns_first: int  # the number of turns, if each is taken first (see `fan_out`), and else 0
    gauges: tuple[int, ...] = ()  # the coordinates, other than x and y, that the formula tests
    explores: bool = False  # see `crowding.py`

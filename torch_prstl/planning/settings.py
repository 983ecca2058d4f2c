"""Which planner flies, and how widely and deeply it searches."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch_prstl.inputs.errors import KeyProblem, require_count, shown
from torch_prstl.mission.custom import Custom, instantiate
from torch_prstl.planning.tour.config import TourConfig


class Traits(NamedTuple):
    """What the rest of the program may need to know of a planner, in place of its name."""

    searches: bool = False  # it runs a beam search
    is_exhaustive: bool = False  # that search keeps every candidate
    tries_sightings: bool = False  # it evaluates the formula on hypothetical sightings at every step
    holds_route: bool = False  # it keeps its route from step to step, and searches only on events
    is_deterministic: bool = False  # it is a function of the history, so episodes with equal histories share its work
    is_open_loop: bool = False  # its route depends on nothing that is observed or computed
    predicts_success: bool = False  # its score estimates the chance of success


PLANNERS = {
    "tour": Traits(searches=True, holds_route=True, is_deterministic=True, predicts_success=True),
    "paper": Traits(searches=True),
    "exhaustive": Traits(searches=True, is_exhaustive=True),
    "greedy": Traits(tries_sightings=True),
    "lawnmower": Traits(),
    "spiral": Traits(),
    "random": Traits(is_open_loop=True),
}
DEFAULT_PLANNER = "tour"


@dataclass(frozen=True)
class PlannerSettings:
    name: str = DEFAULT_PLANNER
    beams: int = 10  # the paper's N
    lookahead: int | None = None  # the deepest search, in steps; None leaves it to the planner
    own: Custom | None = field(default=None, compare=False)  # the user's planner, of which `name` is then a label
    tour: TourConfig = field(default=TourConfig(), repr=False)  # internal: only tests and ablations change it

    def __post_init__(self) -> None:
        if self.name not in PLANNERS and self.own is None:
            raise ValueError(f"planner: there is no planner {self.name!r}; choose one of {', '.join(PLANNERS)}")
        require_count("planner.beams", self.beams)
        if self.lookahead is not None:
            require_count("planner.lookahead", self.lookahead)

    @property
    def traits(self) -> Traits:
        return PLANNERS[self.name] if self.own is None else Traits()

    @staticmethod
    def of(planner: Any, beams: Any, lookahead: Any, allow_code: bool) -> "PlannerSettings":
        """`planner` is a built-in one's name, an object, or what builds one: a dotted name or a `_target_` mapping."""
        if isinstance(planner, str) and not is_own(planner):
            return PlannerSettings(planner, beams, lookahead)
        recipe = {"_target_": planner} if isinstance(planner, str) else dict(planner) if is_own(planner) else None
        if recipe is not None:
            try:
                planner = instantiate(recipe, allow_code)
            except KeyProblem as error:
                raise ValueError(f"planner: {error.problem}") from error.__cause__
        if isinstance(planner, type):
            raise ValueError(f"planner: is the class {planner.__name__}; give an instance of it")
        if not callable(getattr(planner, "act", None)):
            raise ValueError(
                f"planner: {shown(planner)} is no planner; choose one of {', '.join(PLANNERS)}, "
                "or give an object with a method act(view), or name what builds one with _target_"
            )
        name = label(recipe) if recipe else f"{type(planner).__module__}.{type(planner).__qualname__}"
        return PlannerSettings(name, beams, lookahead, Custom(model=planner, recipe=recipe))

    def to_dict(self) -> dict[str, Any]:
        return {"name": self.name, "beams": self.beams, "lookahead": self.lookahead}


def is_own(planner: object) -> bool:
    """Whether plain data names code."""
    return "_target_" in planner if isinstance(planner, Mapping) else isinstance(planner, str) and "." in planner


def label(recipe: Mapping[str, Any]) -> str:
    arguments = ", ".join(f"{key}={value}" for key, value in recipe.items() if key != "_target_")
    return f"{recipe['_target_']}({arguments})" if arguments else str(recipe["_target_"])

"""Which planner flies, and how widely and deeply it searches."""

from dataclasses import dataclass

from torch_prstl.inputs.errors import require_count

PLANNERS = ("tour", "paper", "exhaustive", "greedy", "lawnmower", "spiral", "random")
DEFAULT_PLANNER = "tour"


@dataclass(frozen=True)
class PlannerSettings:
    name: str = DEFAULT_PLANNER
    beams: int = 10  # the paper's N
    lookahead: int | None = None  # the deepest search, in steps; None leaves it to the planner

    def __post_init__(self) -> None:
        if self.name not in PLANNERS:
            raise ValueError(f"planner: there is no planner {self.name!r}; choose one of {', '.join(PLANNERS)}")
        require_count("planner.beams", self.beams)
        if self.lookahead is not None:
            require_count("planner.lookahead", self.lookahead)

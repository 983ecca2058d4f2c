"""Which planner flies, and how widely and deeply it searches."""

from dataclasses import dataclass
from numbers import Integral

PLANNERS = ("tour", "paper", "exhaustive", "greedy", "lawnmower", "random")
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


def require_count(key: str, value: object, least: int | None = 1, most: int | None = None) -> None:
    """Refuse anything but a whole number in range."""
    if isinstance(value, bool) or not isinstance(value, Integral) or (least is not None and int(value) < least):
        bound = "" if least is None else f" of at least {least}"
        raise ValueError(f"{key}: must be a whole number{bound}, not {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"{key}: {value:,} is past the limit of {most:,}")

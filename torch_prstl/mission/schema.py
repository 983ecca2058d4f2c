"""What a mission holds. The fields are the keys of a mission file."""

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic import BaseModel, ConfigDict

from torch_prstl.logic.formula import Formula

Pair = tuple[float, float]


class Section(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", arbitrary_types_allowed=True)


@dataclass(frozen=True, eq=False)
class Cells:
    """A distribution as upright boxes inside the area, each filled evenly. A weighted point is a box of size 0."""

    centres: Float[np.ndarray, "cell 2"]
    sizes: Float[np.ndarray, "cell 2"]
    mass: Float[np.ndarray, " cell"]  # positive, sums to 1


class Custom(Section):
    """A model of the user's own; `model` is the object."""

    model: Any


class Area(Section):
    x: Pair
    y: Pair


class Start(Section):
    x: float
    y: float
    heading_deg: float


class Agent(Section):
    start: Start
    speed: float
    turns_deg: tuple[float, ...]


class Wind(Section):
    steady: Pair = (0.0, 0.0)  # metres a step
    gust: float = 0.0  # standard deviation of a fresh push along each axis, metres a step


class Camera(Section):
    range: float
    fov_deg: float
    alpha: float
    falloff: float
    false_alarm: float = 0.0


class GaussianPrior(Section):
    kind: Literal["gaussian"]
    mean: Pair
    std: Pair


class MixturePart(Section):
    weight: float
    mean: Pair
    std: Pair


class MixturePrior(Section):
    kind: Literal["mixture"]
    parts: tuple[MixturePart, ...]


class UniformPrior(Section):
    kind: Literal["uniform"]


class MapPrior(Section):
    kind: Literal["map"]
    path: str
    cells: Cells


class Static(Section):
    kind: Literal["static"]


class RandomWalk(Section):
    kind: Literal["random_walk"]
    speed: float
    drift: Pair = (0.0, 0.0)


class Cover(Section):
    """Spells during which the target cannot be seen."""

    share: float  # of the time, in the long run
    steps: float  # the mean length of a spell


class Target(Section):
    prior: GaussianPrior | MixturePrior | UniformPrior | MapPrior | Custom
    motion: Static | RandomWalk | Custom = Static(kind="static")
    cover: Cover | None = None


class Circle(Section):
    kind: Literal["circle"]
    center: Pair
    radius: float
    outside: bool = False


class Polygon(Section):
    kind: Literal["polygon"]
    points: tuple[Pair, ...]
    outside: bool = False

    @property
    def rings(self) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        """Outlines, not closed. A point is inside where their winding numbers do not sum to 0."""
        return (np.array(self.points, dtype=float),)


class Origin(Section):
    lat: float
    lon: float
    altitude: float


class Mission(Section):
    formula: Formula
    stop: Literal["decided", "camera_off"] = "decided"
    area: Area
    agent: Agent | Custom
    camera: Camera | Custom
    wind: Wind = Wind()
    targets: dict[str, Target] = {}
    regions: dict[str, Circle | Polygon] = {}
    origin: Origin | None = None

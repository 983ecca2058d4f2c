"""Named parts of the plane."""

from typing import Annotated, Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic import PlainValidator, ValidationInfo

from torch_prstl.limits import MAX_CORNERS
from torch_prstl.mission.errors import KeyProblem
from torch_prstl.mission.fields import Flag, Pair, Positive, Section, listed, of_kind


class Circle(Section):
    kind: Literal["circle"]
    center: Pair
    radius: Positive
    outside: Flag = False


class Polygon(Section):
    kind: Literal["polygon"]
    points: Annotated[tuple[Pair, ...], listed("at least three [x, y] corners", 3, MAX_CORNERS)]
    outside: Flag = False

    def model_post_init(self, context: Any) -> None:
        if np.linalg.matrix_rank(np.subtract(self.points, self.points[0])) < 2:
            raise KeyProblem("points", "all lie on one line; give the polygon some width")

    @property
    def rings(self) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        """Outlines, not closed. A point is inside where their winding numbers do not sum to 0."""
        corners = np.array(self.points, dtype=float)
        return (corners[(corners != np.roll(corners, -1, axis=0)).any(axis=1)],)


def _region(data: object, info: ValidationInfo) -> Section:
    return of_kind(data, (Circle, Polygon), info.context)


Region = Annotated[Circle | Polygon, PlainValidator(_region)]

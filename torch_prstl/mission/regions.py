"""Named parts of the plane."""

from typing import Annotated, Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic import PlainValidator, PrivateAttr

from torch_prstl.geo.outlines import Outlines, read_outlines
from torch_prstl.inputs.errors import KeyProblem, MissionError
from torch_prstl.inputs.fields import Flag, NonNegative, Pair, Positive, Section, listed, of_kind
from torch_prstl.inputs.limits import MAX_CORNERS
from torch_prstl.mission.datafile import ClosedLines, FileSection, Where

_FEW_CORNERS = 256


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


class Box(Section):
    kind: Literal["box"]
    x: Pair
    y: Pair
    outside: Flag = False

    def model_post_init(self, context: Any) -> None:
        for key, (low, high) in (("x", self.x), ("y", self.y)):
            if low >= high:
                raise KeyProblem(key, f"must be [low, high], with low below high, not [{low:g}, {high:g}]")

    @property
    def rings(self) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        (west, east), (south, north) = self.x, self.y
        return (np.array([[west, south], [east, south], [east, north], [west, north]], dtype=float),)


class FileRegion(FileSection):
    kind: Literal["file", "geojson"]
    where: Where | None = None
    outside: Flag = False
    buffer: NonNegative | None = None
    closed_lines: ClosedLines | None = None
    _near: Outlines = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        keys = self.crs, self.where or {}, self.buffer or 0.0, self.outside, self.closed_lines
        self._load(lambda file: read_outlines(file, context.site, *keys), context.site)
        self._near, self.__dict__["outside"] = self._contents, self._contents.outside

    def keep_within(self, reach: Float[np.ndarray, "2 2"] | None) -> None:
        """A country's airspace is mostly beyond any flight, and every corner costs the planner time."""
        if reach is not None and sum(map(len, self.rings)) > _FEW_CORNERS:
            self._near = self._contents.near(reach)
        if reach is not None and sum(map(len, self.rings)) > MAX_CORNERS:
            self._near = self._near.cut_to(reach)
        if (count := sum(map(len, self.rings))) > MAX_CORNERS:
            problem = f"has {count:,} corners{' within reach' * (reach is not None)}, past the limit of {MAX_CORNERS:,}"
            raise MissionError(f"{self._file}: {problem}; simplify it, or pick with where")

    @property
    def outlines(self) -> Outlines:
        return self._near

    @property
    def rings(self) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        """Outlines that do not cross, not closed: each anticlockwise shell, then its clockwise holes."""
        return self._near.rings

    def identity(self) -> dict[str, Any]:
        rings = [ring.round(4).tolist() for ring in self._contents.rings]
        return {"kind": self.kind, "outside": self.outside, "rings": rings}


def _region(data: object, info: Any) -> Section:
    return of_kind(data, (Circle, Polygon, Box, FileRegion), info.context)


Region = Annotated[Circle | Polygon | Box | FileRegion, PlainValidator(_region)]

"""Named parts of the plane."""

from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from jaxtyping import Float
from pydantic import PlainValidator

from torch_prstl.geo.readers.geojson import read_rings
from torch_prstl.geo.site import Site
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown
from torch_prstl.inputs.fields import Flag, Pair, Positive, Section, listed, of_kind
from torch_prstl.inputs.limits import MAX_CORNERS
from torch_prstl.mission.datafile import FileSection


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


def _properties(value: object) -> object:
    if not isinstance(value, dict) or not all(isinstance(item, str | int | float) for item in value.values()):
        raise MissionError(f"must give properties and their values, as in {{name: airfield}}, not {shown(value)}")
    return value


class GeoJson(FileSection):
    kind: Literal["geojson"]
    where: Annotated[dict[str, Any], PlainValidator(_properties)] | None = None
    outside: Flag = False

    def _read(self, file: Path, site: Site) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        return read_rings(file, site, self.crs, self.where or {})

    @property
    def rings(self) -> tuple[Float[np.ndarray, "_corner 2"], ...]:
        """Outlines that do not cross, not closed: each anticlockwise shell, then its clockwise holes."""
        return self._contents

    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "outside": self.outside, "rings": [ring.round(4).tolist() for ring in self.rings]}


def _region(data: object, info: Any) -> Section:
    return of_kind(data, (Circle, Polygon, Box, GeoJson), info.context)


Region = Annotated[Circle | Polygon | Box | GeoJson, PlainValidator(_region)]

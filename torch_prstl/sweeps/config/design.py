"""The cells of a sweep: the product of a grid, a list of cells and a sample, of which any may be absent."""

import json
import math
from collections import defaultdict, deque
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NamedTuple

from torch_prstl.sweeps.config.names import Namer, value_text
from torch_prstl.sweeps.config.sample import Sample

Grid = dict[str, list[Any]]
Values = dict[str, Any]  # by dotted key
LABEL = "label"


class Axis(NamedTuple):
    """One factor of the product: a key of the grid, the listed cells, or the sample."""

    kind: Literal["grid", "cells", "sample"]
    title: str
    points: list[Values]

    def texts(self) -> list[str]:
        if self.kind == "grid":
            return [value_text(self.title, point[self.title]) for point in self.points]
        namer = Namer(_choices(self.points))
        return [point.get(LABEL) or namer.name(None, point) or "unchanged" for point in self.points]


@dataclass(frozen=True)
class Design:
    """A plain run has the empty design, which has one cell and is false.

    Cells count from 0, through the grid, the list and the sample, with the last changing fastest. Where a folder has
    been extended its cells keep their numbers, and `order` gives each number's position in the product.
    """

    grid: Grid = field(default_factory=dict)
    listed: list[Values] = field(default_factory=list)  # each may have a `LABEL`
    sample: Sample | None = None
    order: list[int] = field(default_factory=list)

    @staticmethod
    def from_dict(data: Mapping[str, Any]) -> "Design":
        sample = Sample(**data["sample"]) if "sample" in data else None
        return Design(data["grid"], data.get("listed", []), sample, data.get("order", []))

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value or key == "grid"}

    def as_written(self) -> dict[str, Any]:
        """Under the keys of a sweep file."""
        sample = self.sample and {"count": self.sample.count, "seed": self.sample.seed, "ranges": self.sample.ranges}
        sections = {"grid": self.grid, "cells": self.listed, "sample": sample}
        return {name: section for name, section in sections.items() if section}

    def __bool__(self) -> bool:
        return bool(self.grid or self.listed or self.sample)

    @cached_property
    def size(self) -> int:
        points = self.sample.count if self.sample else 1
        return math.prod(map(len, self.grid.values())) * max(len(self.listed), 1) * points

    @cached_property
    def axes(self) -> list[Axis]:
        axes = [Axis("grid", key, [{key: value} for value in values]) for key, values in self.grid.items()]
        if self.listed:
            axes.append(Axis("cells", "cells", self.listed))
        if self.sample:
            axes.append(Axis("sample", "sample", self.sample.points()))
        return axes

    @cached_property
    def choices(self) -> Grid:
        """Each swept key with the values that it is given; a sampled one, with the ends of its range."""
        return self.grid | _choices(self.listed) | (self.sample.ranges if self.sample else {})

    @cached_property
    def everywhere(self) -> set[str]:
        """The keys that every cell sets. A listed cell may leave a key to the settings."""
        return set(self.choices) - {key for key in _choices(self.listed) if any(key not in one for one in self.listed)}

    @property
    def has_labels(self) -> bool:
        return any(LABEL in one for one in self.listed)

    def position(self, index: int) -> int:
        return self.order[index] if self.order else index

    def places(self, index: int) -> list[int]:
        """Which point of each axis the cell takes."""
        places = []
        rest = self.position(index)
        for axis in reversed(self.axes):
            rest, place = divmod(rest, len(axis.points))
            places.append(place)
        return places[::-1]

    def values(self, index: int) -> Values:
        return {key: value for point in self._points(index) for key, value in point.items() if key != LABEL}

    def label(self, index: int) -> str | None:
        return next((point[LABEL] for point in self._points(index) if LABEL in point), None)

    def name(self, index: int) -> str:
        """Such as `07_alpha=0.5,beams=10`: the number, and what sets the cell apart. It can name a folder."""
        unlabelled = {key: value for point in self._points(index) if LABEL not in point for key, value in point.items()}
        name = self._namer.name(self.label(index), unlabelled)
        return f"{index:0{len(str(self.size - 1))}}_{name}".rstrip("_.")

    def numbered_after(self, earlier: "Design") -> "Design":
        """With the numbers that its cells have in `earlier`. New cells take those that are left, and then new ones."""
        if self.size < earlier.size:
            return self
        if json.dumps(self.to_dict()) == json.dumps(replace(earlier, order=[]).to_dict()):
            return earlier
        positions: defaultdict[str, deque[int]] = defaultdict(deque)
        for index in range(self.size):
            positions[signature(self.values(index))].append(self.position(index))
        matches = (positions[signature(earlier.values(index))] for index in range(earlier.size))
        kept = [match.popleft() if match else None for match in matches]
        new = deque(sorted(position for left in positions.values() for position in left))
        order = [new.popleft() if position is None else position for position in kept]
        order += new
        return replace(self, order=[] if order == sorted(order) else order)

    def _points(self, index: int) -> list[Values]:
        return [axis.points[place] for axis, place in zip(self.axes, self.places(index), strict=True)]

    @cached_property
    def _namer(self) -> Namer:
        return Namer({key: values for key, values in self.choices.items() if values[1:] or key not in self.grid})


def signature(values: Values) -> str:
    """Equal for equal values, in whatever order their keys stand and whether 20 is written 20.0."""
    plain = {key: int(one) if isinstance(one, float) and one.is_integer() else one for key, one in values.items()}
    return json.dumps(plain, sort_keys=True)


def _choices(points: list[Values]) -> Grid:
    choices: Grid = {}
    for point in points:
        for key, value in point.items():
            if key != LABEL:
                choices.setdefault(key, []).append(value)
    return choices

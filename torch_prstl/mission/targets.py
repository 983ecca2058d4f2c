"""Targets: where they may be at first, how they move, and when they are hidden."""

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, PlainValidator

from torch_prstl.geo.cells import Cells, warn_of_cut
from torch_prstl.geo.maps import MapOptions, read_forecast, read_map
from torch_prstl.geo.site import Area, Site
from torch_prstl.geo.tracks import Ensemble
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown
from torch_prstl.inputs.fields import (
    NonNegative,
    Pair,
    Positive,
    Section,
    Share,
    listed,
    of_kind,
    one_of,
    within,
)
from torch_prstl.inputs.limits import MAX_MIXTURE_PARTS
from torch_prstl.mission.custom import Custom, or_custom
from torch_prstl.mission.datafile import ClosedLines, Columns, FileSection, Where

_LEAST_MASS_IN_AREA = 1e-6

Spread = Annotated[
    tuple[Positive, Positive],
    listed("two numbers (or one number for both axes)", 2, 2),
    BeforeValidator(lambda value: value if isinstance(value, list | tuple) else (value, value)),
]


class _Gaussian(Section):
    mean: Pair
    std: Spread

    def mass_in(self, area: Area) -> float:
        return math.prod(
            (math.erf((high - mean) / std / math.sqrt(2)) - math.erf((low - mean) / std / math.sqrt(2))) / 2
            for (low, high), mean, std in zip((area.x, area.y), self.mean, self.std, strict=True)
        )


def _require_mass(mass: float, area: Area, what: str) -> None:
    if mass < _LEAST_MASS_IN_AREA:
        raise MissionError(f"has practically no mass inside the area ({area}); change mean, std or area")
    warn_of_cut(1 - mass, area, what)


class GaussianPrior(_Gaussian):
    kind: Literal["gaussian"]

    def model_post_init(self, context: Any) -> None:
        if context:
            area = context.site.area
            _require_mass(self.mass_in(area), area, f"the Gaussian prior at [{self.mean[0]:g}, {self.mean[1]:g}]")


class MixturePart(_Gaussian):
    weight: NonNegative


class MixturePrior(Section):
    kind: Literal["mixture"]
    parts: Annotated[tuple[MixturePart, ...], listed("{weight, mean, std}", 1, MAX_MIXTURE_PARTS)]

    def model_post_init(self, context: Any) -> None:
        total = sum(part.weight for part in self.parts)
        if total == 0:
            raise KeyProblem("parts", "every weight is 0; at least one must be above 0")
        if context:
            area = context.site.area
            mass, (x, y) = sum(part.weight / total * part.mass_in(area) for part in self.parts), self.parts[0].mean
            _require_mass(mass, area, f"the mixture whose first part is at [{x:g}, {y:g}]")


class UniformPrior(Section):
    kind: Literal["uniform"]


def _band(value: object) -> int:
    if type(value) is not int or not 1 <= value < 2**16:
        raise MissionError(f"must be a band's number, counted from 1, not {shown(value)}")
    return value


class MapPrior(FileSection):
    kind: Literal["map"]
    first_row: Annotated[Literal["north", "south"], one_of("north", "south")] | None = None
    nodata: Annotated[float, within("a number", lambda _: True, most=math.inf)] | None = None
    band: Annotated[int, PlainValidator(_band)] | None = None
    columns: Columns | None = None
    where: Where | None = None
    buffer: NonNegative | None = None
    closed_lines: ClosedLines | None = None
    sparse_keys: ClassVar[tuple[str, ...]] = ("columns", "where", "buffer", "closed_lines")

    def model_post_init(self, context: Any) -> None:
        super().model_post_init(context)
        keys = self.first_row, self.nodata, self.band, self.where, self.buffer, self.closed_lines
        self._load(
            lambda file: read_map(file, context.site, MapOptions(self.crs, self.columns or {}, *keys)), context.site
        )

    @property
    def cells(self) -> Cells:
        return self._contents

    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "cells": self.cells.digest}


class ForecastPrior(FileSection):
    """The target is one of a drift model's members, and moves as that does. Its `motion` comes on top."""

    kind: Literal["forecast"]
    columns: Columns | None = None

    def lay_out(self, site: Site, horizon: int) -> None:
        self._load(
            lambda file: read_forecast(file, site, MapOptions(self.crs, self.columns or {}), horizon), site, horizon
        )

    @property
    def ensemble(self) -> Ensemble:
        return self._contents

    def frozen(self) -> "ForecastPrior":
        """With every member staying where it is at step 0."""
        twin = self.model_copy()
        twin._contents = self.ensemble.frozen()
        return twin

    def identity(self) -> dict[str, Any]:
        return {"kind": self.kind, "members": self.ensemble.digest}


class Static(Section):
    kind: Literal["static"]


class RandomWalk(Section):
    kind: Literal["random_walk"]
    speed: NonNegative
    drift: Pair = (0.0, 0.0)


class Cover(Section):
    """Spells during which the target cannot be seen."""

    share: Share  # of the time, in the long run
    steps: Annotated[float, within("at least 1", lambda value: value >= 1)]  # the mean length of a spell

    def model_post_init(self, context: Any) -> None:
        # The chance of hiding, share / (1 - share) / steps, cannot pass 1.
        needed = self.share / (1 - self.share)
        if self.steps * (1 + 1e-12) < needed:
            raise KeyProblem("steps", f"a share of {self.share:g} needs spells of at least {needed:.6g} steps")


def _prior(data: object, context: object) -> Section:
    return of_kind(data, (GaussianPrior, MixturePrior, UniformPrior, MapPrior, ForecastPrior), context)


def _motion(data: object, context: object) -> Section:
    return of_kind(data, (Static, RandomWalk), context)


class Target(Section):
    prior: Annotated[
        GaussianPrior | MixturePrior | UniformPrior | MapPrior | ForecastPrior | Custom, or_custom(_prior, "sample")
    ]
    motion: Annotated[Static | RandomWalk | Custom, or_custom(_motion, "step")] = Static(kind="static")
    cover: Cover | None = None

    def model_post_init(self, context: Any) -> None:
        if self.cover and (isinstance(self.prior, Custom) or isinstance(self.motion, Custom)):
            raise KeyProblem("cover", "needs a built-in prior and motion; model the hiding in your own, or remove it")

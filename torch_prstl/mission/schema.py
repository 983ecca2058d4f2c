"""What a mission holds. The fields are the keys of a mission file."""

import hashlib
import json
import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import BeforeValidator, PlainValidator, PrivateAttr

from torch_prstl.geo.cells import Cells
from torch_prstl.geo.site import Area, Origin, Site
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown, suggest
from torch_prstl.inputs.fields import Section, one_of, whole
from torch_prstl.inputs.limits import MAX_HORIZON, MAX_REGIONS, MAX_TARGETS
from torch_prstl.logic.formula import Constant, Formula
from torch_prstl.logic.parser import parse
from torch_prstl.logic.wellformed import checked_name
from torch_prstl.mission.custom import Custom, or_custom
from torch_prstl.mission.regions import Circle, GeoJson, Polygon, Region
from torch_prstl.mission.signals import Signals, checked_signals
from torch_prstl.mission.targets import (
    Cover,
    GaussianPrior,
    MapPrior,
    MixturePart,
    MixturePrior,
    RandomWalk,
    Static,
    Target,
    UniformPrior,
)
from torch_prstl.mission.vehicle import Agent, Camera, Start, Wind, check_heading, coordinates_of

__all__ = [
    "EFFECTS",
    "Agent",
    "Area",
    "Camera",
    "Cells",
    "Circle",
    "Cover",
    "Custom",
    "GaussianPrior",
    "GeoJson",
    "MapPrior",
    "Mission",
    "MixturePart",
    "MixturePrior",
    "Origin",
    "Polygon",
    "RandomWalk",
    "Start",
    "Static",
    "Target",
    "UniformPrior",
    "Wind",
]

FORMAT_VERSION = 1
EFFECTS = ("wind", "cover", "false_alarm")
_FARTHEST_IN_STEPS = 1e5  # float32 resolves a coordinate this many steps out to about 1% of a step


def _formula(value: object) -> Formula:
    if not isinstance(value, Formula | bool | str):
        raise MissionError(f'must be text in quotes, such as "F[0,30] target", not {shown(value)}')
    return Constant(value) if isinstance(value, bool) else parse(value) if isinstance(value, str) else value


def _named(most: int) -> BeforeValidator:
    def check(entries: object) -> dict[str, object]:
        if not isinstance(entries, dict):
            raise MissionError(f"must hold entries by name, as in `name: {{…}}`, not {shown(entries)}")
        if len(entries) > most:
            raise MissionError(f"has {len(entries):,} entries, past the limit of {most:,}")
        named = {checked_name(name): entry for name, entry in entries.items()}
        if len(named) < len(entries):
            raise MissionError("has a duplicate name, with its accents typed in two ways; keep one")
        return named

    return BeforeValidator(check)


def _agent(data: object, context: object) -> Section:
    return Agent.model_validate(data)


def _camera(data: object, context: object) -> Section:
    return Camera.model_validate(data)


class Mission(Site):
    """A checked mission. Make one with `load_mission`."""

    formula: Annotated[Formula, PlainValidator(_formula)]
    horizon: Annotated[int, whole("steps", 0, MAX_HORIZON)] = 0  # the last step; the formula's, unless it is given
    stop: Annotated[Literal["decided", "camera_off"], one_of("decided", "camera_off")] = "decided"
    agent: Annotated[Agent | Custom, or_custom(_agent, "start", "controls", "step")]
    camera: Annotated[Camera | Custom | None, or_custom(_camera, "likelihood")] = None
    wind: Wind = Wind()
    targets: Annotated[dict[str, Target], _named(MAX_TARGETS)] = {}  # noqa: RUF012
    regions: Annotated[dict[str, Region], _named(MAX_REGIONS)] = {}  # noqa: RUF012
    format_version: int = FORMAT_VERSION
    sparse_keys: ClassVar[tuple[str, ...]] = ("horizon", "camera")
    _signals: Signals = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        for name in self.regions:
            if name in self.targets:
                raise KeyProblem(f"regions.{name}", "is also the name of a target; rename one of them")
        if "horizon" not in self.model_fields_set:
            self.__dict__["horizon"] = self._formulas_horizon()
        self._signals = checked_signals(
            self.formula, tuple(self.targets), tuple(self.regions), coordinates_of(self.agent)
        )
        if self.targets and self.camera is None:
            raise KeyProblem("camera", "is missing; add it, since the mission has targets")
        if self.targets and isinstance(self.camera, Camera):
            check_heading(self.agent, self.camera)
        self._check_precision()

    @property
    def signals(self) -> Signals:
        return self._signals

    @property
    def cut(self) -> int | None:
        """The horizon, if it cuts some window of the formula short."""
        return self.horizon if self.formula.horizon > self.horizon else None

    def _formulas_horizon(self) -> int:
        horizon = self.formula.horizon
        if horizon == math.inf:
            raise KeyProblem(
                "horizon", "is missing; the formula has an unbounded operator, so add the last step, as in horizon: 100"
            )
        if horizon > MAX_HORIZON:
            raise KeyProblem("formula", f"its horizon of {horizon:,} steps is past the limit of {MAX_HORIZON:,}")
        return int(horizon)

    def _check_precision(self) -> None:
        coordinates: dict[str, tuple[float, ...]] = {"area": (*self.area.x, *self.area.y)}
        lengths = {}
        if isinstance(self.agent, Agent):
            coordinates["agent.start"] = (self.agent.start.x, self.agent.start.y)
            lengths["agent.speed"] = self.agent.top_speed
        if isinstance(self.camera, Camera) and self.targets:
            lengths["camera.range"] = self.camera.range
        for key, values in coordinates.items():
            farthest = max(map(abs, values))
            for length_key, length in lengths.items():
                if farthest > _FARTHEST_IN_STEPS * max(length, 0.01):
                    raise KeyProblem(
                        key,
                        f"a coordinate of {farthest:,.0f} is too large for float32 beside {length_key} = {length:g}; "
                        "measure x and y from a point in the area, and give that point as origin: {lat: …, lon: …}",
                    )

    def fingerprint(self) -> str:
        """A hash of every value and of the data in the files named, wherever those files lie."""
        return hashlib.sha256(json.dumps(self.identity(), default=repr).encode()).hexdigest()

    def without(self, *effects: str) -> "Mission":
        """The same mission with some of `EFFECTS` switched off."""
        for effect in effects:
            if effect not in EFFECTS:
                raise MissionError(f"there is no effect {shown(effect)}; {suggest(effect, EFFECTS)}")
        changes: dict[str, object] = {}
        if "wind" in effects:
            changes["wind"] = Wind()
        if "cover" in effects:
            changes["targets"] = {name: t.model_copy(update={"cover": None}) for name, t in self.targets.items()}
        if "false_alarm" in effects and isinstance(self.camera, Camera):
            changes["camera"] = self.camera.model_copy(update={"false_alarm": 0.0})
        return self.model_copy(update=changes)

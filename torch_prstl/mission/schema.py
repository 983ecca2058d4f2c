"""What a mission holds. The fields are the keys of a mission file."""

import hashlib
import json
import math
from typing import Annotated, Any, ClassVar, Literal

import numpy as np
from jaxtyping import Float
from pydantic import BeforeValidator, PlainValidator, PrivateAttr, model_validator
from torch import Tensor

from torch_prstl.geo.cells import Cells
from torch_prstl.geo.site import Area, Origin, Site
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown, suggest, under
from torch_prstl.inputs.fields import NonNegative, Number, Section, one_of, whole
from torch_prstl.inputs.limits import MAX_DRONES, MAX_HORIZON, MAX_PARAMETERS, MAX_REGIONS, MAX_TARGETS
from torch_prstl.logic.formula import Constant, Formula
from torch_prstl.logic.parser import parse_with
from torch_prstl.logic.wellformed import checked_name
from torch_prstl.mission.custom import Custom
from torch_prstl.mission.parameters import check_parameters, used_parameters
from torch_prstl.mission.regions import Circle, FileRegion, Polygon, Region
from torch_prstl.mission.signals import Signals, checked_signals
from torch_prstl.mission.targets import (
    Cover,
    ForecastPrior,
    GaussianPrior,
    MapPrior,
    MixturePart,
    MixturePrior,
    RandomWalk,
    Static,
    Target,
    UniformPrior,
)
from torch_prstl.mission.team import AnyDrone
from torch_prstl.mission.vehicle import Agent, AnyAgent, AnyCamera, Camera, Start, Wind, check_heading, coordinates_of

__all__ = [
    "EFFECTS",
    "Agent",
    "Area",
    "Camera",
    "Cells",
    "Circle",
    "Cover",
    "Custom",
    "FileRegion",
    "ForecastPrior",
    "GaussianPrior",
    "MapPrior",
    "Mission",
    "MixturePart",
    "MixturePrior",
    "Origin",
    "Polygon",
    "RandomWalk",
    "Section",
    "Start",
    "Static",
    "Target",
    "UniformPrior",
    "Wind",
]

FORMAT_VERSION = 1
EFFECTS = ("wind", "cover", "false_alarm", "forecast")
_FARTHEST_IN_STEPS = 1e5  # float32 resolves a coordinate this many steps out to about 1% of a step


def _formula(value: object, info: Any) -> Formula:
    if not isinstance(value, Formula | bool | str):
        raise MissionError(f'must be text in quotes, such as "F[0,30] target", not {shown(value)}')
    if not isinstance(value, str):
        return Constant(value) if isinstance(value, bool) else value
    if "parameters" not in info.data:  # they are refused, and a fault of the formula would only follow from that
        return Constant(True)
    return parse_with(value, info.data["parameters"])


def _named(most: int, example: str = "{…}") -> BeforeValidator:
    def check(entries: object) -> dict[str, object]:
        if not isinstance(entries, dict):
            raise MissionError(f"must hold entries by name, as in `name: {example}`, not {shown(entries)}")
        if len(entries) > most:
            raise MissionError(f"has {len(entries):,} entries, past the limit of {most:,}")
        named = {checked_name(name): entry for name, entry in entries.items()}
        if len(named) < len(entries):
            raise MissionError("has a duplicate name, with its accents typed in two ways; keep one")
        return named

    return BeforeValidator(check)


class Mission(Site):
    """A checked mission. Make one with `load_mission`."""

    parameters: Annotated[dict[str, Number], _named(MAX_PARAMETERS, "30")] = {}  # noqa: RUF012
    formula: Annotated[Formula, PlainValidator(_formula)]  # with the values of the parameters filled in
    horizon: Annotated[int, whole("steps", 0, MAX_HORIZON)] = 0  # the last step; the formula's, unless it is given
    stop: Annotated[Literal["decided", "camera_off"], one_of("decided", "camera_off")] = "decided"
    agent: AnyAgent = None  # type: ignore[assignment]  # None only in a team, whose `members` each have theirs
    agents: Annotated[dict[str, AnyDrone], _named(MAX_DRONES)] = {}  # noqa: RUF012
    team_size: Annotated[int, whole("drones", 1, MAX_DRONES)] | None = None  # only the first so many fly
    separation: NonNegative = 0.0
    margin: NonNegative = 0.0  # metres of tracking error that routes allow for
    camera: AnyCamera = None
    wind: Wind = Wind()
    targets: Annotated[dict[str, Target], _named(MAX_TARGETS)] = {}  # noqa: RUF012
    regions: Annotated[dict[str, Region], _named(MAX_REGIONS)] = {}  # noqa: RUF012
    format_version: int = FORMAT_VERSION
    sparse_keys: ClassVar[tuple[str, ...]] = (
        "parameters",
        "horizon",
        "agent",
        "agents",
        "team_size",
        "separation",
        "margin",
        "camera",
        "step_seconds",
        "start_time",
    )
    _signals: Signals = PrivateAttr()
    _members: tuple["Mission", ...] = PrivateAttr(())
    _place: int = PrivateAttr(0)
    _warnings: tuple[str, ...] = PrivateAttr(())
    _formula_with_names: str | None = PrivateAttr(None)  # as it was written, if it uses a parameter

    @model_validator(mode="wrap")
    @classmethod
    def _keep_names(cls, data: Any, validate: Any) -> "Mission":
        mission = validate(data)
        if isinstance(data, dict) and isinstance(text := data["formula"], str):
            used = used_parameters(text, mission.parameters)
            for name in mission.parameters:
                if name not in used:
                    warn(f"parameters.{name}: the formula does not use it")
            for one in (mission, *mission._members) if used else ():
                one._formula_with_names = text
        return mission

    def model_post_init(self, context: Any) -> None:
        for name in self.regions:
            if name in self.targets:
                raise KeyProblem(f"regions.{name}", "is also the name of a target; rename one of them")
        if "horizon" not in self.model_fields_set:
            self.__dict__["horizon"] = self._formulas_horizon()
        self._check_team()
        self._enlist()
        coordinates = []
        for member in self.members:
            try:
                coordinates.append(coordinates_of(member.agent))
                member._check_vehicle()
            except KeyProblem as error:
                raise _of_drone(error, self.drones[member.place]) if self.drones else error from None
        check_parameters(self.parameters, self.formula, self.targets, self.regions, coordinates)
        signals = checked_signals(self.formula, tuple(self.targets), tuple(self.regions), self.drones, coordinates)
        for mission in (self, *self._members):
            mission._signals = signals
        self._fit_files()

    @property
    def warnings(self) -> tuple[str, ...]:
        """Those that were raised while it was loaded."""
        return self._warnings

    @property
    def drones(self) -> tuple[str, ...]:
        """The names of the drones that fly; none in a mission with `agent`."""
        return tuple(self.agents)[: self.team_size]

    @property
    def members(self) -> tuple["Mission", ...]:
        """For each drone, the mission with that drone's `agent` and `camera`. A lone agent is a team of one."""
        return self._members or (self,)

    @property
    def place(self) -> int:
        """Which of its team a member is."""
        return self._place

    def as_shown(self, tensor: Tensor, dim: int) -> Tensor:
        """Users see the dimension that runs over the drones only in a mission with `agents`."""
        return tensor if self.agents else tensor.squeeze(dim)

    @property
    def signals(self) -> Signals:
        return self._signals

    @property
    def cut(self) -> int | None:
        """The horizon, if it cuts some window of the formula short."""
        return self.horizon if self.formula.horizon > self.horizon else None

    def _fit_files(self) -> None:
        """What is kept of a forecast or a region depends on the whole mission."""
        site = Site.model_construct(**{key: getattr(self, key) for key in Site.model_fields})
        for name, target in self.targets.items():
            if isinstance(target.prior, ForecastPrior):
                if self.step_seconds is None:
                    raise KeyProblem(
                        "step_seconds", f"is missing; add a step's length, since {name} follows a forecast"
                    )
                with under(f"targets.{name}.prior"):
                    target.prior.lay_out(site, self.horizon)
        for name, region in self.regions.items():
            if isinstance(region, FileRegion):
                with under(f"regions.{name}"):
                    region.keep_within(self._reach())

    def _reach(self) -> Float[np.ndarray, "2 2"] | None:
        """The corners of a box that holds the area, any flight and all that it is measured from; if that is known."""
        agents = [member.agent for member in self.members if isinstance(member.agent, Agent)]
        if len(agents) < len(self.members):
            return None
        speed = max(agent.top_speed for agent in agents) + math.hypot(*self.wind.steady) + 6 * self.wind.gust
        far = speed * self.horizon + self.margin
        far += max((abs(test.level) for test in self.signals.tests if test.subject), default=0)
        places = np.array([*np.transpose([self.area.x, self.area.y]), *([one.start.x, one.start.y] for one in agents)])
        return np.array([places.min(axis=0) - far, places.max(axis=0) + far])

    def _check_team(self) -> None:
        if self.agent is None and not self.agents:
            raise KeyProblem("agent", "is missing; add it, or agents for a team")
        if self.agent is not None and self.agents:
            raise KeyProblem("agents", "stands in place of agent; remove one of them")
        if (self.team_size or 0) > max(len(self.agents), 1):
            raise KeyProblem("team_size", f"is {self.team_size}, but agents lists only {len(self.agents)}")

    def _enlist(self) -> None:
        self._members, members = (), []
        for place, drone in enumerate(self.agents[name] for name in self.drones):
            members.append(self.model_copy(update={"agent": drone.agent, "camera": drone.camera or self.camera}))
            members[-1]._place = place
        self._members = tuple(members)

    def _check_vehicle(self) -> None:
        if self.targets and self.camera is None:
            raise KeyProblem("camera", "is missing; add it, since the mission has targets")
        if self.targets and isinstance(self.camera, Camera):
            check_heading(self.agent, self.camera)
        self._check_precision()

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

    def to_dict(self) -> dict[str, Any]:
        data = super().to_dict()
        return data | {"formula": self._formula_with_names or data["formula"]}

    def identity(self) -> dict[str, Any]:
        """It is the same mission whether a number is written out or named."""
        return {key: value for key, value in super().identity().items() if key != "parameters"}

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
        if "cover" in effects or "forecast" in effects:
            changes["targets"] = {name: _without(target, effects) for name, target in self.targets.items()}
        if "false_alarm" in effects:
            changes |= _without_false_alarms(self.camera)
            if self.agents:
                changes["agents"] = {
                    name: one.model_copy(update=_without_false_alarms(one.camera)) for name, one in self.agents.items()
                }
        mission = self.model_copy(update=changes)
        mission._enlist()
        return mission


def _without(target: Target, effects: tuple[str, ...]) -> Target:
    changes: dict[str, object] = {"cover": None} if "cover" in effects else {}
    if "forecast" in effects and isinstance(target.prior, ForecastPrior):
        changes["prior"] = target.prior.frozen()
    return target.model_copy(update=changes)


def _without_false_alarms(camera: Camera | Custom | None) -> dict[str, object]:
    return {"camera": camera.model_copy(update={"false_alarm": 0.0})} if isinstance(camera, Camera) else {}


def _of_drone(error: KeyProblem, name: str) -> KeyProblem:
    if error.key == "area":
        return error
    return KeyProblem(f"agents.{name}.{error.key.removeprefix('agent').lstrip('.')}".rstrip("."), error.problem)

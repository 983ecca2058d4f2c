"""What is to be flown: settings, a design that varies them, and the mission files. A plain run is a study of one cell.

A cell takes each value from the design if that has it, or else from the command line, the sweep file's settings, the
mission file and the defaults, in that order. So a cell always flies what its row of the table says.
"""

import logging
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any, Literal

from torch_prstl.inputs.errors import MissionError, require_count, shown, suggest
from torch_prstl.inputs.limits import MAX_EPISODES, MAX_PARTICLES
from torch_prstl.inputs.text import composed, locate
from torch_prstl.logic.parameters import slots
from torch_prstl.mission.loading import build_mission, conf_folder, read_mission, shipped_missions
from torch_prstl.mission.parameters import used_parameters
from torch_prstl.mission.schema import EFFECTS, Custom, Mission
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.settings import PlannerSettings, is_own, label
from torch_prstl.sweeps.config.changes import (
    Changes,
    as_typed,
    changed,
    contradiction,
    laid_over,
    mission_changes,
    overruled,
)
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.keys import COUNTS, SETTINGS, is_planner_argument
from torch_prstl.sweeps.config.names import as_text
from torch_prstl.sweeps.config.sweep_file import SweepFile, as_count

_INLINE = "inline"  # the name of a mission that the sweep itself holds
_MOST_CHANGES_SHOWN = 12
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cell:
    mission: Mission
    planner: PlannerSettings
    episodes: int
    seed: int
    particles: int
    ignore: tuple[str, ...]
    compile: bool | Literal["auto"]


@dataclass(frozen=True)
class Study:
    """Plain data only, so that it can be stored and sent to workers. Keys are dotted."""

    settings: dict[str, Any]
    typed: list[str]  # the settings that come from the command line
    design: Design
    missions: dict[str, dict[str, Any]]  # by the name given: the `data`, and its `file` unless it is shipped
    working_folder: str
    sweep_folder: str
    require: float | None  # the success rate that each cell is tested against

    @property
    def size(self) -> int:
        return self.design.size

    def values(self, index: int) -> dict[str, Any]:
        """The cell's value for each key, without the settings that it does not use."""
        used = self._changes(index)
        settings = {key: value for key, value in self.settings.items() if key in used or not key.startswith("mission.")}
        return settings | self.design.values(index)

    def value(self, index: int, key: str) -> Any:
        """For a key that is not the mission's own."""
        swept = self.design.values(index) if key in self.design.choices else {}
        value = swept[key] if key in swept else self.settings[key]
        return value if key == "mission" else as_count(value)

    def all_values(self, key: str) -> list[Any]:
        """Those that the key has in any cell."""
        is_left_to_settings = key in self.settings and key not in self.design.everywhere
        return self.design.choices.get(key, []) + ([self.settings[key]] if is_left_to_settings else [])

    def planner(self, index: int) -> Any:
        """A built-in planner's name, or the `_target_` mapping of the user's own with all its arguments."""
        planner = self.value(index, "planner")
        if not is_own(planner):
            return as_text(planner)
        recipe = {"_target_": planner} if isinstance(planner, str) else planner
        arguments = {key: value for key, value in self.values(index).items() if is_planner_argument(key)}
        return changed(recipe, arguments, {})

    def cell(self, index: int, allow_code: bool, with_own_planner: bool = True) -> Cell:
        """A cell that is only read, and never flown, can go without the user's planner and its code."""
        keys = ("episodes", "seed", "particles", "compile", "planner.beams", "planner.lookahead", "ignore")
        episodes, seed, particles, compile, beams, lookahead, ignore = (self.value(index, key) for key in keys)
        require_count("episodes", episodes, most=MAX_EPISODES)
        require_count("seed", seed, least=0)
        if particles != "auto":
            require_count("particles", particles, most=MAX_PARTICLES)
        if compile != "auto" and not isinstance(compile, bool):
            raise ValueError(f"compile: must be auto, true or false, not {shown(compile)}")
        if is_own(named := self.planner(index)) and not with_own_planner:
            planner = PlannerSettings(label(named), beams, lookahead, Custom(model=None))
        else:
            planner = PlannerSettings.of(named, beams, lookahead, allow_code)
        mission = self._mission(index, allow_code)
        particles = resolution_of(mission).particles if particles == "auto" else particles
        return Cell(mission, planner, episodes, seed, particles, _effects(ignore), compile)

    def with_typed(self, typed: Mapping[str, Any]) -> "Study":
        """The same study with some keys from the command line, as far as the design leaves them free."""
        beaten = {key: key for key in typed if key in self.design.choices}
        if changes := mission_changes(typed):
            for key, value in ((key, value) for key, values in self.design.choices.items() for value in values):
                beaten |= dict.fromkeys(overruled(changes, mission_changes({key: value})), key)
        for key, winner in beaten.items():
            _LOG.warning("%s: where the sweep sets this by %s, the command line's value is not used", key, winner)
        free = {key: value for key, value in typed.items() if key not in self.design.everywhere}
        study = replace(self, settings=self.settings | free, typed=list(dict.fromkeys([*self.typed, *free])))
        if not any(map(is_own, study.all_values("planner"))):
            for key in filter(is_planner_argument, study.settings | self.design.choices):
                raise ValueError(f"{key}: there is no such key for a built-in planner; {suggest(key, SETTINGS)}")
        return study

    def with_missions_reread(self, sound_cells: Iterable[int]) -> "Study":
        """A mission of which no cell can be built may have been mended in its file."""
        missions = dict(self.missions)
        for name in missions.keys() - {_INLINE} - {self.value(index, "mission") for index in sound_cells}:
            with suppress(MissionError):
                missions[name] = missions[name] | {"data": read_mission(missions[name]["file"] or name)[0]}
        return replace(self, missions=missions)

    def _changes(self, index: int) -> Changes:
        typed = {key: self.settings[key] for key in self.typed}
        filed = {key: value for key, value in self.settings.items() if key not in typed}
        settings = laid_over(mission_changes(filed), mission_changes(typed))
        values = self.design.values(index)
        if keys := contradiction(values):
            raise ValueError("{} and {} set the same value in this cell; sweep only one of them".format(*keys))
        return laid_over(settings, mission_changes(values))

    def _data_files(self, index: int, changes: Changes, beside_mission: Path) -> dict[str, str]:
        """The files that changes name, each looked for first from where the change was written."""
        swept = mission_changes(self.design.values(index))
        found = {}
        sweep, working = Path(self.sweep_folder), Path(self.working_folder)
        for key, path in data_paths(changes).items():
            was_typed = key in self.typed and key not in swept
            file = _found(path, [beside_mission, working, sweep] if was_typed else [sweep, working, beside_mission])
            if file and file != locate(path, beside_mission):
                found[key] = str(file)
        return found

    def _mission_file(self, index: int) -> Path:
        name = self.value(index, "mission")
        return Path(self.missions[name]["file"] or conf_folder() / "mission" / f"{name}.yaml")

    def _mission(self, index: int, allow_code: bool) -> Mission:
        source, file = self.missions[self.value(index, "mission")], self._mission_file(index)
        changes = self._changes(index)
        located = changes | self._data_files(index, changes, file.parent)
        try:
            data = changed(source["data"], located, {})
        except ValueError:  # it may change a list that the file leaves to its default
            defaults = {}
            with suppress(MissionError):
                defaults = build_mission(source["data"], file, allow_code=allow_code).to_dict()
            data = changed(source["data"], located, defaults)
        try:
            mission = build_mission(data, file, allow_code=allow_code)
            _require_known_parameters(mission, source["data"], data)
            return mission
        except MissionError as error:
            if changes:
                first = islice(as_typed(changes).items(), _MOST_CHANGES_SHOWN)
                listed = " ".join(f"{key}={as_text(value)[:60]}" for key, value in first)
                error.add_note(f"(as changed by {listed}{' …' * (len(changes) > _MOST_CHANGES_SHOWN)})")
            raise


def make_study(defaults: Mapping[str, Any], typed: Mapping[str, Any], sweep: SweepFile | None) -> Study:
    sweep = sweep or SweepFile(Path.cwd() / "none", Design(), {})
    folder = sweep.path.parent
    filed = dict(sweep.settings)
    if sweep.mission:  # where another mission is named, it holds changes to that one
        is_named = "mission" in typed or "mission" in sweep.design.everywhere
        filed |= mission_changes({"mission": sweep.mission}) if is_named else {"mission": _INLINE}
    settings = {key: value for key, value in {**defaults, **filed}.items() if key not in sweep.design.everywhere}
    study = Study(settings, [], sweep.design, {}, str(Path.cwd()), str(folder), sweep.require).with_typed(typed)
    missions = {}
    for name in study.all_values("mission"):
        if name is None:
            shipped = ", ".join(shipped_missions())
            remedy = f"add +mission=path/to/mine.yaml, or +mission= and one of {shipped}"
            raise ValueError(f"mission: none is given; {remedy}")
        if not isinstance(name, str):
            raise ValueError(f"mission: must be a shipped name or a path, not {shown(name)}")
        if name == _INLINE and sweep.mission:
            missions[name] = {"file": str(sweep.path), "data": sweep.mission}
        elif name not in missions:
            was_typed = "mission" in study.typed and name == study.settings["mission"]
            missions[name] = _source(name, [] if was_typed else [folder, Path.cwd()])
    return _with_whole_keys(replace(study, missions=missions))


def _with_whole_keys(study: Study) -> Study:
    """A sample gives whole numbers to counts, and to parameters that end a window."""
    sample = study.design.sample
    if sample is None:
        return study
    prefix = "mission.parameters."
    names = [composed(key.removeprefix(prefix)) for key in sample.ranges if key.startswith(prefix)]
    formulas = [source["data"].get("formula") for source in study.missions.values()]
    formulas += study.all_values("mission.formula")
    in_windows = {prefix + slot.name for text in formulas for slot in slots(str(text), names) if slot.counts_steps}
    whole = [key for key in sample.ranges if key in COUNTS or composed(key) in in_windows]
    for key in whole:
        if any(end != int(end) for end in sample.ranges[key]):
            raise ValueError(f"sample.ranges: {key}: takes whole numbers, so the ends of its range must be whole")
    return replace(study, design=replace(study.design, sample=replace(sample, whole=whole)))


def data_paths(changes: Changes) -> dict[str, str]:
    return {key: value for key, value in changes.items() if key.endswith(".path") and isinstance(value, str)}


def _require_known_parameters(mission: Mission, filed: Mapping[str, Any], data: Mapping[str, Any]) -> None:
    """A misspelt `mission.parameters.NAME` would add a parameter that changes nothing."""
    declared = filed.get("parameters")
    known = [composed(name) for name in declared] if isinstance(declared, dict) else []
    known += used_parameters(str(data["formula"]), mission.parameters)
    for name in mission.parameters:
        if name not in known:
            remedy = suggest(name, known) if known else f"write it in the formula, as in F[0,{name}]"
            raise MissionError(f"mission.parameters.{name}: the mission has no such parameter; {remedy}")


def _source(name: str, folders: Sequence[Path]) -> dict[str, Any]:
    if name in shipped_missions():
        return {"file": None, "data": read_mission(name)[0]}
    data, file = read_mission(_found(name, folders) or name)
    return {"file": str(file), "data": data}


def _found(path: str, folders: Sequence[Path]) -> Path | None:
    return next((file for folder in folders if os.path.isfile(file := locate(path, folder))), None)


def _effects(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [] if value is None else [value]
    for name in names:
        if name not in EFFECTS:
            raise ValueError(f"ignore: there is no effect {shown(name)}; {suggest(name, EFFECTS)}")
    return tuple(sorted(set(names)))

"""What is to be flown: settings, a grid over them, and the mission files. A plain run is a study of one cell.

A cell takes each value from the grid if that has it, or else from the command line, the sweep file's settings, the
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
from torch_prstl.sweeps.config.grid import Grid, as_text, cell_values, count_cells
from torch_prstl.sweeps.config.keys import SETTINGS, is_planner_argument
from torch_prstl.sweeps.config.sweep_file import SweepFile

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
    grid: Grid
    missions: dict[str, dict[str, Any]]  # by the name given: the `data`, and its `file` unless it is shipped
    working_folder: str
    sweep_folder: str

    @property
    def size(self) -> int:
        return count_cells(self.grid)

    def values(self, index: int) -> dict[str, Any]:
        """The cell's value for each key, without the settings that it does not use."""
        used = self._changes(index)
        settings = {key: value for key, value in self.settings.items() if key in used or not key.startswith("mission.")}
        return settings | cell_values(self.grid, index)

    def value(self, index: int, key: str) -> Any:
        """For a key that is not the mission's own. `1e3` and `"1000"` are 1000 where a count is wanted."""
        value = cell_values(self.grid, index)[key] if key in self.grid else self.settings[key]
        is_whole = (isinstance(value, float) and value.is_integer()) or (isinstance(value, str) and value.isdecimal())
        return int(value) if is_whole and key != "mission" else value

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
        """The same study with some keys from the command line, as far as the grid leaves them free."""
        beaten = {key: key for key in typed if key in self.grid}
        if changes := mission_changes(typed):
            for key, value in ((key, value) for key, values in self.grid.items() for value in values):
                beaten |= dict.fromkeys(overruled(changes, mission_changes({key: value})), key)
        for key, winner in beaten.items():
            _LOG.warning(
                "%s: where the sweep's grid sets this by %s, the command line's value is not used", key, winner
            )
        free = {key: value for key, value in typed.items() if key not in self.grid}
        if not any(map(is_own, self.grid.get("planner") or [(self.settings | free)["planner"]])):
            for key in filter(is_planner_argument, self.settings | free | self.grid):
                raise ValueError(f"{key}: there is no such key for a built-in planner; {suggest(key, SETTINGS)}")
        return replace(self, settings=self.settings | free, typed=list(dict.fromkeys([*self.typed, *free])))

    def with_missions_reread(self, sound_cells: Iterable[int]) -> "Study":
        """A mission of which no cell can be built may have been mended in its file."""
        missions = dict(self.missions)
        for name in missions.keys() - {self.value(index, "mission") for index in sound_cells}:
            with suppress(MissionError):
                missions[name] = missions[name] | {"data": read_mission(missions[name]["file"] or name)[0]}
        return replace(self, missions=missions)

    def _changes(self, index: int) -> Changes:
        typed = {key: self.settings[key] for key in self.typed}
        filed = {key: value for key, value in self.settings.items() if key not in typed}
        settings = laid_over(mission_changes(filed), mission_changes(typed))
        values = cell_values(self.grid, index)
        if keys := contradiction(values):
            raise ValueError("grid: {} and {} set the same value in this cell; sweep only one of them".format(*keys))
        return laid_over(settings, mission_changes(values))

    def _data_files(self, index: int, changes: Changes, beside_mission: Path) -> dict[str, str]:
        """The files that changes name, each looked for first from where the change was written."""
        swept, found = mission_changes(cell_values(self.grid, index)), {}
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
    grid, filed, folder = (sweep.grid, sweep.settings, sweep.path.parent) if sweep else ({}, {}, Path.cwd())
    settings = {key: value for key, value in {**defaults, **filed}.items() if key not in grid}
    study = Study(settings, [], grid, {}, str(Path.cwd()), str(folder)).with_typed(typed)
    names = grid.get("mission") or [study.settings["mission"]]
    if names == [None]:
        shipped = ", ".join(shipped_missions())
        raise ValueError(f"mission: none is given; add +mission=path/to/mine.yaml, or +mission= and one of {shipped}")
    folders = [] if "mission" in study.typed else [folder, Path.cwd()]
    return replace(study, missions=dict(_source(name, folders) for name in names))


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


def _source(name: object, folders: Sequence[Path]) -> tuple[str, dict[str, Any]]:
    if not isinstance(name, str):
        raise ValueError(f"mission: must be a shipped name or a path, not {shown(name)}")
    if name in shipped_missions():
        return name, {"file": None, "data": read_mission(name)[0]}
    data, file = read_mission(_found(name, folders) or name)
    return name, {"file": str(file), "data": data}


def _found(path: str, folders: Sequence[Path]) -> Path | None:
    return next((file for folder in folders if os.path.isfile(file := locate(path, folder))), None)


def _effects(value: Any) -> tuple[str, ...]:
    names = value if isinstance(value, list) else [] if value is None else [value]
    for name in names:
        if name not in EFFECTS:
            raise ValueError(f"ignore: there is no effect {shown(name)}; {suggest(name, EFFECTS)}")
    return tuple(sorted(set(names)))

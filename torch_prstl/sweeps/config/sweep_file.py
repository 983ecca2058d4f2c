"""Reads and checks a sweep file."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_prstl.inputs.errors import shown, suggest
from torch_prstl.inputs.limits import MAX_CELLS
from torch_prstl.inputs.text import locate
from torch_prstl.inputs.yaml_file import read_yaml
from torch_prstl.mission.loading import conf_folder
from torch_prstl.sweeps.config.changes import Steps, flatten, steps_of
from torch_prstl.sweeps.config.grid import Grid, count_cells
from torch_prstl.sweeps.config.keys import OPTIONS, SETTINGS, is_setting, suggest_key

FORMAT_VERSION = 1
_FILE_KEYS = ("grid", "settings", "format_version")


@dataclass(frozen=True)
class SweepFile:
    path: Path
    grid: Grid
    settings: dict[str, Any]  # for the keys that the command line leaves out


def read_sweep(source: str) -> SweepFile:
    path = _find(source)
    data = read_yaml(path)
    try:
        if not isinstance(data, dict):
            raise ValueError("must hold a grid, such as grid: {mission.camera.alpha: [0.5, 0.9]}")
        if data.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
            raise ValueError(f"format_version: this release reads only {FORMAT_VERSION}; upgrade torch_prstl")
        for key in data:
            if key not in _FILE_KEYS:
                remedy = "indent it under grid:" if is_setting(key) else suggest(key, _FILE_KEYS)
                raise ValueError(f"{key}: there is no such key; {remedy}")
        return SweepFile(path.absolute(), _grid(data), _section(data, "settings"))
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _find(source: str) -> Path:
    shipped = {file.stem: file for file in sorted((conf_folder() / "sweep").glob("*.yaml"))}
    if source in shipped:
        return shipped[source]
    if not any(sign in source for sign in "./\\") and not Path(source).is_file():
        raise ValueError(f"no shipped sweep is named {shown(source)}; {suggest(source, shipped)}")
    return locate(source, Path())


def _section(data: dict[str, Any], name: str) -> dict[str, Any]:
    section = data.get(name) or {}
    if not isinstance(section, dict):
        raise ValueError(f"{name}: must hold keys with their values, not {shown(section)}")
    entries: dict[Steps, tuple[str, Any]] = {}
    for typed, value in flatten(section):
        key = "planner" if typed in ("planner.name", "planner._target_") else typed.lstrip("+")
        if not is_setting(key):
            remedy = "give it on the command line" if key in OPTIONS else suggest_key(key, SETTINGS)
            raise ValueError(f"{name}: {key}: a sweep has no such key; {remedy}")
        if steps_of(key) in entries:
            raise ValueError(f"{name}: {key}: is given twice; keep one")
        entries[steps_of(key)] = key, value
    return dict(entries.values())


def _grid(data: dict[str, Any]) -> Grid:
    grid = _section(data, "grid")
    if not grid:
        raise ValueError("grid: is missing or empty; give a list for each key, such as planner.beams: [5, 10]")
    for key, values in grid.items():
        if not isinstance(values, list):
            raise ValueError(f"grid: {key}: must be a list in brackets, such as [1, 2], not {shown(values)}")
        if not values:
            raise ValueError(f"grid: {key}: the list is empty; give at least one value")
    if (cells := count_cells(grid)) > MAX_CELLS:
        many = f"{cells:,}" if cells < 10**18 else "more than 10^18"
        raise ValueError(f"grid: {many} cells are past the limit of {MAX_CELLS:,}; shorten its lists")
    return grid

"""Reads and checks a sweep file, or a mapping with the same keys."""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_prstl.inputs.errors import require_count, shown, suggest
from torch_prstl.inputs.fields import number
from torch_prstl.inputs.limits import (
    MAX_CELLS,
    MAX_LISTED_CELLS,
    MAX_MAGNITUDE,
    MAX_NAME_LENGTH,
    MAX_SAMPLED_KEYS,
    MAX_SAMPLES,
)
from torch_prstl.inputs.text import composed, locate
from torch_prstl.inputs.yaml_file import read_yaml
from torch_prstl.mission.loading import conf_folder, plain_data
from torch_prstl.sweeps.config.changes import Steps, flatten, steps_of
from torch_prstl.sweeps.config.design import LABEL, Design, Grid, Values
from torch_prstl.sweeps.config.keys import OPTIONS, SETTINGS, is_setting, suggest_key
from torch_prstl.sweeps.config.sample import Sample

FORMAT_VERSION = 1
_FILE_KEYS = ("grid", "cells", "sample", "require", "settings", "format_version")
_SAMPLE_KEYS = ("count", "seed", "ranges")
_NOT_NUMBERS = ("mission", "planner", "ignore", "compile")
_SAMPLE_EXAMPLE = "{count: 64, ranges: {mission.agent.speed: [4, 9]}}"


@dataclass(frozen=True)
class SweepFile:
    path: Path
    design: Design
    settings: Values  # for the keys that the command line leaves out
    require: float | None = None
    mission: dict[str, Any] | None = None  # if the settings hold a whole mission in place of a name


def read_sweep(source: str | Mapping[str, Any]) -> SweepFile:
    """The paths in a mapping are looked for from the working folder."""
    path = Path("sweep") if isinstance(source, Mapping) else _find(source)
    data = source if isinstance(source, Mapping) else read_yaml(path)
    try:
        return _checked(_as_data(data) if isinstance(source, Mapping) else data, path.absolute())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def required_rate(value: object) -> float | None:
    if value is None:
        return None
    try:
        rate = number(value)
    except ValueError:
        rate = math.nan
    if not 0 < rate < 1:
        why = "; no number of episodes shows a rate of exactly 0 or 1" * (rate in (0, 1))
        raise ValueError(f"require: must be a success rate between 0 and 1, such as 0.9, not {shown(value)}{why}")
    return rate


def _find(source: str) -> Path:
    shipped = {file.stem: file for file in sorted((conf_folder() / "sweep").glob("*.yaml"))}
    if source in shipped:
        return shipped[source]
    if not any(sign in source for sign in "./\\") and not Path(source).is_file():
        raise ValueError(f"no shipped sweep is named {shown(source)}; {suggest(source, shipped)}")
    return locate(source, Path())


def _as_data(mapping: object) -> object:
    """As a file would hold it, since it will be stored in one."""

    def refuse(value: object) -> None:
        raise ValueError(f"a {type(value).__name__} cannot be stored; name a model or a planner with _target_")

    return json.loads(json.dumps(plain_data(mapping), default=refuse))


def _checked(data: object, path: Path) -> SweepFile:
    if not isinstance(data, dict):
        raise ValueError("must hold a grid, such as grid: {mission.camera.alpha: [0.5, 0.9]}")
    if data.get("format_version", FORMAT_VERSION) != FORMAT_VERSION:
        raise ValueError(f"format_version: this release reads only {FORMAT_VERSION}; upgrade torch_prstl")
    for key in data:
        if key not in _FILE_KEYS:
            remedy = "indent it under grid:" if is_setting(key) else suggest(key, _FILE_KEYS)
            raise ValueError(f"{key}: there is no such key; {remedy}")
    design = _design(data)
    settings = data.get("settings")
    mission = settings.pop("mission") if isinstance(settings, dict) and _is_whole(settings.get("mission")) else None
    return SweepFile(path, design, _section(settings, "settings"), required_rate(data.get("require")), mission)


def _is_whole(mission: object) -> bool:
    """Any other mapping under `mission` holds changes to one that is named elsewhere."""
    return (
        isinstance(mission, dict) and {"formula", "area"} <= mission.keys() and bool({"agent", "agents"} & {*mission})
    )


def _section(section: object, name: str) -> Values:
    section = section or {}
    if not isinstance(section, dict):
        raise ValueError(f"{name}: must hold keys with their values, not {shown(section)}")
    entries: dict[Steps, tuple[str, Any]] = {}
    for typed, value in flatten(section):
        key = "planner" if typed in ("planner.name", "planner._target_") else typed.lstrip("+")
        if not is_setting(key):
            raise ValueError(f"{name}: {key}: a sweep has no such key; {_remedy(key, value)}")
        if steps_of(key) in entries:
            raise ValueError(f"{name}: {key}: is given twice; keep one")
        entries[steps_of(key)] = key, value
    return dict(entries.values())


def _remedy(key: str, value: object) -> str:
    if key in OPTIONS:
        return "give it on the command line"
    if key.split(".")[0] in _FILE_KEYS:
        return "it stands at the top of the file, without indentation"
    if value is None and key.isdecimal():
        return "write decimals with a point, not a comma"
    return suggest_key(key, SETTINGS)


def _design(data: dict[str, Any]) -> Design:
    design = Design(_grid(data.get("grid")), _listed(data.get("cells")), _sample(data.get("sample")))
    if not design:
        raise ValueError(
            "grid: is missing or empty; give a list for each key, such as planner.beams: [5, 10], or cells or a sample"
        )
    sections = {
        "grid": list(design.grid),
        "cells": [key for cell in design.listed for key in cell],
        "sample": list(design.sample.ranges) if design.sample else [],
    }
    owners: dict[Steps, str] = {}
    for section, keys in sections.items():
        for key in keys:
            if (owner := owners.setdefault(steps_of(key), section)) != section:
                raise ValueError(f"{key}: is set by both {owner} and {section}; keep one")
    if design.size > MAX_CELLS:
        many = f"{design.size:,}" if design.size < 10**18 else "more than 10^18"
        where = " × ".join(design.as_written())
        raise ValueError(f"{where}: {many} cells are past the limit of {MAX_CELLS:,}; give fewer values")
    return design


def _grid(section: object) -> Grid:
    grid = _section(section, "grid")
    for key, values in grid.items():
        if not isinstance(values, list):
            raise ValueError(f"grid: {key}: must be a list in brackets, such as [1, 2], not {shown(values)}")
        if not values:
            raise ValueError(f"grid: {key}: the list is empty; give at least one value")
    return grid


def _listed(section: object) -> list[Values]:
    if section is None:
        return []
    if not isinstance(section, list) or not section:
        example = "[{label: cheap, mission.camera.range: 15}]"
        raise ValueError(f"cells: must be a list of one or more cells, such as {example}, not {shown(section)}")
    if len(section) > MAX_LISTED_CELLS:
        raise ValueError(f"cells: {len(section):,} are past the limit of {MAX_LISTED_CELLS:,}; use a grid or a sample")
    cells = [_cell(entry, f"cells[{place}]") for place, entry in enumerate(section)]
    labels = set()
    for label in (cell[LABEL] for cell in cells if LABEL in cell):
        if label in labels:
            raise ValueError(f"cells: two have the label {label!r}; give each its own")
        labels.add(label)
    return cells


def _cell(entry: object, name: str) -> Values:
    if not isinstance(entry, dict):
        raise ValueError(f"{name}: must hold keys with their values, not {shown(entry)}")
    values = _section({key: value for key, value in entry.items() if key != LABEL}, name)
    if (label := entry.get(LABEL)) is None:
        return values
    text = composed(" ".join(str(label).split()))
    if isinstance(label, dict | list) or not 0 < len(text) <= MAX_NAME_LENGTH:
        raise ValueError(f"{name}: label: must be text of 1 to {MAX_NAME_LENGTH} characters, not {shown(label)}")
    return {LABEL: text} | values


def _sample(section: object) -> Sample | None:
    if section is None:
        return None
    if not isinstance(section, dict):
        raise ValueError(f"sample: must hold keys, such as {_SAMPLE_EXAMPLE}, not {shown(section)}")
    for key in section:
        if key not in _SAMPLE_KEYS:
            remedy = "indent it under ranges:" if is_setting(key) else suggest(key, _SAMPLE_KEYS)
            raise ValueError(f"sample: {key}: there is no such key; {remedy}")
    ranges = _section(section.get("ranges"), "sample.ranges")
    if not ranges or "count" not in section:
        raise ValueError(f"sample: needs count and ranges, as in {_SAMPLE_EXAMPLE}")
    if len(ranges) > MAX_SAMPLED_KEYS:
        raise ValueError(f"sample.ranges: {len(ranges):,} keys are past the limit of {MAX_SAMPLED_KEYS}")
    count = as_count(section["count"])
    seed = as_count(section.get("seed") or 0)
    require_count("sample.count", count, most=MAX_SAMPLES)
    require_count("sample.seed", seed, least=0)
    return Sample(count, seed, {key: _range(key, ends) for key, ends in ranges.items()})


def _range(key: str, ends: object) -> list[float]:
    if key in _NOT_NUMBERS:
        raise ValueError(f"sample.ranges: {key}: takes no number; list its values under grid")
    if not isinstance(ends, list) or len(ends) != 2:
        raise ValueError(f"sample.ranges: {key}: must be two numbers, [low, high], not {shown(ends)}")
    try:
        low, high = map(number, ends)
    except ValueError as error:
        raise ValueError(f"sample.ranges: {key}: each end {error}") from None
    if not -MAX_MAGNITUDE <= low < high <= MAX_MAGNITUDE:
        wanted = f"[low, high] with low below high, within ±{MAX_MAGNITUDE:g}"
        raise ValueError(f"sample.ranges: {key}: must be {wanted}, not [{low:g}, {high:g}]")
    return [low, high]


def as_count(value: Any) -> Any:
    """`1e3` and `"1000"` are 1000 where a count is wanted. Any other value is left as it is."""
    is_whole = (isinstance(value, float) and value.is_integer()) or (isinstance(value, str) and value.isdecimal())
    return int(value) if is_whole else value

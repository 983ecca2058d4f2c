"""From a name, a file or a mapping to a checked mission."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from torch_prstl.geo.site import Site
from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.inputs.errors import KeyProblem, MissionError, shown, suggest
from torch_prstl.inputs.fields import Section
from torch_prstl.inputs.limits import MAX_YAML_DEPTH, MAX_YAML_VALUES
from torch_prstl.inputs.text import locate
from torch_prstl.inputs.yaml_file import read_yaml
from torch_prstl.mission.schema import FORMAT_VERSION, Mission

_MOST_PROBLEMS = 4


@dataclass(frozen=True)
class Context:
    """What a section needs to know beyond its own keys."""

    site: Site
    folder: Path
    allow_code: bool


def load_mission(source: str | os.PathLike | Mapping | Mission, *, allow_code: bool = False) -> Mission:
    """Load a shipped mission by name, a YAML file by path, or a mapping with a file's keys.

    A mission that names code with `_target_` is refused unless `allow_code` is true.
    Anything wrong with it raises `MissionError`. Its `warnings` are logged.
    """
    if isinstance(source, Mission):
        return source
    data, file = (source, None) if isinstance(source, Mapping) else read_mission(source)
    mission = build_mission(data, file, allow_code=allow_code)
    for message in mission.warnings:
        warn(message)
    return mission


def conf_folder() -> Path:
    """The shipped configs: inside the package when installed from a wheel, beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "conf" if (package / "conf").is_dir() else package.parent / "conf"


def shipped_missions() -> list[str]:
    return sorted(file.stem for file in (conf_folder() / "mission").glob("*.yaml"))


def read_mission(name_or_path: str | os.PathLike) -> tuple[dict[str, Any], Path]:
    """A mission file's data, not yet checked, and where the file is."""
    file = _find(name_or_path)
    data = read_yaml(file)
    if not isinstance(data, dict):
        found = "is empty" if data is None else f"holds {shown(data)}"
        raise MissionError(f"{file}: {found}; a mission has the keys formula, area, agent, camera and targets")
    return data, file.absolute()


def _find(source: object) -> Path:
    if not isinstance(source, str | os.PathLike):
        raise MissionError(f"a mission is a name, a path or a mapping, not {shown(source)}")
    path = os.fsdecode(source)
    if isinstance(source, str) and not any(sign in path for sign in "./\\"):
        if path in shipped_missions():
            return conf_folder() / "mission" / f"{path}.yaml"
        if not os.path.isfile(path):
            remedy = suggest(path, shipped_missions())
            raise MissionError(f"no shipped mission is named {shown(path)}; {remedy} (a file of yours needs its path)")
    return locate(path, Path())


def build_mission(data: Mapping, file: Path | None, *, allow_code: bool = False) -> Mission:
    """Check `data` and read the files that it names, which are relative to `file` or else to the working folder."""
    warnings: list[str] = []
    try:
        plain = plain_data(data)
        _check_version(plain)
        plain = Mission.known_keys(plain)
        site = Site.model_validate({key: plain[key] for key in Site.model_fields if key in plain})
        with gathered(warnings.append):
            mission = Mission.model_validate(plain, context=Context(site, file.parent if file else Path(), allow_code))
        mission._warnings = tuple(warnings)
        return mission
    except MissionError as error:
        problems, cause = [str(error)], None
    except ValidationError as error:
        details = error.errors(include_url=False)
        problems = [_describe(detail) for detail in details]
        cause = getattr(details[0].get("ctx", {}).get("error"), "__cause__", None)
    for message in warnings:  # they may explain the fault
        warn(message)
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = [f"and {len(problems) - _MOST_PROBLEMS:,} more"]
    raise MissionError("\n".join(f"{file or 'mission'}: {problem}" for problem in problems)) from cause


def _check_version(data: object) -> None:
    """Comes first, as a newer format may have keys that would only look misspelt."""
    version = data.get("format_version") if isinstance(data, dict) else None
    if type(version) is int and version > FORMAT_VERSION:
        problem = f"{shown(version)} is newer than this release reads ({FORMAT_VERSION}); upgrade torch_prstl"
        raise KeyProblem("format_version", problem)
    if version is not None and (type(version) is not int or version < 1):
        raise KeyProblem("format_version", f"must be {FORMAT_VERSION}, not {shown(version)}")


def plain_data(data: object) -> object:
    """A copy in dicts, lists and Python numbers. Other objects, such as the user's models, are kept as they are."""
    visited = count(1)

    def copy(value: object, depth: int) -> object:
        if next(visited) > MAX_YAML_VALUES or depth > MAX_YAML_DEPTH:
            raise MissionError(f"is past the limit of {MAX_YAML_VALUES:,} values or {MAX_YAML_DEPTH} levels")
        if isinstance(value, np.generic | np.ndarray) and value.ndim == 0:
            return value.item()
        if isinstance(value, Section):
            return copy(value.to_dict(), depth)
        if isinstance(value, Mapping):
            return {str(key): copy(item, depth + 1) for key, item in value.items()}
        # A user's model may be a named tuple.
        is_model = hasattr(value, "_fields") and any(hasattr(value, name) for name in ("step", "likelihood", "sample"))
        if isinstance(value, Sequence | np.ndarray) and not isinstance(value, str | bytes) and not is_model:
            return [copy(item, depth + 1) for item in value]
        return os.fspath(value) if isinstance(value, os.PathLike) else value

    return copy(data, 0)


def _describe(detail: Any) -> str:
    error = detail.get("ctx", {}).get("error", detail["msg"])
    steps = [*detail["loc"], error.key] if isinstance(error, KeyProblem) else detail["loc"]
    key = "".join(f"[{step}]" if isinstance(step, int) else f".{step}" for step in steps).removeprefix(".")
    return f"{key}: {error.problem if isinstance(error, KeyProblem) else error}"

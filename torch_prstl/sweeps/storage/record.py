"""study.yaml: the record of what a folder is for.

No lock is taken, as locks fail on shared file systems and outlive a killed job. The record is a file that only one
process can create. A change to it is one too: revision n is first created as revisions/n.yaml, and only then copied
over study.yaml for people to read. Whoever loses either race reads what the winner wrote.
"""

import time
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import yaml

from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_CELLS
from torch_prstl.inputs.yaml_file import read_dumped_yaml
from torch_prstl.runtime.files import create_text, write_text
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.keys import SETTINGS
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.config.sweep_file import required_rate
from torch_prstl.sweeps.storage.format_1 import Format1Study, upgraded_study

FORMAT_VERSION = 3
_GRID_FORMAT = 2  # a folder that needs no more than this is written in it, for earlier releases to read
STUDY_FILE = "study.yaml"
NEW_FOLDER = "choose a new folder with hydra.run.dir=DIR"
_REFUSED = "-"
_PAUSES = (0.01, 0.03, 0.1, 0.3, 1.0, 2.0)  # seconds


@dataclass(frozen=True)
class Record:
    study: Study
    versions: dict[str, str]  # those that began the folder
    digests: dict[int, str]  # of the cells that are not refused
    revision: int = 0
    identity: str | None = None  # format 1 has this in place of the digests


@dataclass(frozen=True)
class MultirunRecord:
    """The folder's numbered subfolders are the jobs of Hydra's multirun."""

    typed: dict[str, str]


def read_record(folder: Path) -> Record | MultirunRecord | None:
    if not (folder / STUDY_FILE).exists():
        return None
    record = _read(folder / STUDY_FILE)
    while isinstance(record, Record) and (path := _revision_file(folder, record.revision + 1)).exists():
        later = _read(path)
        if not isinstance(later, Record) or later.revision != record.revision + 1:
            raise _damaged(path)
        record = later
    return record


def write_record(folder: Path, record: Record | MultirunRecord) -> bool:
    """Says whether it was written; if not, another process wrote this revision first."""
    if isinstance(record, MultirunRecord):
        return create_text(folder / STUDY_FILE, as_yaml({"format_version": _GRID_FORMAT, "multirun": record.typed}))
    cells = " ".join(record.digests.get(index, _REFUSED) for index in range(record.study.size))
    head = {"format_version": format_of(record.study), "revision": record.revision, "versions": record.versions}
    study = {key: value for key, value in vars(record.study).items() if key != "design" and value is not None}
    text = as_yaml(head | study | record.study.design.to_dict() | {"cells": cells})
    if not record.revision:
        return create_text(folder / STUDY_FILE, text)
    if created := create_text(_revision_file(folder, record.revision), text):
        write_text(folder / STUDY_FILE, text, durable=True)
    return created


def format_of(study: Study) -> int:
    is_plain_grid = study.require is None and study.design == Design(study.design.grid)
    return _GRID_FORMAT if is_plain_grid else FORMAT_VERSION


def as_yaml(data: object) -> str:
    return yaml.safe_dump(data, sort_keys=False, allow_unicode=True, default_flow_style=None)


def _revision_file(folder: Path, revision: int) -> Path:
    return folder / "revisions" / f"{revision}.yaml"


def _read(path: Path) -> Record | MultirunRecord:
    for pause in _PAUSES:  # see `create_text`
        if path.stat().st_size:
            break
        time.sleep(pause)
    try:
        data: Any = read_dumped_yaml(path)
        if data["format_version"] <= FORMAT_VERSION:
            return MultirunRecord(dict(data["multirun"])) if "multirun" in data else _record(data)
    except MissionError as error:
        raise ValueError(f"{error}; it is damaged, or not a run's record; {NEW_FOLDER}") from None
    except (LookupError, TypeError, ValueError, AttributeError):
        raise _damaged(path) from None
    raise ValueError(f"{path}: has format_version {data['format_version']}, from a newer release; upgrade torch_prstl")


def _record(data: dict[str, Any]) -> Record:
    kind = Format1Study if "paths" in data else Study
    data = upgraded_study(data) if data["format_version"] == 1 else data
    data = data | {"design": Design.from_dict(data), "require": required_rate(data.get("require"))}
    study = kind(**{field.name: data[field.name] for field in fields(kind)})
    if not _is_whole(study):
        raise ValueError
    versions = {str(name): str(version) for name, version in data["versions"].items()}
    if data["format_version"] == 1:
        return Record(study, versions, {}, identity=data["identity"])
    cells = zip(range(study.size), data["cells"].split(), strict=True)
    return Record(study, versions, {index: one for index, one in cells if one != _REFUSED}, int(data["revision"]))


def _is_whole(study: Study) -> bool:
    design = study.design
    keys = study.settings | design.choices
    sources = [study.missions[name] for name in study.all_values("mission")]
    return (
        all(isinstance(text, str) for text in (*keys, study.working_folder, study.sweep_folder))
        and all(isinstance(values, list) for values in design.choices.values())
        and all(isinstance(source["data"], dict) and isinstance(source["file"], str | None) for source in sources)
        and study.settings.keys() | design.everywhere >= set(SETTINGS)
        and study.settings.keys() >= set(study.typed)
        and 0 < study.size <= MAX_CELLS
        and (not design.order or sorted(design.order) == list(range(study.size)))
    )


def _damaged(path: Path) -> ValueError:
    return ValueError(f"{path}: is damaged, or not a run's record; {NEW_FOLDER}")

"""Who may write to a folder.

A folder belongs to the first study that claims it. A later one may carry it on if every cell is still the same, but for
those that were refused or that failed with nothing stored. It may add cells, require another rate, and ask for any
number of episodes that leaves out none of the stored ones. So nothing that has been flown changes its meaning.
"""

import json
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from torch_prstl.sweeps.batches import Schedule
from torch_prstl.sweeps.config.changes import mission_changes, overruled
from torch_prstl.sweeps.config.design import signature
from torch_prstl.sweeps.config.names import as_text
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.provenance import VERSIONED
from torch_prstl.sweeps.storage.format_1 import Format1Study, owned_cells
from torch_prstl.sweeps.storage.record import NEW_FOLDER, STUDY_FILE, MultirunRecord, Record, read_record, write_record
from torch_prstl.sweeps.storage.store import stored_episodes

_OLD_PARTICLES = 1024  # the default before it was chosen from the mission
_ATTEMPTS = 60  # NFS may go on saying for some seconds that another machine's new file is not there


def stored_study(folder: Path, typed: Mapping[str, Any]) -> Study | None:
    """The folder's study, with the keys `typed` now in place of those typed before."""
    record = read_record(folder)
    if isinstance(record, MultirunRecord):
        raise ValueError(f"{folder}: holds the jobs of a multirun; repeat its command, or give one job's folder")
    if record is None:
        return None
    study = record.study
    if isinstance(study, Format1Study):
        study.warn_of_false_labels()
    lost = overruled(mission_changes(study.settings), mission_changes(typed))
    settings = {key: value for key, value in study.settings.items() if key not in lost}
    return replace(study, settings=settings, typed=[key for key in study.typed if key not in lost]).with_typed(typed)


def as_begun(folder: Path, study: Study) -> Study:
    """The original command of a stored study means that study, even if today's rules or defaults read it otherwise.

    Cells that the folder holds keep their numbers.
    """
    record = read_record(folder)
    if not isinstance(record, Record):
        return study
    study = replace(study, design=study.design.numbered_after(record.study.design))
    counts = record.study.settings.get("particles"), study.settings.get("particles")
    if counts == (_OLD_PARTICLES, "auto") and "particles" not in (*record.study.typed, *study.typed):
        study = replace(study, settings=study.settings | {"particles": _OLD_PARTICLES})
    if isinstance(stored := record.study, Format1Study):
        episodes = {key: value for key, value in study.settings.items() if key == "episodes"}
        same = stored.settings | episodes == study.settings and stored.missions == study.missions
        if same and stored.design == study.design and stored.warn_of_false_labels():
            return replace(stored, require=study.require).with_typed(episodes)
    return study


def require_own(
    folder: Path, study: Study, schedule: Schedule, allow_code: bool, outputs: Iterable[str] = ()
) -> Record | None:
    """The folder's record. Refuses a folder that is another study's, or that is free but has one of `outputs`."""
    record = read_record(folder)
    if record is None:
        found = next((path for pattern in outputs for path in folder.glob(pattern)), None)
        # A shard that starts beside this one writes its record before its results, so the record is looked for again.
        if found and not (folder / STUDY_FILE).exists():
            raise ValueError(
                f"{folder}: holds {found.relative_to(folder)}, which this run would overwrite; {NEW_FOLDER}"
            )
        return None
    if isinstance(record, MultirunRecord):
        raise different_config(folder, "the jobs of a multirun")
    if record.identity:
        as_it_was = replace(study, settings=study.settings | {"episodes": record.study.settings.get("episodes")})
        cells = owned_cells(record.identity, record.study.design, as_it_was, allow_code, stored_episodes(folder))
        if cells is None:
            raise different_config(folder, _difference(record.study, study))
        record = replace(record, digests={index: schedule.digests.get(index, "") for index in cells})
    _require_sequel(folder, record, study, schedule)
    return record


def claim(folder: Path, study: Study, schedule: Schedule, allow_code: bool, outputs: Iterable[str] = ()) -> Record:
    versions = {name: version for name, version in schedule.groups[0].code.items() if name in VERSIONED}
    for attempt in range(_ATTEMPTS):
        stored = require_own(folder, study, schedule, allow_code, outputs)
        wanted = Record(study, versions, schedule.digests)
        if stored is not None:
            if not stored.identity and _extent(stored) == _extent(wanted) and _places(stored) == _places(wanted):
                return stored
            wanted = replace(wanted, versions=stored.versions, revision=stored.revision + 1)
        if write_record(folder, wanted):
            return wanted
        time.sleep(min(attempt, 1))
    raise ValueError(f"{folder / STUDY_FILE}: can be neither read nor made; {NEW_FOLDER}")


def require_still_claimed(folder: Path, record: Record) -> None:
    now = read_record(folder)
    if not isinstance(now, Record) or _extent(now) != _extent(record):
        raise ValueError(
            f"{folder}: a command with a different config has taken this folder over, and uses what was flown here; "
            "when it has ended, hydra.run.dir alone writes the tables again"
        )


def different_config(folder: Path, difference: str) -> ValueError:
    return ValueError(f"{folder}: holds a run with a different config ({difference}); {NEW_FOLDER}")


def _extent(record: Record) -> tuple:
    study = record.study
    return json.dumps(study.design.to_dict()), study.settings.get("episodes"), study.require, record.digests


def _places(record: Record) -> tuple:
    """Where the study's files are looked for, which changes when a project is moved."""
    return record.study.sweep_folder, [source["file"] for source in record.study.missions.values()]


def _require_sequel(folder: Path, record: Record, study: Study, schedule: Schedule) -> None:
    stored, flown = record.study, stored_episodes(folder)
    if study.size < stored.size or bool(study.design) != bool(stored.design):
        raise different_config(folder, _difference(stored, study))
    held = {index: digest for index, digest in record.digests.items() if flown.get(index) != 0}
    for index, digest in held.items():
        relabelled = signature(stored.design.values(index)) != signature(study.design.values(index))
        if index in schedule.refused and not relabelled:
            cell = study.design.name(index)
            raise ValueError(
                f"{folder}: holds the cell {cell}, which can no longer be built: {schedule.refused[index]}"
            )
        if relabelled or schedule.digests[index] != digest:
            raise different_config(folder, _difference(stored, study))
        if schedule.cells[index].stop < flown.get(index, 0):
            raise different_config(folder, f"{flown[index]:,} episodes are stored there, and this asks for fewer")


def _difference(stored: Study, study: Study) -> str:
    """A design may grow, so it is at fault only where it has lost a cell."""
    for key in stored.settings | study.settings:
        if stored.settings.get(key) != study.settings.get(key) and key != "episodes":
            return f"{key} is {as_text((stored.settings | stored.design.grid).get(key, 'not set'))[:60]} there"
    kept = {signature(study.design.values(index)) for index in range(study.size)}
    lost = (index for index in range(stored.size) if signature(stored.design.values(index)) not in kept)
    if (cell := next(lost, None)) is None:
        return "the mission, a file that it names, or a default has changed"
    for key, values in stored.design.grid.items():
        if any(value not in study.design.grid.get(key, []) for value in values):
            return f"{key} is {as_text(values)[:60]} there; values may be added, but not taken away"
    for key in study.design.everywhere - stored.design.choices.keys():
        return f"{key} is not swept there"
    return f"it has the cell {stored.design.name(cell)}; cells and samples may be added, but not changed or taken away"

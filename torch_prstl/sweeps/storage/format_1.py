"""Folders in format 1: what they lack, and the rules by which their cells were made and must go on being made."""

import hashlib
import json
import logging
from collections.abc import Collection, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import combinations, islice
from pathlib import Path
from typing import Any

from torch_prstl.inputs.text import locate
from torch_prstl.sweeps.config.changes import Changes, contradiction, mission_changes, overruled
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.study import Cell, Study, data_paths

NOT_RECORDED = "not recorded"
_MOST_GUESSES = 256
_LOG = logging.getLogger(__name__)


@dataclass(frozen=True)
class Format1Study(Study):
    """Its deepest change wins, whatever its source, and a file is looked for first beside the mission."""

    paths: dict[str, str]  # where else the files were found

    def warn_of_false_labels(self) -> bool:
        """Says whether there are any."""
        cells = [index for index in range(self.size) if self._is_mislabelled(index)] if self.design else []
        if cells:
            message = "%d cells, first %s, were begun with settings or files other than the sweep's own, and keep them"
            _LOG.warning(message, len(cells), self.design.name(cells[0]))
        return bool(cells)

    def _is_mislabelled(self, index: int) -> bool:
        values = self.design.values(index)
        folder = self._mission_file(index).parent
        swept, paths = mission_changes(values), data_paths(self._changes(index)).values()
        beside = ((locate(path, folder), self.paths[path]) for path in paths if path in self.paths)
        shadowed = any(file.exists() and file.resolve() != Path(named).resolve() for file, named in beside)
        return bool(
            shadowed or contradiction(values) or overruled(mission_changes(self.settings), swept).keys() - swept
        )

    def _changes(self, index: int) -> Changes:
        return mission_changes(self.settings | self.design.values(index))

    def _data_files(self, index: int, changes: Changes, beside_mission: Path) -> dict[str, str]:
        elsewhere = {
            key: path for key, path in data_paths(changes).items() if not locate(path, beside_mission).exists()
        }
        noted = {key: self.paths[path] for key, path in elsewhere.items() if path in self.paths}
        return super()._data_files(index, elsewhere, beside_mission) | noted


def upgraded_study(record: dict[str, Any]) -> dict[str, Any]:
    """Format 1 did not note where the command was typed; a file that was missing then is looked for from here."""
    return {"typed": [], "working_folder": str(Path.cwd()), "sweep_folder": str(Path.cwd())} | record


def upgraded_results(record: dict[str, Any], versions: dict[str, str]) -> dict[str, Any]:
    failed_parts = [[] if success else [0] for success in record["columns"]["success"]]
    return record | {"parts": [NOT_RECORDED], "failed_parts": failed_parts, "code": versions | {"source": NOT_RECORDED}}


def owned_cells(
    identity: str, design: Design, study: Study, allow_code: bool, tried: Collection[int]
) -> set[int] | None:
    """The cells of `study` that the folder's `identity` was made of, or None if it was made of others.

    That is one hash of all cells that were not refused, and which those were is not stored. If some have been mended
    since, they are among the cells of which nothing has been flown, and are found by trying the likely sets.
    """
    described = {}
    for index in range(min(study.size, design.size)):
        with suppress(ValueError):
            described[index] = _described(index, study.cell(index, allow_code))
    for cells in islice(_guesses(design, set(described), tried), _MOST_GUESSES):
        parts = (json.dumps(design.grid).encode(), *(described[index] for index in sorted(cells)))
        if hashlib.sha256(b"".join(parts)).hexdigest() == identity:
            return cells
    return None


def _guesses(design: Design, sound: set[int], tried: Collection[int]) -> Iterator[set[int]]:
    """All cells; those tried; then all but those with some values that no tried cell has, the fewest values first."""
    yield sound
    yield sound.intersection(tried)
    having: dict[tuple[int, int], set[int]] = {}
    for index in range(design.size):
        for value in enumerate(design.places(index)):
            having.setdefault(value, set()).add(index)
    untried = [cells for cells in having.values() if cells.isdisjoint(tried)]
    for count in range(1, len(untried) + 1):
        yield from (sound.difference(*refused) for refused in combinations(untried, count))


def _described(index: int, cell: Cell) -> bytes:
    planner = [cell.planner.name, cell.planner.beams, cell.planner.lookahead]
    flown = [cell.episodes, cell.seed, cell.particles, cell.ignore, cell.compile]
    return json.dumps([index, cell.mission.fingerprint(), *planner, *flown]).encode()

"""What cells are compared with: a chosen one of them, or their counterparts in another folder."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torch_prstl.inputs.errors import require_count, suggest
from torch_prstl.inputs.text import composed
from torch_prstl.report.intervals import Estimate
from torch_prstl.report.outcome import Outcome
from torch_prstl.sweeps.config.design import LABEL, signature
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.storage.record import Record, read_record


@dataclass(frozen=True)
class Baseline:
    name: str
    cell: int | None = None
    counterparts: Mapping[int, Outcome] | None = None  # by the number of the cell that is compared

    def differences(self, outcomes: Mapping[int, Outcome]) -> dict[int, Estimate]:
        """Each cell's rate less its baseline's, where both have results."""
        if self.cell is None:
            others = self.counterparts or {}
        else:
            others = dict.fromkeys(outcomes, outcomes[self.cell]) if self.cell in outcomes else {}
        return {index: outcome.less(others[index]) for index, outcome in outcomes.items() if index in others}


def find_baseline(study: Study, chosen: Any) -> Baseline | None:
    """`chosen` is a cell's number, a cell's label or a folder."""
    if chosen is None:
        return None
    if isinstance(chosen, str):
        labelled = [index for index in range(study.size) if study.design.label(index) == composed(chosen)]
        if not labelled:
            return _in_folder(study, chosen)
        if labelled[1:]:
            raise ValueError(f"baseline: {len(labelled):,} cells have the label {chosen!r}; give one cell's number")
        chosen = labelled[0]
    require_count("baseline", chosen, least=0)
    if not study.design:
        raise ValueError("baseline: a plain run has no other cell; give another run's folder")
    if chosen >= study.size:
        raise ValueError(f"baseline: there is no cell {chosen}; they run from 0 to {study.size - 1}")
    return Baseline(f"cell {study.design.name(int(chosen))}", cell=int(chosen))


def _in_folder(study: Study, name: str) -> Baseline:
    """A cell's counterpart has its values of all the keys that vary in that folder."""
    folder = Path(name).expanduser()
    record = read_record(folder)
    if not isinstance(record, Record):
        labels = [cell[LABEL] for cell in study.design.listed if LABEL in cell]
        remedy = f"; {suggest(name, labels)}" if labels else ""
        raise ValueError(f"baseline: {name!r} is neither a cell nor the folder of a run or a sweep{remedy}")
    other = record.study
    keys = list(other.design.choices) if other.size > 1 else []
    keys = [key for key in keys if len(other.design.grid.get(key, ())) != 1]

    def signature_of(owner: Study, index: int) -> str:
        return signature({key: value for key, value in owner.values(index).items() if key in keys})

    progress = Progress.of_folder(folder, record)
    finished = [index for index in range(other.size) if not progress.fault(index)]
    if not finished:
        raise ValueError(f"baseline: {folder} has no results yet; resume it first")
    numbers = {signature_of(other, index): index for index in reversed(finished)}
    matches = {index: numbers[key] for index in range(study.size) if (key := signature_of(study, index)) in numbers}
    if not matches:
        raise ValueError(f"baseline: no finished cell of {folder} has the values of {', '.join(keys)} of a cell here")
    outcomes = {one: Outcome.of(progress.store.load(one), other.value(one, "seed")) for one in set(matches.values())}
    return Baseline(str(folder), counterparts={index: outcomes[match] for index, match in matches.items()})

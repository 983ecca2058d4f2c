"""Reads the folders that the command writes. Nothing in them is changed."""

import os
from pathlib import Path
from typing import Any

import torch

from torch_prstl.inputs.errors import require_count
from torch_prstl.interface.flights import Flights
from torch_prstl.sweeps.batches import Span, cell_digest
from torch_prstl.sweeps.config.grid import value_text
from torch_prstl.sweeps.storage.record import STUDY_FILE, Record, read_record
from torch_prstl.sweeps.storage.store import ResultStore


def load_run(folder: str | os.PathLike[str], cell: int | None = None, *, allow_code: bool = False) -> Flights:
    """The episodes of a run, or of one `cell` of a sweep. A mission with `_target_` models needs `allow_code`."""
    folder = Path(folder).expanduser()
    record = read_record(folder)
    if not isinstance(record, Record):
        raise (
            ValueError(f"{folder}: holds the jobs of a multirun; give one job's folder")
            if _jobs(folder)
            else _no_run(folder)
        )
    study, store = record.study, _store(folder, record)
    if cell is None and study.size > 1:
        raise ValueError(f"{folder}: holds a sweep; give cell=NUMBER, from the first column of load_sweep's table")
    index = 0 if cell is None else cell
    require_count("cell", index, least=0)
    if (index := int(index)) >= study.size:
        raise ValueError(f"cell: there is no cell {index}; they run from 0 to {study.size - 1}")
    if fault := _fault(store, index):
        raise ValueError(f"{folder}: cell {index} has no results: {fault}")
    built, results = study.cell(index, allow_code, with_own_planner=False), store.load(index)
    if record.digests and cell_digest(built) != record.digests[index]:
        raise ValueError(f"{folder}: a file that the mission names has changed since the run; put it back")
    success, steps = (torch.tensor(results.columns[name]) for name in ("success", "steps"))
    return Flights(built.mission, built.seed, success > 0, steps, store.logbooks(index, built.mission.horizon))


def load_sweep(folder: str | os.PathLike[str]) -> list[dict[str, Any]]:
    """A row for each cell, with the columns of sweep.csv, as `pandas.DataFrame` takes them. It runs no code.

    A sweep may be unfinished. The rows of a multirun also have its `job`, and the keys that were typed for it.
    """
    from torch_prstl.report.cell_table import CellTable, Outcome  # SciPy's statistics are slow to import

    folder = Path(folder).expanduser()
    record = read_record(folder)
    if not isinstance(record, Record):
        if not (jobs := _jobs(folder)):
            raise _no_run(folder)
        return [{"job": job.name, **_typed(job), **row} for job in jobs for row in load_sweep(job)]
    study, store = record.study, _store(folder, record)
    failures = {index: fault for index in range(study.size) if (fault := _fault(store, index))}
    flown = (index for index in range(study.size) if index not in failures)
    outcomes = {index: Outcome.of(store.load(index), study.value(index, "seed")) for index in flown}
    return list(CellTable(study.grid, outcomes, failures).rows())


def _store(folder: Path, record: Record) -> ResultStore:
    """Unlike a schedule for flying, this one builds no mission."""
    study = record.study
    digests = record.digests if record.identity is None else dict.fromkeys(range(study.size), "")
    counts = {index: study.value(index, "episodes") for index in digests}
    cells = {index: Span(index, 0, count) for index, count in counts.items() if isinstance(count, int) and count > 0}
    return ResultStore(folder, cells, digests, record.versions)


def _fault(store: ResultStore, index: int) -> str | None:
    if index not in store.cells:
        return "it was refused; sweep.csv says why"
    missing = sum(gap.size for gap in store.missing(store.cells[index]))
    return store.failure(index) or f"{missing:,} episodes are not flown yet; resume the run" if missing else None


def _jobs(folder: Path) -> list[Path]:
    return sorted((file.parent for file in folder.glob(f"*/{STUDY_FILE}")), key=lambda job: (len(job.name), job.name))


def _typed(job: Path) -> dict[str, Any]:
    record = read_record(job)
    typed = {key: record.study.settings[key] for key in record.study.typed} if isinstance(record, Record) else {}
    return {key: value if type(value) in (int, float) else value_text(key, value) for key, value in typed.items()}


def _no_run(folder: Path) -> ValueError:
    return ValueError(f"{folder}: is not the folder of a run; it has no {STUDY_FILE}")

"""Reads the folders that the command writes. Nothing in them is changed."""

import os
from pathlib import Path
from typing import Any, SupportsIndex

import torch

from torch_prstl.inputs.errors import require_count
from torch_prstl.interface.flights import Flights
from torch_prstl.report.baseline import find_baseline
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.sweep.cell_table import CellTable
from torch_prstl.sweeps.batches import cell_digest
from torch_prstl.sweeps.config.names import is_number, value_text
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.storage.record import STUDY_FILE, Record, read_record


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
    study = record.study
    progress = Progress.of_folder(folder, record)
    store = progress.store
    if cell is None and study.size > 1:
        raise ValueError(f"{folder}: holds a sweep; give cell=NUMBER, from the first column of load_sweep's table")
    index = 0 if cell is None else cell
    require_count("cell", index, least=0)
    if (index := int(index)) >= study.size:
        raise ValueError(f"cell: there is no cell {index}; they run from 0 to {study.size - 1}")
    if fault := progress.fault(index):
        raise ValueError(f"{folder}: cell {index} has no results: {fault}")
    built, results = study.cell(index, allow_code, with_own_planner=False), store.load(index)
    if record.digests and cell_digest(built) != record.digests[index]:
        raise ValueError(f"{folder}: a file that the mission names has changed since the run; put it back")
    success, steps = (torch.tensor(results.columns[name]) for name in ("success", "steps"))
    return Flights(built.mission, built.seed, success > 0, steps, store.logbooks(index, built.mission.horizon))


def load_sweep(
    folder: str | os.PathLike[str], *, baseline: SupportsIndex | str | os.PathLike[str] | None = None
) -> list[dict[str, Any]]:
    """A row for each cell, with the columns of sweep.csv, as `pandas.DataFrame` takes them. It runs no code.

    A sweep may be unfinished. The rows of a multirun also have its `job`, and the keys that were typed for it.
    With a `baseline`, which is a cell's number or label or another folder, each row has its paired difference.
    """
    folder = Path(folder).expanduser()
    record = read_record(folder)
    if not isinstance(record, Record):
        if not (jobs := _jobs(folder)):
            raise _no_run(folder)
        return [{"job": job.name, **_typed(job), **row} for job in jobs for row in load_sweep(job, baseline=baseline)]
    study = record.study
    progress = Progress.of_folder(folder, record)
    chosen = find_baseline(study, os.path.abspath(baseline) if isinstance(baseline, os.PathLike) else baseline)
    failures = {index: fault for index in range(study.size) if (fault := progress.fault(index))}
    outcomes = {
        index: Outcome.of(progress.store.load(index), study.value(index, "seed"), progress.verdict(index))
        for index in range(study.size)
        if index not in failures
    }
    return list(CellTable(study, outcomes, failures, chosen).rows())


def _jobs(folder: Path) -> list[Path]:
    return sorted((file.parent for file in folder.glob(f"*/{STUDY_FILE}")), key=lambda job: (len(job.name), job.name))


def _typed(job: Path) -> dict[str, Any]:
    record = read_record(job)
    typed = {key: record.study.settings[key] for key in record.study.typed} if isinstance(record, Record) else {}
    return {key: value if is_number(value) else value_text(key, value) for key, value in typed.items()}


def _no_run(folder: Path) -> ValueError:
    return ValueError(f"{folder}: is not the folder of a run; it has no {STUDY_FILE}")

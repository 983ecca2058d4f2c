"""Flies a request into its folder and writes the reports, for the command and for `run_sweep`."""

import logging
from typing import NamedTuple

import torch

from torch_prstl.report.baseline import find_baseline
from torch_prstl.report.outputs import Outputs
from torch_prstl.report.run import RunReport
from torch_prstl.report.sweep.report import SweepReport
from torch_prstl.report.tensorboard import CellEvents
from torch_prstl.runtime.console import log_file
from torch_prstl.sweeps.config.design import Grid
from torch_prstl.sweeps.request import Request
from torch_prstl.sweeps.runner import Runner
from torch_prstl.sweeps.shares import shares_of
from torch_prstl.sweeps.storage.claim import require_still_claimed
from torch_prstl.sweeps.storage.record import as_yaml
from torch_prstl.sweeps.storage.store import noting_early_end

_MOST_FAILURES_SHOWN = 5
_LOG = logging.getLogger(__name__)


class Flown(NamedTuple):
    success_rate: float | None  # None from a shard that ends before the others
    failures: dict[int, str]  # by cell


def fly_and_report(request: Request, jobs: Grid, with_reports: bool = True) -> Flown:
    """`jobs` has the values that each key takes in the other jobs of a multirun."""
    study = request.study
    schedule = request.schedule
    options = request.options
    folder = request.folder
    baseline = find_baseline(study, options.baseline)
    record = request.claim()
    progress = request.progress(record)
    events = CellEvents(study, schedule.outlines, jobs)
    sweep = SweepReport(study, schedule, progress, events)
    with log_file(folder / "run.log"):
        for warning in schedule.warnings:
            _LOG.warning("%s", warning)
        if schedule.refused:
            _LOG.warning("%d of %d cells are refused, and left out", len(schedule.refused), study.size)
        with noting_early_end(folder, options.shard, options.shards):
            shares = shares_of(schedule, progress, record.revision, options.shards)
            runner = Runner(study, schedule, progress, shares, options.shard)
            devices = request.devices()
            _write_config(request, devices)
            runner.fly(devices, options.allow_code, sweep.publish if study.design and with_reports else lambda _: None)
        require_still_claimed(folder, record)
        failures = runner.failures()
        rate = None
        if failures is None:
            _LOG.info("This shard is done. The last to end writes the results to %s", folder)
            failures = schedule.refused | runner.own_failures
        elif study.design:
            rate = sweep.write(failures, baseline) if with_reports else None
        elif not failures:
            report = RunReport(study, schedule.groups[0], progress.store, options, devices[0])
            rate = report.write(events, runner.recorded, schedule.warnings, baseline)
        require_still_claimed(folder, record)
    return Flown(rate, failures)


def describe_failures(request: Request, failures: dict[int, str], table: str = "sweep.csv") -> str:
    design = request.study.design
    if not design:
        return f"{failures[0]}\n(the traceback is in {request.folder / 'run.log'})"
    first = sorted(failures)[:_MOST_FAILURES_SHOWN]
    heading = f"{len(failures):,} of {design.size:,} cells failed; see the error column of {table}"
    return "\n".join([heading, *(f"cell {design.name(cell)}: {failures[cell]}" for cell in first)])


def _write_config(request: Request, devices: list[torch.device]) -> None:
    study = request.study
    options = request.options
    cell = study.cell(min(request.schedule.cells), options.allow_code)
    config = {
        **vars(cell),
        "mission": cell.mission.to_dict(),
        "planner": cell.planner.to_dict(),
        "device": [str(device) for device in devices] if devices[1:] else str(devices[0]),
        "allow_code": options.allow_code,
        "export": options.export,
        "return_home": options.return_home,
        **study.design.as_written(),
        **({} if study.require is None else {"require": study.require}),
    }
    Outputs(request.folder).write("config.yaml", as_yaml(config))

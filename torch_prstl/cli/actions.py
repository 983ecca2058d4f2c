"""The three things that a command can do with a folder."""

import logging
import shlex
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import torch

from torch_prstl.cli.multirun import values_of_jobs
from torch_prstl.cli.request import Request
from torch_prstl.report.check import check
from torch_prstl.report.outputs import Outputs
from torch_prstl.report.replay import chosen_episode, replay
from torch_prstl.report.run import RunReport
from torch_prstl.report.sweep import SweepReport
from torch_prstl.report.tensorboard import CellEvents
from torch_prstl.runtime.console import log_file
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.sweeps.config.grid import cell_name
from torch_prstl.sweeps.runner import Runner
from torch_prstl.sweeps.storage.claim import require_still_claimed
from torch_prstl.sweeps.storage.record import as_yaml
from torch_prstl.sweeps.storage.store import ResultStore, noting_early_end

_MOST_FAILURES_SHOWN = 5
_LOG = logging.getLogger(__name__)


def check_mission(request: Request) -> None:
    request.require_own()
    check(request.study, request.schedule, request.options.allow_code, request.folder)


def replay_episode(request: Request, number: int) -> None:
    chosen = chosen_episode(request.study, request.schedule, request.options.cell, number)
    record = request.require_own() or request.claim()
    store = ResultStore(request.folder, request.schedule.cells, request.schedule.digests, record.versions)
    replay(request.study, request.schedule, chosen, store, request.options.allow_code, request.devices()[0])


def fly_and_report(request: Request, typed_folder: Path) -> float | None:
    """The success rate, or None from a shard that ends before the others. Raises at the end if a cell failed.

    `typed_folder` is the one that resumes the command: for a job of a multirun, that of all its jobs.
    """
    study, schedule, options, folder = request.study, request.schedule, request.options, request.folder
    record = request.claim()
    store = ResultStore(folder, schedule.cells, schedule.digests, record.versions)
    events = CellEvents(study, values_of_jobs(typed_folder))
    runner, sweep = Runner(study, schedule, store, options.shard, options.shards), SweepReport(study, store, events)
    with log_file(folder / "run.log"), _resumable(typed_folder):
        for warning in schedule.warnings:
            _LOG.warning("%s", warning)
        if schedule.refused:
            _LOG.warning("%d of %d cells are refused, and left out", len(schedule.refused), study.size)
        with noting_early_end(folder, options.shard, options.shards):
            devices = request.devices()
            _write_config(request, devices)
            runner.fly(devices, options.allow_code, on_cell=sweep.publish if study.grid else lambda _: None)
        require_still_claimed(folder, record)
        failures, rate = runner.failures(), None
        if failures is None:
            _LOG.info("This shard is done. The last to end writes the results to %s", folder)
            failures = schedule.refused | runner.own_failures
        elif study.grid:
            rate = sweep.write(failures, schedule.warnings)
        elif not failures:
            report = RunReport(study, schedule.groups[0], store, options.allow_code, devices[0])
            rate = report.write(events, runner.recorded, schedule.warnings, options.export, options.return_home)
        require_still_claimed(folder, record)
    if failures:
        raise ValueError(_describe(request, failures))
    return rate


@contextmanager
def _resumable(folder: Path) -> Iterator[None]:
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        stop = scheduler_stop(error) or error
        if isinstance(stop, OSError | KeyboardInterrupt):
            place = shlex.quote(str(folder))
            stop.add_note(f"Finished work is kept. To resume, run the same command with hydra.run.dir={place}")
        if stop is error:
            raise
        raise stop from None


def _write_config(request: Request, devices: list[torch.device]) -> None:
    study, options = request.study, request.options
    cell = study.cell(min(request.schedule.cells), options.allow_code)
    config = {
        **vars(cell),
        "mission": cell.mission.to_dict(),
        "planner": cell.planner.to_dict(),
        "device": [str(device) for device in devices] if devices[1:] else str(devices[0]),
        "allow_code": options.allow_code,
        "export": options.export,
        "return_home": options.return_home,
    }
    Outputs(request.folder).write("config.yaml", as_yaml(config | ({"grid": study.grid} if study.grid else {})))


def _describe(request: Request, failures: dict[int, str]) -> str:
    study = request.study
    if not study.grid:
        return f"{failures[0]}\n(the traceback is in {request.folder / 'run.log'})"
    first = sorted(failures)[:_MOST_FAILURES_SHOWN]
    heading = f"{len(failures):,} of {study.size:,} cells failed; see the error column of sweep.csv"
    return "\n".join([heading, *(f"cell {cell_name(study.grid, cell)}: {failures[cell]}" for cell in first)])

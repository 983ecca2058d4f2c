"""The three things that a command can do with a folder."""

from pathlib import Path

from torch_prstl.cli.multirun import values_of_jobs
from torch_prstl.cli.resuming import resumable
from torch_prstl.interface.folder import describe_failures, fly_and_report
from torch_prstl.report.baseline import find_baseline
from torch_prstl.report.check import check
from torch_prstl.report.replay import chosen_episode, replay
from torch_prstl.sweeps.request import Request


def check_mission(request: Request) -> None:
    request.require_own()
    find_baseline(request.study, request.options.baseline)
    check(request.study, request.schedule, request.options.allow_code, request.folder)


def replay_episode(request: Request, number: int) -> None:
    chosen = chosen_episode(request.study, request.schedule, request.options.cell, number)
    store = request.progress(request.require_own() or request.claim()).store
    replay(request.study, request.schedule, chosen, store, request.options.allow_code, request.devices()[0])


def fly(request: Request, typed_folder: Path) -> float | None:
    """The success rate, or None from a shard that ends before the others. Raises at the end if a cell failed.

    `typed_folder` is the one that resumes the command: for a job of a multirun, that of all its jobs.
    """
    with resumable(typed_folder):
        flown = fly_and_report(request, values_of_jobs(typed_folder))
    if flown.failures:
        raise ValueError(describe_failures(request, flown.failures))
    return flown.success_rate

"""The task that Hydra runs: from a composed config to a check, a replay, a run or a sweep."""

import logging
from contextlib import chdir, nullcontext, suppress
from pathlib import Path

from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig

from torch_prstl.cli.relay import is_remote, leaving_a_copy
from torch_prstl.cli.request import overrides_of, read_request
from torch_prstl.inputs.errors import explain
from torch_prstl.runtime.console import notices
from torch_prstl.sweeps.request import Request

_LOG = logging.getLogger(__name__)


class Halt(BaseException):
    """Carries its cause past Hydra, which prefaces a job's exception with noise and swallows a callback's."""


def job(config: DictConfig) -> float | None:
    """Returns the success rate, for Hydra's sweepers to optimise."""
    hydra = HydraConfig.get()
    folder = Path(hydra.runtime.output_dir)
    with chdir(hydra.runtime.cwd), notices():
        try:
            typed_folder = folder if hydra.mode == RunMode.RUN else Path(hydra.sweep.dir).absolute()
            is_relayed = hydra.mode == RunMode.MULTIRUN and is_remote(hydra)
            with leaving_a_copy(typed_folder, hydra.job.num) if is_relayed else nullcontext():
                return _perform(read_request(config, overrides_of(hydra), folder), typed_folder)
        except Exception as error:
            with suppress(OSError):
                folder.rmdir()  # only if nothing was written
            if hydra.mode == RunMode.RUN:
                raise Halt from error
            _LOG.error("job %s: %s", hydra.job.num, explain(error))  # Hydra reports only the first that failed
            raise


def _perform(request: Request, typed_folder: Path) -> float | None:
    if request.options.shards == 1:  # a shard first claims the folder, where it can tell the others of a bad device
        request.devices()
    # Imported only now, so that bad input is refused without waiting for Matplotlib and TensorBoard.
    from torch_prstl.cli import actions

    if request.options.check:
        actions.check_mission(request)
    elif request.options.replay is not None:
        actions.replay_episode(request, request.options.replay)
    else:
        return actions.fly(request, typed_folder)
    return None

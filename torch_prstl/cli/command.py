"""Starts Hydra, and turns what goes wrong into a short message and an exit status."""

import io
import os
import sys
from collections.abc import Sequence

import hydra
from hydra.core.utils import env_override
from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from torch_prstl.cli.arguments import normalise
from torch_prstl.cli.job import Halt, job
from torch_prstl.cli.multirun import freeing_unused_folders, relaying_from_jobs
from torch_prstl.inputs.errors import explain
from torch_prstl.mission.loading import conf_folder
from torch_prstl.runtime.stops import Terminated, raising_on_sigterm, scheduler_stop

_INTERRUPTED, _TERMINATED = 130, 143
_FORESEEN = (ValueError, OSError, MemoryError, HydraException, OmegaConfBaseException)


def main(arguments: Sequence[str]) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
            stream.reconfigure(errors="backslashreplace")
    try:
        _launch(normalise(arguments))
    except KeyboardInterrupt as interrupt:
        print(f"Interrupted. {explain(interrupt)}", file=sys.stderr)
        return _TERMINATED if isinstance(interrupt, Terminated) else _INTERRUPTED
    except Exception as error:
        foreseen = error if isinstance(error, _FORESEEN) else scheduler_stop(error)
        if foreseen is None or os.environ.get("HYDRA_FULL_ERROR") == "1":
            raise
        print(f"error: {explain(foreseen)}", file=sys.stderr)
        return 1
    return 0


def _launch(arguments: Sequence[str]) -> None:
    argv, sys.argv = sys.argv, [sys.argv[0], *arguments]
    try:
        # With this set, Hydra raises instead of printing a traceback.
        with (
            env_override({"HYDRA_FULL_ERROR": "1"}),
            freeing_unused_folders(),
            relaying_from_jobs(),
            raising_on_sigterm(),
        ):
            hydra.main(str(conf_folder()), "config", version_base="1.3")(job)()
    except Halt as halt:
        error = halt.__cause__ or halt
        raise error from error.__cause__
    finally:
        sys.argv = argv

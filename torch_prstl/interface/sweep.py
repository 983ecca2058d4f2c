"""Flies a sweep from Python, without Hydra."""

import logging
import os
from collections.abc import Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from torch_prstl.inputs.errors import shown
from torch_prstl.inputs.yaml_file import read_yaml
from torch_prstl.interface.stored import load_sweep
from torch_prstl.mission.loading import conf_folder
from torch_prstl.planning.settings import DEFAULT_PLANNER
from torch_prstl.runtime.console import LOGGER, notices
from torch_prstl.sweeps.config.changes import flatten
from torch_prstl.sweeps.config.keys import SETTINGS
from torch_prstl.sweeps.config.study import make_study
from torch_prstl.sweeps.config.sweep_file import read_sweep
from torch_prstl.sweeps.request import Options, device_names, make_request
from torch_prstl.sweeps.storage.claim import as_begun

_LOG = logging.getLogger(__name__)


def run_sweep(
    path_or_mapping: str | os.PathLike[str] | Mapping[str, Any],
    folder: str | os.PathLike[str] | None = None,
    *,
    device: str | torch.device | Sequence[str | torch.device] = "auto",
    allow_code: bool = False,
) -> list[dict[str, Any]]:
    """Fly a shipped sweep, a sweep file or a mapping with a file's keys, and return the rows of `load_sweep`.

    A `folder` gets all that the command writes, and is resumed or extended as by the command. Without one nothing is
    kept. Bad input raises ValueError before any work; a cell that fails has its cause in the row's `error`.

    >>> settings = {"mission": "search", "planner": "greedy", "episodes": 2, "particles": 64}
    >>> [row["seed"] for row in run_sweep({"settings": settings, "grid": {"seed": [3, 4]}})]
    [3, 4]
    """
    if not isinstance(path_or_mapping, str | os.PathLike | Mapping):
        raise ValueError(f"a sweep is a name, a path or a mapping, not {shown(path_or_mapping)}")
    sweep = read_sweep(path_or_mapping if isinstance(path_or_mapping, Mapping) else os.fsdecode(path_or_mapping))
    study = make_study(_default_settings(), {}, sweep)
    with ExitStack() as stack:
        if not LOGGER.hasHandlers():  # or the folder's log would take the warnings, and none would be shown
            stack.enter_context(notices())
        place = Path(stack.enter_context(TemporaryDirectory()) if folder is None else folder).expanduser().absolute()
        request = make_request(as_begun(place, study), Options(device_names(device), allow_code), place)
        request.devices()  # refuses a bad one before the folder is claimed
        from torch_prstl.interface.folder import describe_failures, fly_and_report  # Matplotlib is slow to import

        failures = fly_and_report(request, {}, with_reports=folder is not None).failures
        rows = load_sweep(place)
    if failures:
        _LOG.warning("%s", describe_failures(request, failures, "the rows"))
    for cell, cause in failures.items():
        rows[cell]["error"] = " ".join(cause.split())
    return rows


def _default_settings() -> dict[str, Any]:
    """Those of the command, from its config file."""
    config: Any = read_yaml(conf_folder() / "config.yaml")
    defaults = dict(flatten(config)) | {"mission": None, "planner": DEFAULT_PLANNER}
    return {key: defaults[key] for key in SETTINGS}

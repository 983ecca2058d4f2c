"""What a command asks for, read from Hydra's composed config and checked before any work."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig, OmegaConf

from torch_prstl.cli.arguments import FILE_KEYS, restore_key
from torch_prstl.cli.options import Options, read_options
from torch_prstl.export.autopilot import file_names, require_exportable
from torch_prstl.runtime.device import resolve_device
from torch_prstl.sweeps.batches import Schedule, make_schedule
from torch_prstl.sweeps.config.changes import flatten
from torch_prstl.sweeps.config.keys import SETTINGS, is_setting
from torch_prstl.sweeps.config.study import Study, make_study
from torch_prstl.sweeps.config.sweep_file import read_sweep
from torch_prstl.sweeps.storage.claim import as_begun, claim, require_own, stored_study
from torch_prstl.sweeps.storage.record import Record

_RENAMED = {inner: typed for typed, inner in FILE_KEYS.items()} | {"planner.name": "planner"}
_OUTPUTS = (
    "config.yaml",
    "summary.json",
    "episodes.csv",
    "calibration.png",
    "results/*",
    "revisions/*.yaml",
    "tensorboard/*",
)
_RUN_OUTPUTS = ("episode.png", "episode.gif", "satisfaction.png")
_SWEEP_OUTPUTS = ("sweep.csv", "sweep.md", "sweep.png")


@dataclass(frozen=True)
class Request:
    study: Study
    schedule: Schedule
    options: Options
    folder: Path

    def devices(self) -> list[torch.device]:
        return [resolve_device(device) for device in self.options.devices]

    def require_own(self) -> Record | None:
        return require_own(self.folder, self.study, self.schedule, self.options.allow_code, self._outputs())

    def claim(self) -> Record:
        return claim(self.folder, self.study, self.schedule, self.options.allow_code, self._outputs())

    def _outputs(self) -> tuple[str, ...]:
        exports = file_names(self.study.cell(0, self.options.allow_code).mission) if self.options.export else []
        return (*_OUTPUTS, *(_SWEEP_OUTPUTS if self.study.grid else _RUN_OUTPUTS), *exports)


def read_request(config: DictConfig, overrides: Iterable[str], folder: Path) -> Request:
    data: Any = OmegaConf.to_container(config, resolve=False)
    data.pop("hydra", None)
    values = {_key(key): value for key, value in flatten(data) if (key, value) != ("mission", {})}
    options = read_options(values)
    settings, given = {key: value for key, value in values.items() if is_setting(key)}, typed_keys(overrides)
    # The config has no changes to the mission of its own, and those that were typed as a mapping have other keys here.
    typed = {key: value for key, value in settings.items() if key in given or key not in SETTINGS}
    study = stored_study(folder, typed) if values["mission"] is None and values["sweep"] is None else None
    if study is None:
        sweep = None if values["sweep"] is None else read_sweep(str(values["sweep"]))
        study = as_begun(folder, make_study(settings, typed, sweep))
    schedule = make_schedule(study, options.allow_code)
    if schedule.refused and (mended := study.with_missions_reread(schedule.cells)) != study:
        study, schedule = mended, make_schedule(mended, options.allow_code)
    if options.export:
        if study.grid or options.replay is not None:
            raise ValueError("export: writes the route of a plain run; leave out sweep and replay")
        require_exportable(study.cell(0, options.allow_code).mission)
    return Request(study, schedule, options, folder)


def typed_keys(overrides: Iterable[str]) -> dict[str, str]:
    """The keys on the command line, with the text of their values."""
    return {_key(key): value for key, _, value in (override.lstrip("+~").partition("=") for override in overrides)}


def overrides_of(hydra: Any) -> list[str]:
    overrides: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    return overrides


def _key(key: str) -> str:
    return _RENAMED.get(key) or restore_key(key)

"""What a command or a call asks for, checked before any work."""

from dataclasses import dataclass
from pathlib import Path

import torch

from torch_prstl.export.autopilot import file_names, require_exportable
from torch_prstl.inputs.errors import shown
from torch_prstl.runtime.device import resolve_device
from torch_prstl.sweeps.batches import Schedule, make_schedule
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.storage.claim import claim, require_own
from torch_prstl.sweeps.storage.record import Record
from torch_prstl.sweeps.storage.store import ResultStore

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
CHARTS = tuple(f"{stem}.{kind}" for stem in ("sweep", "effects", "pairs") for kind in ("png", "pdf"))
_SWEEP_OUTPUTS = ("sweep.csv", "sweep.md", "effects.csv", *CHARTS)


@dataclass(frozen=True)
class Options:
    """Where to fly, and what to write."""

    devices: tuple[str, ...]
    allow_code: bool
    check: bool = False
    export: bool = False
    return_home: bool = False
    replay: int | None = None
    cell: int | None = None
    baseline: int | str | None = None
    shards: int = 1
    shard: int = 0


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

    def progress(self, record: Record) -> Progress:
        store = ResultStore(self.folder, self.schedule.cells, self.schedule.digests, record.versions)
        return Progress(store, self.study.require)

    def _outputs(self) -> tuple[str, ...]:
        exports = file_names(self.study.cell(0, self.options.allow_code).mission) if self.options.export else []
        return (*_OUTPUTS, *(_SWEEP_OUTPUTS if self.study.design else _RUN_OUTPUTS), *exports)


def make_request(study: Study, options: Options, folder: Path) -> Request:
    if study.require is not None and not study.design:
        raise ValueError("require: is for the cells of a sweep; add +sweep=, or read the run's own interval")
    schedule = make_schedule(study, options.allow_code)
    if schedule.refused and (mended := study.with_missions_reread(schedule.cells)) != study:
        study = mended
        schedule = make_schedule(mended, options.allow_code)
    if options.export:
        if study.design or options.replay is not None:
            raise ValueError("export: writes the route of a plain run; leave out sweep and replay")
        require_exportable(study.cell(0, options.allow_code).mission)
    return Request(study, schedule, options, folder)


def device_names(device: object) -> tuple[str, ...]:
    devices = device if isinstance(device, list | tuple) else [device]
    if not devices or not all(isinstance(one, str | torch.device) for one in devices):
        raise ValueError(f"device: must be auto, cpu, cuda, cuda:1 or a list of them, not {shown(device)}")
    return tuple(map(str, devices))

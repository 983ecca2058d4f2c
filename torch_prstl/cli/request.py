"""What a command asks for, read from Hydra's composed config and checked before any work."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from torch_prstl.cli.arguments import FILE_KEYS, restore_key
from torch_prstl.cli.options import read_options
from torch_prstl.sweeps.config.changes import flatten
from torch_prstl.sweeps.config.keys import SETTINGS, is_setting
from torch_prstl.sweeps.config.study import make_study
from torch_prstl.sweeps.config.sweep_file import read_sweep, required_rate
from torch_prstl.sweeps.request import Request, make_request
from torch_prstl.sweeps.storage.claim import as_begun, stored_study

_RENAMED = {inner: typed for typed, inner in FILE_KEYS.items()} | {"planner.name": "planner"}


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
    if "require" in given:
        study = replace(study, require=required_rate(values["require"]))
    return make_request(study, options, folder)


def typed_keys(overrides: Iterable[str]) -> dict[str, str]:
    """The keys on the command line, with the text of their values."""
    return {_key(key): value for key, _, value in (override.lstrip("+~").partition("=") for override in overrides)}


def overrides_of(hydra: Any) -> list[str]:
    overrides: Any = OmegaConf.to_container(hydra.overrides.task, resolve=False)
    return overrides


def _key(key: str) -> str:
    return _RENAMED.get(key) or restore_key(key)

"""Claims the folder of a multirun before Hydra writes there, and checks a sharded study before it is queued."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torch_prstl.cli.job import Halt
from torch_prstl.cli.relay import is_remote, take_copies
from torch_prstl.cli.request import overrides_of, read_request, typed_keys
from torch_prstl.cli.resuming import raise_with_way_to_resume
from torch_prstl.inputs.yaml_file import read_dumped_yaml
from torch_prstl.report.baseline import find_baseline
from torch_prstl.sweeps.config.design import Grid
from torch_prstl.sweeps.config.keys import is_setting
from torch_prstl.sweeps.request import Request
from torch_prstl.sweeps.shares import share_afresh
from torch_prstl.sweeps.storage.claim import different_config
from torch_prstl.sweeps.storage.record import STUDY_FILE, MultirunRecord, read_record, write_record
from torch_prstl.sweeps.storage.store import forget_all_failures

# Hydra builds the callback, so it cannot be handed these.
_claimed: list[Path] = []
_launched: list[Path] = []  # the folders of jobs that a scheduler runs


class MultirunGuard(Callback):
    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        folder, overrides = Path(config.hydra.sweep.dir).absolute(), overrides_of(config.hydra)
        try:
            if OmegaConf.is_interpolation(config.hydra.sweep, "subdir") or config.hydra.sweep.subdir != ".":
                _claim_for_jobs(folder, _record_of(overrides))
            else:
                _claim_for_shards(read_request(config, overrides, folder), every_shard=config.shard is None)
        except (ValueError, OSError) as error:
            raise Halt from error
        if is_remote(config.hydra):
            take_copies(folder)  # those of an earlier launch
            _launched.append(folder)


@contextmanager
def relaying_from_jobs() -> Iterator[None]:
    """Prints what a scheduler's jobs printed, and how to resume if it ended one early."""
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if _launched:
            raise_with_way_to_resume(error, _launched[-1])
        raise
    finally:
        while _launched:
            print(take_copies(_launched.pop()), end="")


@contextmanager
def freeing_unused_folders() -> Iterator[None]:
    """A multirun in which no job began, as after a slip in a key, leaves its folder free."""
    try:
        yield
    finally:
        while _claimed:
            if not _has_jobs(folder := _claimed.pop()):
                (folder / STUDY_FILE).unlink(missing_ok=True)


def values_of_jobs(folder: Path) -> Grid:
    """What each typed key takes in the jobs of the multirun that has claimed this folder, if one has."""
    record, parser = read_record(folder), OverridesParser.create()
    typed = record.typed if isinstance(record, MultirunRecord) else {}
    overrides = {key: parser.parse_override(f"key={text}") for key, text in typed.items()}
    return {
        key: list(one.sweep_iterator())
        for key, one in overrides.items()
        if one.is_choice_sweep() or one.is_range_sweep()
    }


def _claim_for_shards(request: Request, every_shard: bool) -> None:
    if request.options.check or request.options.replay is not None:
        request.require_own()
    else:
        find_baseline(request.study, request.options.baseline)
        record = request.claim()
        if every_shard:
            forget_all_failures(request.folder)  # or the first to end would report those that others will try again
            share_afresh(request.schedule, request.progress(record), record.revision, request.options.shards)


def _claim_for_jobs(folder: Path, record: MultirunRecord) -> None:
    stored = read_record(folder) or _format_1_record(folder)
    if stored is None and write_record(folder, record):
        _claimed.append(folder)
    elif (stored := stored or read_record(folder)) != record:
        raise different_config(
            folder, "another multirun" if isinstance(stored, MultirunRecord) else "it is no multirun"
        )


def _format_1_record(folder: Path) -> MultirunRecord | None:
    """Format 1 left only Hydra's own notes."""
    if (folder / "multirun.yaml").exists() and _has_jobs(folder):
        notes: Any = read_dumped_yaml(folder / "multirun.yaml")
        with suppress(LookupError, TypeError):
            return _record_of(notes["hydra"]["overrides"]["task"])
    return None


def _record_of(overrides: Iterable[str]) -> MultirunRecord:
    """One number of episodes for all jobs is left to the jobs, since it may grow."""
    typed = {key: text for key, text in typed_keys(overrides).items() if is_setting(key) or key == "sweep"}
    return MultirunRecord({key: text for key, text in typed.items() if key != "episodes" or "," in text})


def _has_jobs(folder: Path) -> bool:
    return any(folder.glob(f"*/**/{STUDY_FILE}"))

"""Flies what a folder still misses of a study, or of one shard of it."""

import logging
import math
from collections.abc import Callable
from itertools import chain

import torch

from torch_prstl.runtime.console import progress_bar
from torch_prstl.runtime.memory import most_episodes
from torch_prstl.sweeps.batches import Batch, Schedule, Span
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.pool import workers
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.provenance import differences
from torch_prstl.sweeps.shares import as_batches
from torch_prstl.sweeps.storage.store import stop_note
from torch_prstl.sweeps.worker import Advanced, Assignment, Failed, Message, Recorded, Stored

_LOG = logging.getLogger(__name__)


class Runner:
    """For a folder that has been claimed for the study. `shares` has the episodes of each shard."""

    def __init__(
        self, study: Study, schedule: Schedule, progress: Progress, shares: list[list[Span]], shard: int
    ) -> None:
        self._study = study
        self._schedule = schedule
        self._progress = progress
        self._store = progress.store
        self._shares = shares
        self._share = shares[shard]
        self.recorded: Recorded | None = None
        self.own_failures: dict[int, str] = {}

    def fly(self, devices: list[torch.device], allow_code: bool, on_cell: Callable[[int], object]) -> None:
        """`on_cell` is told of each cell that this process sees completed.

        It flies in rounds until nothing is missing. Under `require` each round takes the open cells to their next
        look; otherwise a second round is needed only for the batch of a worker whose device has failed.
        """

        def hear(message: Message) -> None:
            match message:
                case Advanced(episodes):
                    advance(episodes)
                case Recorded():
                    self.recorded = message
                case Stored(span):
                    self._store.note(span)
                    if self._progress.is_complete(span.cell):
                        on_cell(span.cell)
                case Failed(cell, cause, details):
                    self.own_failures[cell] = cause
                    _LOG.error("cell %d failed:\n%s", cell, details, extra={"quiet": True})

        self._review_stored()
        if not (groups := self._unflown()):
            return
        shared = self._study, self._schedule.digests, self._store.folder, allow_code
        assignments = [Assignment(*shared, device, devices.count(device)) for device in devices]
        with workers(assignments, hear) as fly_batches:
            while groups:
                total = sum(group.size for group in groups)
                each = math.ceil(total / len(devices))
                sizes = [min(each, *(most_episodes(one, group.footprint) for one in devices)) for group in groups]
                with progress_bar(total) as advance:
                    fly_batches(chain.from_iterable(map(Batch.cut, groups, sizes)))
                groups = self._unflown()

    def failures(self) -> dict[int, str] | None:
        """Why each cell without results has none, whichever shard tried it; None while other shards are at work."""
        progress = self._progress
        schedule = self._schedule
        self._store.scan()
        failed = {cell: cause for cell in schedule.cells if (cause := progress.failure(cell)) is not None}
        unflown = {cell for cell in schedule.cells if cell not in failed and not progress.is_complete(cell)}
        if not unflown:
            return schedule.refused | failed
        behind = []
        shards = len(self._shares)
        for shard, share in enumerate(self._shares):
            if any(span.cell in unflown and progress.missing(span) for span in share):
                behind.append(stop_note(self._store.folder, shard, shards))
                if not behind[-1].exists():
                    return None
        cause = behind[0].read_text("utf-8", "replace")
        raise ChildProcessError(f"{len(behind)} of {shards} shards ended early, so there are no tables: {cause}")

    def _review_stored(self) -> None:
        """Drops damaged files and earlier failures from this share, and says what is kept."""
        changes: dict[str, None] = {}
        for cell in dict.fromkeys(span.cell for span in self._share):
            for results in self._store.sound_results(cell):
                changes |= dict.fromkeys(differences([*results.codes.values(), self._schedule.group_of(cell).code]))
        if changes:
            _LOG.warning(
                "the code has changed since episodes in this folder were flown (%s). They are kept; the code column of "
                "episodes.csv tells them from any new ones. For results of one code, use a new folder.",
                "; ".join(changes),
            )
        for span in self._share:
            self._store.forget_failures(span)
        planned = sum(span.size for span in self._share)
        if stored := planned - sum(gap.size for span in self._share for gap in self._store.missing(span)):
            of_all = f" of {planned:,}" if self._progress.required is None else ""
            _LOG.info("%s%s episodes are in this folder already.", f"{stored:,}", of_all)

    def _unflown(self) -> list[Batch]:
        spans = (span for span in self._share if span.cell not in self.own_failures)
        return as_batches(self._schedule, [gap for span in spans for gap in self._progress.missing(span)])

"""Flies what a folder still misses of a study, or of one shard of it."""

import logging
import math
from collections.abc import Callable
from itertools import chain

import torch

from torch_prstl.runtime.console import progress_bar
from torch_prstl.runtime.memory import most_episodes
from torch_prstl.sweeps.batches import Batch, Schedule
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.pool import fly_batches
from torch_prstl.sweeps.provenance import differences
from torch_prstl.sweeps.storage.store import ResultStore, stop_note
from torch_prstl.sweeps.worker import Advanced, Assignment, Failed, Message, Recorded, Stored

_LOG = logging.getLogger(__name__)


class Runner:
    """For a folder that has been claimed for the study."""

    def __init__(self, study: Study, schedule: Schedule, store: ResultStore, shard: int, shards: int) -> None:
        self._study, self._schedule, self._store = study, schedule, store
        self._shard, self._shards = shard, shards
        self.recorded: Recorded | None = None
        self.own_failures: dict[int, str] = {}

    def fly(self, devices: list[torch.device], allow_code: bool, on_cell: Callable[[int], object]) -> None:
        """`on_cell` is told of each cell that this process sees completed."""
        if groups := self._unflown():
            self._fly(groups, devices, allow_code, on_cell)

    def failures(self) -> dict[int, str] | None:
        """Why each cell without results has none, whichever shard tried it; None while other shards are at work."""
        store, schedule = self._store, self._schedule
        store.scan()
        failed = {cell: cause for cell in schedule.cells if (cause := store.failure(cell)) is not None}
        unflown = {cell for cell, span in schedule.cells.items() if cell not in failed and store.missing(span)}
        if not unflown:
            return schedule.refused | failed
        behind = []
        for shard in range(self._shards):
            spans = (span for group in schedule.shard(shard, self._shards) for span in group.spans)
            if any(span.cell in unflown and store.missing(span) for span in spans):
                behind.append(stop_note(store.folder, shard, self._shards))
                if not behind[-1].exists():
                    return None
        cause = behind[0].read_text("utf-8", "replace")
        raise ChildProcessError(f"{len(behind)} of {self._shards} shards ended early, so there are no tables: {cause}")

    def _unflown(self) -> list[Batch]:
        store, share = self._store, self._schedule.shard(self._shard, self._shards)
        changes: dict[str, None] = {}
        for group in share:
            for span in group.spans:
                for results in store.sound_results(span.cell):
                    changes |= dict.fromkeys(differences([*results.codes.values(), group.code]))
                store.forget_failures(span)
        if changes:
            _LOG.warning(
                "the code has changed since episodes in this folder were flown (%s). They are kept; the code column of "
                "episodes.csv tells them from any new ones. For results of one code, use a new folder.",
                "; ".join(changes),
            )
        groups = [g._replace(spans=tuple(gap for span in g.spans for gap in store.missing(span))) for g in share]
        planned, left = (sum(group.size for group in batches) for batches in (share, groups))
        if left < planned:
            _LOG.info("%s of %s episodes are in this folder already.", f"{planned - left:,}", f"{planned:,}")
        return [group for group in groups if group.spans]

    def _fly(
        self, groups: list[Batch], devices: list[torch.device], allow_code: bool, on_cell: Callable[[int], object]
    ) -> None:
        store, total = self._store, sum(group.size for group in groups)
        share = math.ceil(total / len(devices))
        sizes = [min(share, *(most_episodes(device, group.footprint) for device in devices)) for group in groups]
        shared = self._study, self._schedule.digests, store.folder, allow_code
        assignments = [Assignment(*shared, device, devices.count(device)) for device in devices]

        def hear(message: Message) -> None:
            match message:
                case Advanced(episodes):
                    advance(episodes)
                case Recorded():
                    self.recorded = message
                case Stored(span):
                    store.note(span)
                    if not store.missing(self._schedule.cells[span.cell]):
                        on_cell(span.cell)
                case Failed(cell, cause, details):
                    self.own_failures[cell] = cause
                    _LOG.error("cell %d failed:\n%s", cell, details, extra={"quiet": True})

        with progress_bar(total) as advance:
            fly_batches(assignments, chain.from_iterable(map(Batch.cut, groups, sizes)), hear)

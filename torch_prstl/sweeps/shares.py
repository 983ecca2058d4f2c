"""Shares out among shards the episodes that a folder misses.

Shards start at different times, and must agree on their shares though the folder fills meanwhile. So what was missing
when the first began is noted in the folder, and all divide that. The note serves until the study or the number of
shards changes, or a command launches every shard afresh.
"""

import json
import time
from pathlib import Path

from torch_prstl.runtime.files import create_text, write_text
from torch_prstl.sweeps.batches import Batch, Schedule, Span, gaps_in, runs_of
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.storage.store import DamagedResults

_PAUSES = (0.0, 0.1, 1.0, 5.0)  # seconds for which another machine's new file may seem absent or empty


def shares_of(schedule: Schedule, progress: Progress, revision: int, shards: int) -> list[list[Span]]:
    """For each shard, its episodes. Every episode has one shard, stored or not, in case its file turns out damaged."""
    if shards == 1:
        return [list(schedule.cells.values())]
    note = _note(progress, revision, shards)
    if not note.exists():
        create_text(note, json.dumps(_missing(schedule, progress)))
    return divide(schedule, _read(note), shards, whole_cells=progress.required is not None)


def share_afresh(schedule: Schedule, progress: Progress, revision: int, shards: int) -> None:
    write_text(_note(progress, revision, shards), json.dumps(_missing(schedule, progress)), durable=True)


def divide(schedule: Schedule, missing: list[Span], shards: int, whole_cells: bool) -> list[list[Span]]:
    """A sequential test needs `whole_cells`. They are dealt in turn, since neighbours take about as many episodes."""
    if whole_cells:
        shares = [missing[shard::shards] for shard in range(shards)]
    else:
        total = sum(span.size for span in missing)
        sizes = [total * (shard + 1) // shards - total * shard // shards for shard in range(shards)]
        shares = [list(run) for run in runs_of(missing, sizes)]
    shared: dict[int, list[Span]] = {cell: [] for cell in schedule.cells}
    for span in missing:
        shared[span.cell].append(span)
    for cell, whole in schedule.cells.items():
        shares[cell % shards] += gaps_in(whole, shared[cell])
    return shares


def as_batches(schedule: Schedule, spans: list[Span]) -> list[Batch]:
    """A batch for each group that has any of the spans."""
    grouped: dict[int, list[Span]] = {}
    for span in sorted(spans):
        grouped.setdefault(schedule.group_of(span.cell).group, []).append(span)
    return [schedule.groups[number]._replace(spans=tuple(own)) for number, own in sorted(grouped.items())]


def _missing(schedule: Schedule, progress: Progress) -> list[Span]:
    cells = [span for group in schedule.groups for span in group.spans]
    if progress.required is None:
        return [gap for span in cells for gap in progress.missing(span)]
    return [span for span in cells if _is_open(progress, span.cell)]


def _is_open(progress: Progress, cell: int) -> bool:
    try:
        return not progress.is_complete(cell)
    except DamagedResults:
        return True


def _note(progress: Progress, revision: int, shards: int) -> Path:
    return progress.store.folder / "results" / f"revision_{revision}_in_{shards}_shards.missing"


def _read(note: Path) -> list[Span]:
    for pause in _PAUSES:
        time.sleep(pause)
        try:
            return [Span(*map(int, span)) for span in json.loads(note.read_bytes())]
        except (FileNotFoundError, ValueError, TypeError):
            continue
    raise ValueError(f"{note}: is damaged; delete it, and start every shard again")

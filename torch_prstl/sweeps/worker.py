"""Flies batches on one device and stores them, halving those that run out of memory and isolating cells that fail."""

import gc
import logging
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import torch

from torch_prstl.inputs.cautions import some_of
from torch_prstl.inputs.errors import explain
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Custom
from torch_prstl.runtime.device import as_current, device_name
from torch_prstl.runtime.graph_pool import GraphPool, sharing
from torch_prstl.runtime.memory import fitting_episodes, is_out_of_memory
from torch_prstl.runtime.stops import scheduler_stop
from torch_prstl.simulation.logbook import Logbook, pack
from torch_prstl.simulation.milestones import Milestones, milestones_of
from torch_prstl.simulation.recording import Frame, Recording
from torch_prstl.simulation.simulator import Episode, simulate
from torch_prstl.sweeps.batches import Batch, Span, cell_digest
from torch_prstl.sweeps.config.study import Cell, Study
from torch_prstl.sweeps.faults import DeviceLost, is_device_lost
from torch_prstl.sweeps.provenance import given_files
from torch_prstl.sweeps.storage.results import add_milestones, record_of
from torch_prstl.sweeps.storage.setups import StoredSetup
from torch_prstl.sweeps.storage.store import save_failure, save_results

PICTURED_EPISODE = 0
_LOG = logging.getLogger(__name__)


class Advanced(NamedTuple):
    episodes: float  # more than at the last such message; an unfinished episode counts in part


class Stored(NamedTuple):
    span: Span


class Failed(NamedTuple):
    cell: int
    cause: str
    details: str  # the traceback


class Recorded(NamedTuple):
    """The pictured episode, as it was flown."""

    logbook: Logbook
    frames: list[Frame]


Message = Advanced | Stored | Failed | Recorded


@dataclass(frozen=True)
class Assignment:
    study: Study
    digests: dict[int, str]  # of the cells, as the folder was claimed for them
    folder: Path
    allow_code: bool
    device: torch.device
    sharers: int  # the workers on this device


class Worker:
    def __init__(self, assignment: Assignment, tell: Callable[[Message], None]) -> None:
        self._assignment, self._tell = assignment, tell
        self._device_name = device_name(assignment.device)
        self._most: dict[int, int] = {}  # the episodes that fit, by group
        self._failed: set[int] = set()
        self._under_way = 0.0
        self._graphs = GraphPool()

    def fly_all(self, batches: Iterable[Batch]) -> None:
        """Raises `DeviceLost` after a fatal error of the device."""
        for batch in batches:
            try:
                self._fly(batch)
            except RuntimeError as error:  # not in flight, but in sizing a batch or in freeing memory
                self._require_device(error, batch)
                raise

    def _require_device(self, error: Exception, batch: Batch) -> None:
        device = self._assignment.device
        if is_device_lost(error, device):
            self._advance_to(0.0)
            _LOG.error("%s is lost:\n%s", device, traceback.format_exc(), extra={"quiet": True})
            cells = some_of(dict.fromkeys(str(span.cell) for span in batch.spans))
            during = f" while it flew cells {cells}" if self._assignment.study.design else ""
            raise DeviceLost(f"device: {device} had a fatal error{during}: {_cause(error).splitlines()[0]}") from error

    def _fly(self, batch: Batch) -> None:
        if batch.group not in self._most:
            device, sharers = self._assignment.device, self._assignment.sharers
            self._most[batch.group] = fitting_episodes(device, batch.footprint, sharers)
        if batch.size > self._most[batch.group]:
            for part in batch.cut(self._most[batch.group]):
                self._fly(part)
        elif spans := tuple(span for span in batch.spans if span.cell not in self._failed):
            self._attempt(batch._replace(spans=spans))

    def _attempt(self, batch: Batch) -> None:
        try:
            cell, episodes = self._episodes(batch)
            batch = batch._replace(code=batch.code | given_files(cell.mission, cell.planner.own))
            setups = [self._setup(batch, span) for span in batch.spans]
            flights = self._simulate(batch, cell, episodes, setups)
        except Exception as error:  # a user's model may raise anything, and the other cells must still finish
            if scheduler_stop(error):
                raise
            self._require_device(error, batch)
            out_of_memory, cause, details = is_out_of_memory(error), _cause(error), traceback.format_exc()
        else:
            self._store(batch, episodes, flights)
            for setup in setups:
                setup.save()
            return
        # Only here, past the handler, has the traceback let go of the batch's tensors.
        self._advance_to(0.0)
        if out_of_memory and batch.size > 1:
            self._most[batch.group] = (batch.size + 1) // 2
            _LOG.warning("%d episodes do not fit in memory at once; trying %d", batch.size, self._most[batch.group])
            gc.collect()
            torch.cuda.empty_cache()
            self._fly(batch)
        elif middle := len(batch.spans) // 2:
            self._fly(batch._replace(spans=batch.spans[:middle]))
            self._fly(batch._replace(spans=batch.spans[middle:]))
        else:
            (span,) = batch.spans
            self._failed.add(span.cell)
            save_failure(self._assignment.folder, span, cause)
            self._tell(Failed(span.cell, cause, details))

    def _episodes(self, batch: Batch) -> tuple[Cell, list[Episode]]:
        """With one of the batch's cells, which differ only in their seeds and their missions' numbers."""
        study, episodes = self._assignment.study, []
        for span in batch.spans:
            cell = study.cell(span.cell, self._assignment.allow_code)
            if cell_digest(cell) != self._assignment.digests[span.cell]:
                raise ValueError(
                    "a file that the mission names has changed since the run began; put it back, and resume"
                )
            episodes += [Episode(cell.mission, cell.seed, number) for number in range(span.start, span.stop)]
        return cell, episodes

    def _is_compiled(self, batch: Batch) -> bool:
        return self._assignment.device.type in batch.compiled_on

    def _setup(self, batch: Batch, span: Span) -> StoredSetup:
        digest = self._assignment.digests[span.cell]
        return StoredSetup(self._assignment.folder, digest, batch.code, self._device_name, self._is_compiled(batch))

    def _simulate(self, batch: Batch, cell: Cell, episodes: list[Episode], setups: list[StoredSetup]) -> Recording:
        with as_current(self._assignment.device), sharing(self._graphs):
            return simulate(
                episodes,
                cell.planner,
                particles=cell.particles,
                device=self._assignment.device,
                compile=self._is_compiled(batch),
                ignore=cell.ignore,
                record=[0] if not self._assignment.study.design and episodes[0].number == PICTURED_EPISODE else [],
                setups=[one.setup for one, span in zip(setups, batch.spans, strict=True) for _ in range(span.size)],
                on_step=lambda done: self._advance_to(self._under_way + done),
            )

    def _store(self, batch: Batch, episodes: list[Episode], flights: Recording) -> None:
        # The formulas of a batch differ only in their predicates' levels, which the trace has already applied.
        milestones = milestones_of(episodes[0].mission, flights.trace, flights.success, flights.steps)
        row = 0
        for span in batch.spans:
            rows = slice(row, row + span.size)
            mission = episodes[row].mission
            parts = mission_parts(mission.formula)
            record = record_of(flights, rows, span.start, parts, self._device_name, batch.code)
            add_milestones(record, Milestones(*(steps[rows] for steps in milestones)), mission, parts)
            # The user's own agent may be edited, and then the controls would lead elsewhere.
            logbooks = pack(flights, rows, with_poses=any(isinstance(one.agent, Custom) for one in mission.members))
            record |= {"digest": self._assignment.digests[span.cell], "logbooks": logbooks}
            save_results(self._assignment.folder, span, record)
            self._tell(Stored(span))
            row += span.size
        if flights.frames:
            self._tell(Recorded(Logbook.of(flights, 0), flights.frames[0]))
        self._advance_to(float(row))
        self._under_way = 0.0

    def _advance_to(self, episodes: float) -> None:
        self._tell(Advanced(episodes - self._under_way))
        self._under_way = episodes


def _cause(error: Exception) -> str:
    if is_out_of_memory(error):
        return "out of memory with a single episode; lower particles, planner.beams or planner.lookahead"
    return explain(error) if isinstance(error, ValueError) else f"{type(error).__name__}: {error}"[:500]

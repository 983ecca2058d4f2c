"""Checks every cell, groups those that can share a batch, and cuts the groups into batches."""

import hashlib
import json
import math
import random
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

from torch_prstl.inputs.errors import explain
from torch_prstl.inputs.limits import MAX_SWEEP_EPISODES
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import batch_key
from torch_prstl.planning.advice import advise
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.workload import check_workload, footprint_of, repays_compiling
from torch_prstl.runtime.memory import Footprint
from torch_prstl.sweeps.config.study import Cell, Study
from torch_prstl.sweeps.provenance import Code, code_of

_MOST_TRIAL_CELLS, _FEWEST_TRIAL_CELLS = 200, 4
_TRIAL_KEYS = 50_000  # over all trial cells, since a cell's cost grows with its keys
_NO_FOOTPRINT = Footprint(0, 0)


class Span(NamedTuple):
    """The episodes of one cell from `start` up to, not including, `stop`."""

    cell: int
    start: int
    stop: int

    @property
    def size(self) -> int:
        return self.stop - self.start

    def within(self, other: "Span") -> "Span":
        """What two spans of one cell have in common; its size is not above 0 if that is nothing."""
        return Span(self.cell, max(self.start, other.start), min(self.stop, other.stop))


class Batch(NamedTuple):
    group: int
    spans: tuple[Span, ...]
    compiled_on: tuple[str, ...]  # the types of device
    footprint: Footprint
    code: Code

    @property
    def size(self) -> int:
        return sum(span.size for span in self.spans)

    def cut(self, most: int) -> Iterator["Batch"]:
        """As few batches of at most `most` episodes as will do, as alike in size as may be."""
        if self.spans:
            for spans in _runs(self.spans, math.ceil(self.size / math.ceil(self.size / most))):
                yield self._replace(spans=spans)


@dataclass
class _Group:
    first: Cell  # kept alive: a batch key may hold the id of a user's model
    code: Code
    spans: list[Span] = field(default_factory=list)
    footprint: Footprint = _NO_FOOTPRINT


@dataclass(frozen=True)
class Schedule:
    groups: list[Batch]  # each whole, before any cut
    refused: dict[int, str]  # the cells that cannot be flown, and why
    warnings: list[str]  # those of loading, and then advice
    digests: dict[int, str]  # for each other cell, a hash of all that decides how its episodes go

    @cached_property
    def cells(self) -> dict[int, Span]:
        return {span.cell: span for span in sorted(span for group in self.groups for span in group.spans)}

    def group_of(self, cell: int) -> Batch:
        return next(group for group in self.groups if self.cells[cell] in group.spans)

    def shard(self, number: int, count: int) -> list[Batch]:
        """One of `count` shares of the episodes, which depends on nothing but the study."""
        total = sum(group.size for group in self.groups)
        low, high = total * number // count, total * (number + 1) // count
        shares, passed = [], 0
        for group in self.groups:
            spans = []
            for span in group.spans:
                spans.append(Span(span.cell, max(low - passed, 0), min(high - passed, span.stop)))
                passed += span.size
            shares.append(group._replace(spans=tuple(span for span in spans if span.size > 0)))
        return shares


def make_schedule(study: Study, allow_code: bool) -> Schedule:
    """Raises if no cell can be flown. Cells are built one at a time, so memory does not grow with the grid."""
    trials = min(max(_TRIAL_KEYS // len(study.settings | study.grid), _FEWEST_TRIAL_CELLS), _MOST_TRIAL_CELLS)
    if study.size > trials:  # a fault that all cells share is found without building them all
        _require_any(study, allow_code, [0, *random.Random(0).sample(range(study.size), trials)])
    groups: dict[Hashable, _Group] = {}
    refused: dict[int, str] = {}
    digests: dict[int, str] = {}
    warnings: dict[str, None] = {}
    for index in range(study.size):
        try:
            cell = _checked(study, index, allow_code)
        except ValueError as error:
            if not study.grid:
                raise
            refused[index] = explain(error)
            continue
        digests[index] = cell_digest(cell)
        warnings |= dict.fromkeys(cell.mission.warnings)
        raster = _raster(cell.mission.without(*cell.ignore)) if cell.planner.traits.holds_route else None
        # The user's planner is shown one mission at a time.
        key = (
            batch_key(cell.mission),
            raster,
            cell.planner.own and index,
            cell.planner,
            cell.particles,
            cell.ignore,
            cell.compile,
        )
        if key not in groups:
            groups[key] = _Group(cell, code_of(cell.mission, cell.planner.own))
        group = groups[key]
        group.spans.append(Span(index, 0, cell.episodes))
        footprint = footprint_of(cell.mission, cell.planner, cell.particles, cell.episodes)
        group.footprint = Footprint._make(map(max, group.footprint, footprint))
    if not groups:
        _require_any(study, allow_code, [0])
    batches = [_whole(number, group) for number, group in enumerate(groups.values())]
    if (total := sum(batch.size for batch in batches)) > MAX_SWEEP_EPISODES:
        raise ValueError(f"episodes: {total:,} over all cells are past the limit of {MAX_SWEEP_EPISODES:,}")
    missions = {batch_key(group.first.mission): group.first.mission for group in groups.values()}
    advice = dict.fromkeys(warning for mission in missions.values() for warning in advise(mission))
    return Schedule(batches, refused, list(warnings | advice), digests)


def _raster(mission: Mission) -> Hashable:
    resolution = resolution_of(mission)
    return resolution.sides(mission), resolution.steady, resolution.is_wide, resolution.is_spread


def _checked(study: Study, index: int, allow_code: bool) -> Cell:
    cell = study.cell(index, allow_code)
    check_workload(cell.mission, cell.planner, cell.particles)
    return cell


def cell_digest(cell: Cell) -> str:
    """Stored runs hold this, so a new setting may join it only where it is not at its default."""
    planner = [cell.planner.name, cell.planner.beams, cell.planner.lookahead]
    traits = [cell.mission.fingerprint(), *planner, cell.seed, cell.particles, cell.ignore, cell.compile]
    return hashlib.sha256(json.dumps(traits).encode()).hexdigest()[:12]


def _require_any(study: Study, allow_code: bool, cells: Sequence[int]) -> None:
    errors = []
    for index in cells:
        try:
            _checked(study, index, allow_code)
        except ValueError as error:
            errors.append(error)
        else:
            return
    errors[0].add_note("The sweep's other cells are refused too.")
    raise errors[0]


def _whole(number: int, group: _Group) -> Batch:
    """`compile=auto` is settled for the whole group, so that neither a cut nor a resume changes it."""
    cell, episodes = group.first, sum(span.size for span in group.spans)
    repays = partial(repays_compiling, cell.mission, cell.planner, cell.particles, episodes)
    kinds = tuple(kind for kind in ("cpu", "cuda") if (repays(kind) if cell.compile == "auto" else cell.compile))
    return Batch(number, tuple(group.spans), kinds, group.footprint, group.code)


def _runs(spans: Iterable[Span], size: int) -> Iterator[tuple[Span, ...]]:
    run, room = [], size
    for cell, start, stop in spans:
        while start < stop:
            taken = min(room, stop - start)
            run.append(Span(cell, start, start + taken))
            start, room = start + taken, room - taken
            if not room:
                yield tuple(run)
                run, room = [], size
    if run:
        yield tuple(run)

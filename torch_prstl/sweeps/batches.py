"""Checks every cell, groups those that can share a batch, and cuts the groups into batches."""

import hashlib
import json
import math
import random
from collections import deque
from collections.abc import Hashable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple

from torch_prstl.inputs.errors import explain
from torch_prstl.inputs.limits import MAX_EPISODES, MAX_SWEEP_EPISODES
from torch_prstl.logic.formula import Formula
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import batch_key
from torch_prstl.planning.advice import advise
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.workload import check_workload, footprint_of, repays_compiling
from torch_prstl.runtime.memory import Footprint
from torch_prstl.sweeps.config.study import Cell, Study
from torch_prstl.sweeps.provenance import Code, code_of
from torch_prstl.sweeps.sequential import fewest_to_meet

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
            count = math.ceil(self.size / most)
            for spans in runs_of(self.spans, [math.ceil(self.size / count)] * count):
                yield self._replace(spans=spans)


@dataclass
class _Group:
    first: Cell  # kept alive: a batch key may hold the id of a user's model
    code: Code
    spans: list[Span] = field(default_factory=list)
    footprint: Footprint = _NO_FOOTPRINT


class Outline(NamedTuple):
    """As much of a cell's mission as names its curves and columns."""

    formula: Formula
    targets: tuple[str, ...]


@dataclass(frozen=True)
class Schedule:
    groups: list[Batch]  # each whole, before any cut
    refused: dict[int, str]  # the cells that cannot be flown, and why
    warnings: list[str]  # those of loading, and then advice
    digests: dict[int, str]  # for each other cell, a hash of all that decides how its episodes go
    outlines: dict[int, Outline] = field(default_factory=dict)

    @cached_property
    def cells(self) -> dict[int, Span]:
        return {span.cell: span for span in sorted(span for group in self.groups for span in group.spans)}

    @cached_property
    def _groups_by_cell(self) -> dict[int, Batch]:
        return {span.cell: group for group in self.groups for span in group.spans}

    def group_of(self, cell: int) -> Batch:
        return self._groups_by_cell[cell]


def make_schedule(study: Study, allow_code: bool) -> Schedule:
    """Raises if no cell can be flown. Cells are built one at a time, so memory does not grow with the grid."""
    trials = min(max(_TRIAL_KEYS // len(study.settings | study.design.choices), _FEWEST_TRIAL_CELLS), _MOST_TRIAL_CELLS)
    if study.size > trials:  # a fault that all cells share is found without building them all
        _require_any(study, allow_code, [0, *random.Random(0).sample(range(study.size), trials)])
    groups: dict[Hashable, _Group] = {}
    refused: dict[int, str] = {}
    digests: dict[int, str] = {}
    outlines: dict[int, Outline] = {}
    distinct: dict[Outline, Outline] = {}  # so that cells share them in memory
    warnings: dict[str, None] = {}
    for index in range(study.size):
        try:
            cell = _checked(study, index, allow_code)
        except ValueError as error:
            if not study.design:
                raise
            refused[index] = explain(error)
            continue
        digests[index] = cell_digest(cell)
        outline = Outline(cell.mission.formula, tuple(cell.mission.targets))
        outlines[index] = distinct.setdefault(outline, outline)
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
    return Schedule(batches, refused, [*(warnings | advice), *_require_warnings(study, batches)], digests, outlines)


def _raster(mission: Mission) -> Hashable:
    resolution = resolution_of(mission)
    return resolution.particles, resolution.sides(mission), resolution.steady, resolution.is_wide, resolution.is_spread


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


def _require_warnings(study: Study, groups: Sequence[Batch]) -> list[str]:
    most = min(span.stop for group in groups for span in group.spans)
    if study.require is None or fewest_to_meet(study.require, most):
        return []
    fewest = fewest_to_meet(study.require, MAX_EPISODES)
    remedy = f"give episodes={fewest} or more" if fewest else "require a lower rate"
    return [f"require: {most:,} episodes cannot show a rate of {study.require:g}, even if none fails; {remedy}"]


def runs_of(spans: Iterable[Span], sizes: Iterable[int]) -> Iterator[tuple[Span, ...]]:
    """The episodes of `spans` in order, cut into one run of each size for as far as they last."""
    pending = deque(spans)
    for room in sizes:
        run = []
        while room and pending:
            span = pending.popleft()
            if span.size > room:
                pending.appendleft(span._replace(start=span.start + room))
                span = span._replace(stop=span.start + room)
            run.append(span)
            room -= span.size
        yield tuple(run)


def gaps_in(wanted: Span, spans: Sequence[Span]) -> list[Span]:
    """What `spans`, which are of the same cell, in order and apart, leave of `wanted`."""
    starts = [0, *(span.stop for span in spans)]
    stops = [*(span.start for span in spans), wanted.stop]
    gaps = (Span(wanted.cell, start, stop).within(wanted) for start, stop in zip(starts, stops, strict=True))
    return [gap for gap in gaps if gap.size > 0]

"""A drift model's ensemble of trajectories, whatever file it came from, and its part in one mission.

A member moves in a straight line between its known positions. Before the first it waits there, since a model releases
its members over the time in which the accident may have happened. After the last it stays there, as one that has
stranded does. But if the file says that it ended for another reason, as by leaving the model's domain, nothing is known
of where it went, and it is left out.
"""

import hashlib
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Int

from torch_prstl.geo.cells import Cells, misses_area, point_cells, warn_of_cut, weights
from torch_prstl.geo.coordinates import Coordinates
from torch_prstl.geo.site import Site
from torch_prstl.inputs.cautions import percent, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_FORECAST_POSITIONS
from torch_prstl.inputs.times import Clock, read_times

_SLACK = 0.01  # seconds
_AT_ONCE = 2**18

PerMember = Bool[np.ndarray, " member"]
Places = Float[np.ndarray, "member 2"]


@dataclass(frozen=True, eq=False)
class Tracks:
    places: Float[np.ndarray, "time member 2"]  # NaN where unknown
    clock: Clock  # rising
    weights: Float[np.ndarray, " member"] | None = None
    stranded: PerMember | None = None  # where the file says why its members end
    lost: PerMember | None = None
    is_backward: bool = False  # the model ran back in time, so its members end at their earliest

    def in_mission(self, system: Coordinates) -> "Tracks":
        flat = self.places.reshape(-1, 2)
        places = np.empty(flat.shape, np.float32)
        for first in range(0, len(flat), _AT_ONCE):
            places[first : first + _AT_ONCE] = system.to_mission(flat[first : first + _AT_ONCE].astype(float))
        places[~np.isfinite(places).all(axis=1)] = np.nan
        return replace(self, places=places.reshape(self.places.shape))

    @cached_property
    def known(self) -> Bool[np.ndarray, "time member"]:
        return ~np.isnan(self.places[..., 0])

    def ends(self) -> tuple[Float[np.ndarray, " member"], Float[np.ndarray, " member"]]:
        """The times of each member's first and last positions."""
        return self.clock.seconds[self.known.argmax(axis=0)], self.clock.seconds[::-1][self.known[::-1].argmax(axis=0)]

    def at(self, moments: Iterable[float], members: Int[np.ndarray, " some"]) -> Iterator[Float[np.ndarray, "_some 2"]]:
        times, known = self.clock.seconds, self.known[:, members]
        rows = np.arange(len(times), dtype=np.int32)[:, None]
        earlier = np.maximum.accumulate(np.where(known, rows, -1))
        later = np.minimum.accumulate(np.where(known, rows, len(times))[::-1])[::-1]
        for moment in moments:
            row = max(int(np.searchsorted(times, moment, "right")) - 1, 0)
            before, after = earlier[row], later[min(row + 1, len(times) - 1)]
            before, after = np.where(before < 0, after, before), np.where(after == len(times), before, after)
            share = ((moment - times[before]) / np.maximum(times[after] - times[before], 1e-9)).clip(0, 1)[:, None]
            yield (1 - share) * self.places[before, members] + share * self.places[after, members]


@dataclass(frozen=True, eq=False)
class Ensemble:
    """The members over the steps of a mission. Within a stretch of steps, each moves evenly."""

    starts: Places
    mass: Float[np.ndarray, " member"]  # positive, sums to 1
    moves: Float[np.ndarray, "stretch member 2"]  # in one step
    lengths: Int[np.ndarray, " stretch"]

    @cached_property
    def digest(self) -> str:
        parts = (self.starts, self.mass, self.moves, self.lengths)
        return hashlib.sha256(b"".join(part.astype("<f4").tobytes() for part in parts)).hexdigest()

    def paths(self, most: int) -> Float[np.ndarray, "corner _member 2"]:
        """Of members that are spread evenly through the ensemble."""
        some = slice(None, None, -(-len(self.mass) // most))
        return np.concatenate([self.starts[None, some], self.moves[:, some] * self.lengths[:, None, None]]).cumsum(0)

    def ends(self) -> Places:
        return self.starts + np.tensordot(self.lengths.astype(np.float32), self.moves, 1)

    def frozen(self) -> "Ensemble":
        return replace(
            self, moves=np.zeros_like(self.moves[:1]), lengths=self.lengths.sum(keepdims=True)[: len(self.lengths)]
        )


def require_positions(times: int, members: int) -> None:
    if times * members > MAX_FORECAST_POSITIONS:
        raise MissionError(
            f"has {members:,} members at {times:,} times, past the limit of {MAX_FORECAST_POSITIONS:,} positions; "
            "keep fewer, at times that all members share"
        )


def from_rows(
    places: Float[np.ndarray, "row 2"],
    members: Int[np.ndarray, " row"],
    times: Int[np.ndarray, " row"],
    clock: Clock,
    mass: Float[np.ndarray, " row"] | None = None,
) -> Tracks:
    """`times` index the `clock`, which may be in any order. A member weighs what it does at its first position."""
    seconds, order = np.unique(clock.seconds, return_inverse=True)
    shape = len(seconds), int(members.max()) + 1
    require_positions(*shape)
    slots, is_placed = order[times] * shape[1] + members, ~np.isnan(places).any(axis=1)
    slots, places = slots[is_placed], places[is_placed]
    table = np.full((shape[0] * shape[1], 2), np.nan)
    table[slots] = places
    if (clashes := (table[slots] != places).any(axis=1)).any():
        when = clock.shown(seconds[slots[clashes.argmax()] // shape[1]])
        raise MissionError(f"one member is in two places at {when}; name the column of ids with columns: {{id: …}}")
    tracks = Tracks(table.reshape(*shape, 2), Clock(seconds, clock.is_dated))
    if mass is None:
        return tracks
    masses = np.zeros(len(table))
    masses[slots] = mass[is_placed]
    return replace(tracks, weights=masses.reshape(shape)[tracks.known.argmax(axis=0), np.arange(shape[1])])


def start_on(clock: Clock, site: Site) -> float | None:
    """The mission's start_time, which must lie within the file's times."""
    if site.start_time is None:
        return None
    (start,), is_dated = read_times([str(site.start_time)], 1.0)
    if is_dated != clock.is_dated:
        raise MissionError(
            f"its times run {clock.span()}; give start_time {'with' if clock.is_dated else 'without'} a date"
        )
    if not clock.seconds.min() - _SLACK <= start <= clock.seconds.max() + _SLACK:
        raise MissionError(f"its times run {clock.span()}, and start_time is {clock.shown(start)}; change one of them")
    return float(start)


def are_snapshots(counts: np.ndarray) -> bool:
    """From the number of points at each time. An ensemble keeps its size, or dwindles as it strands; clues do not."""
    return bool(counts.mean() >= 2 and (np.median(counts) >= 0.8 * counts.max() or (np.diff(counts) <= 0).all()))


def warn_of_pooling(what: str) -> None:
    warn(f"its {what} are of different times, and are all used; columns: {{time: false}} says that this is meant")


def warn_of_one_time(what: str, clock: Clock, moment: float) -> None:
    warn(
        f"it holds {what} {clock.span()}, of which only those at {clock.shown(moment)} are used; "
        "start_time picks the time, and columns: {time: false} pools them all"
    )


def snapshot(tracks: Tracks, site: Site) -> Cells:
    """At start_time, or else at the forecast's end."""
    clock, start = tracks.clock, start_on(tracks.clock, site)
    moment = clock.seconds[-1] if start is None else start
    if len(clock.seconds) > 1:
        warn(
            f"it holds trajectories {clock.span()}, of which only the places at {clock.shown(moment)} are used; "
            "start_time picks the time, and kind: forecast follows them"
        )
    members, mass = _usable(tracks, moment, moment)
    return point_cells(next(tracks.at([moment], members)), mass, site.area)


def follow(tracks: Tracks, site: Site, horizon: int) -> Ensemble:
    """The members that are in the area at some time of the mission. They are followed beyond it too."""
    assert site.step_seconds is not None
    clock, step, start = tracks.clock, site.step_seconds, start_on(tracks.clock, site)
    if start is None:
        start = float(clock.seconds[0])
        if start != 0:
            warn(f"the mission has no start_time, so it starts when the forecast does, at {clock.shown(start)}")
    end = start + horizon * step
    has_settled = tracks.stranded is not None and (tracks.stranded | ~tracks.known.any(axis=0)).all()
    last = clock.seconds[tracks.known.any(axis=1)].max(initial=clock.seconds[0])
    if end > last + _SLACK and not has_settled:
        raise MissionError(
            f"is shorter than the mission: it ends at {clock.shown(last)}, and {horizon:,} steps of {step:g} s from "
            f"{clock.shown(start)} end at {clock.shown(end)}; extend the forecast, start earlier or take fewer steps"
        )
    members, mass = _usable(tracks, start, end)
    between = ((clock.seconds - start) / step).round(6).clip(0, horizon)
    steps = np.unique([0, horizon, *np.floor(between), *np.ceil(between)]).astype(int)
    path = np.empty((len(steps), len(members), 2), np.float32)
    for row, places in zip(path, tracks.at(start + steps * step, members), strict=True):
        row[:] = places
    kept = _enters(path, site)
    if not kept.any():
        raise misses_area(path[[0, -1]].reshape(-1, 2).astype(float), site.area)
    warn_of_cut(float(mass[~kept].sum()), site.area, "its mass, throughout the mission,")
    path, lengths = path[:, kept], np.diff(steps)
    moves = np.diff(path, axis=0) / lengths[:, None, None].astype(np.float32)
    return Ensemble(path[0].astype(float), mass[kept] / mass[kept].sum(), moves, lengths)


def _enters(path: Float[np.ndarray, "corner member 2"], site: Site) -> PerMember:
    """Whether the box round some leg meets the area."""
    low, high = np.transpose([site.area.x, site.area.y])
    enters = np.zeros(path.shape[1], dtype=bool)
    for one, other in zip(path, [*path[1:], path[-1]], strict=True):
        enters |= ((np.maximum(one, other) >= low) & (np.minimum(one, other) <= high)).all(axis=1)
    return enters


def _usable(tracks: Tracks, start: float, end: float) -> tuple[Int[np.ndarray, " some"], Float[np.ndarray, " some"]]:
    """The members that can be placed from `start` to `end`, and their shares."""
    (first, last), placed = tracks.ends(), tracks.known.any(axis=0)
    mass = np.ones(len(first)) if tracks.weights is None else weights(tracks.weights, None, "weights")
    stranded, lost = (np.zeros_like(placed) if flags is None else flags for flags in (tracks.stranded, tracks.lost))
    ended, late = placed & (last < end - _SLACK), placed & (first > start + _SLACK)
    gone = lost & (late if tracks.is_backward else ended)
    for members, fate in (
        (~placed, "have no position, and are left out"),
        (placed & (mass == 0), "have no weight at their first positions, and are left out"),
        (gone, "end too soon without stranding, as by leaving the model's domain, and are left out"),
        (ended & stranded, "strand, and stay ashore"),
        (ended & ~gone & ~stranded, "end too soon, and stay at their last positions as if stranded"),
        (late & ~gone, "are released later, and wait at their first positions"),
    ):
        if members.any():
            warn(f"{members.sum():,} of its {len(first):,} members ({percent(members.mean())}) {fate}")
    (usable,) = np.nonzero(placed & ~gone & (mass > 0))
    if not len(usable):
        raise MissionError(f"is shorter than the mission: no member has a position at {tracks.clock.shown(end)}")
    return usable, mass[usable] / mass[usable].sum()

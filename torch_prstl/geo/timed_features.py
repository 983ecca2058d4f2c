"""Features with times, as a prior: trajectories, dated points, or the features of one time among several."""

from collections.abc import Hashable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from torch_prstl.geo.closed_lines import is_closed
from torch_prstl.geo.coordinates import LOCAL, LON_LAT
from torch_prstl.geo.features import Feature, Period
from torch_prstl.geo.geometry import Parts
from torch_prstl.geo.readers.headings import Header, Named
from torch_prstl.geo.readers.point_table import Labels, Points
from torch_prstl.geo.segments import header_of, numbers_of, texts_of
from torch_prstl.geo.shapes import checked_parts, draw, using_shapely
from torch_prstl.geo.site import Site
from torch_prstl.geo.tracks import are_snapshots, start_on, warn_of_one_time, warn_of_pooling
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.times import Clock, read_times


class _Fix(NamedTuple):
    """One position at one time."""

    owner: int  # the feature
    track: int | None  # of that feature
    time: str
    place: tuple[float, float]


def dated_points(features: Sequence[Feature], site: Site, crs: str | None, named: Named) -> Points | None:
    """In the mission's metres, if every feature is one point and has a time among its properties."""
    header = header_of(features, named)
    if (time := header.column("time")) is None:
        return None
    with using_shapely() as shapely:
        drawn = draw(shapely, features, site, crs)
    if not all(
        [part.geom_type for part in one.strokes] == ["Point"] and not (one.areas or one.circles) for one in drawn
    ):
        return None
    places, systems = np.array([one.strokes[0].coords[0] for one in drawn]), np.array([one.system for one in drawn])
    for system in set(systems):
        places[systems == system] = system.to_mission(places[systems == system])
    weight, member = header.column("weight"), header.column("id")
    ids, times = (None if at is None else Labels.of(texts_of(features, header, at)) for at in (member, time))
    given = None if weight is None else numbers_of(features, header, weight)
    return Points(places, given, LOCAL, header, weight, ids, times, header.headings[time].seconds)


def kml_trajectories(features: Sequence[Feature], crs: str | None, named: Named, is_forecast: bool) -> Points | None:
    """Tracks, or dated points whose ids recur. In a forecast, a name or a folder may serve as the id."""
    if named.get("time") is False or not any(one.period for one in features):
        return None
    header, each = header_of(features, named), _parts(features)
    tracks = [parts.strokes[at] for parts in each for at in parts.times]
    is_outlines = tracks and all(is_closed(line, True) for line in tracks)
    if not is_forecast and (is_outlines or any(parts.polygons for parts in each)):
        return None
    fixes = [fix for owner, one in enumerate(features) for fix in _fixes(owner, one, each[owner])]
    for labels in _namings(features, header, is_forecast, fixes):
        ids, times = Labels.of(list(map(str, labels))), Labels.of([fix.time for fix in fixes])
        slots = [(member, fix.time) for member, fix in zip(ids.codes.tolist(), fixes, strict=True)]
        is_sound = len(set(slots)) == len({(slot, fix.place) for slot, fix in zip(slots, fixes, strict=True)})
        if is_sound and len(set(slots)) > len(ids.spellings):
            owners = [fix.owner for fix in fixes]
            if unused := sorted(set(range(len(features))) - set(owners)):
                warn(f"left out for being no part of a trajectory: {some_of(str(features[at]) for at in unused)}")
            weight = header.column("weight")
            given = None if weight is None else numbers_of(features, header, weight)[owners]
            places = np.array([fix.place for fix in fixes])
            return Points(places, given, crs or LON_LAT, header, weight, ids, times, None)
    return None


def _parts(features: Sequence[Feature]) -> list[Parts]:
    with using_shapely() as shapely:
        return [checked_parts(shapely, one) for one in features]


def _fixes(owner: int, feature: Feature, parts: Parts) -> Iterator[_Fix]:
    for at, line in enumerate(parts.strokes):
        if (times := parts.times.get(at)) is not None:
            if len(times) != len(line):
                raise MissionError(f"{feature}: its track has {len(line):,} positions and {len(times):,} times")
            yield from (_Fix(owner, at, time, (x, y)) for time, (x, y) in zip(times, line.tolist(), strict=True))
        elif len(line) == 1 and feature.period and not parts.times:
            yield _Fix(owner, None, feature.period.begin or feature.period.end, tuple(line[0].tolist()))


def _namings(
    features: Sequence[Feature], header: Header, is_forecast: bool, fixes: list[_Fix]
) -> Iterator[Sequence[Hashable]]:
    """The ways to tell which member each position belongs to, the likeliest first."""
    if (column := header.column("id")) is not None:
        texts = texts_of(features, header, column)
        yield [texts[fix.owner] or (fix.owner,) for fix in fixes]
    if "id" not in header.named:
        yield [fix.owner for fix in fixes]
        yield [(fix.owner, fix.track) for fix in fixes]
        for key in ("name", "folder") if is_forecast else ():
            yield [(features[fix.owner].properties or {}).get(key) for fix in fixes]


def at_one_time(features: list[Feature], site: Site, named: Named) -> list[Feature]:
    """Snapshots of a drift are not pooled; clues, which come at any time, are."""
    header = header_of(features, named)
    column, periods = header.column("time"), [one.period for one in features]
    if is_by_property := column is not None and ("time" in named or not any(periods)):
        periods = [Period(text, text) if text else None for text in texts_of(features, header, column)]
    if named.get("time") is False or len(set(periods) - {None}) < 2:
        return features
    each, is_timed = _parts(features), np.array([period is not None for period in periods])
    points = np.array([0 if one.polygons or one.circles else _points(one) for one in each])
    if any(parts.times for parts in each):
        return features  # tracks that are wanted as lines
    labels = Labels.of([str(period) for period in compress(periods, is_timed)])
    if points[is_timed].all():
        is_pooled = not are_snapshots(np.bincount(labels.codes, points[is_timed]))
    else:  # a property of a segment may be no more than the time when it was drawn
        is_pooled = is_by_property and "time" not in named
    if is_pooled:
        warn_of_pooling("points" if points[is_timed].all() else "shapes")
        return features
    unit = header.headings[column].seconds if is_by_property and column is not None else None
    kept = ~is_timed & (points == 0)
    kept[is_timed] = _current([period for period in periods if period], unit, site)
    if (markers := ~is_timed & ~kept).any():
        warn(f"points without a time are left out: {some_of(map(str, compress(features, markers)))}")
    if header.column("weight") is not None:
        return list(compress(features, kept))
    return [part for at in np.flatnonzero(kept) for part in _singly(features[at], each[at], bool(points[at] > 1))]


def _points(parts: Parts) -> int:
    """How many it has, if it has no lines."""
    return len(parts.strokes) if all(len(line) == 1 for line in parts.strokes) else 0


def _singly(feature: Feature, parts: Parts, is_several_points: bool) -> Iterator[Feature]:
    """Particles weigh the same, however they are grouped."""
    if is_several_points:
        yield from (feature._replace(geometry={"type": "Point", "coordinates": at[0].tolist()}) for at in parts.strokes)
    else:
        yield feature


def _current(periods: Sequence[Period], unit: float | None, site: Site) -> Bool[np.ndarray, " feature"]:
    """Those that hold at start_time, or else nearest to it. Without one, the latest."""
    labels = Labels.of([time or "".join(period) for period in periods for time in period])
    try:
        clock: Clock = read_times(labels.spellings, unit)
    except MissionError as error:
        raise MissionError(f"{error}, or pool all times with columns: {{time: false}}") from None
    begin, end = clock.seconds[labels.codes].reshape(-1, 2).T
    start = start_on(clock, site)
    moment = begin.max() if start is None else start
    begin = np.where([not period.begin for period in periods], -np.inf, begin)
    nearest: Float[np.ndarray, " feature"] = np.clip(moment, begin, end)
    moment = nearest[np.abs(nearest - moment).argmin()]
    holds = (begin <= moment) & (moment <= end)
    lasting = holds & ((moment < end) | (begin == end))  # one span ends as the next begins
    warn_of_one_time("shapes", clock, moment)
    return lasting if lasting.any() else holds

"""Probability maps and drift forecasts: from a file of any supported format to `Cells` or an `Ensemble`."""

import re
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.cells import Cells, point_cells, weights
from torch_prstl.geo.closed_lines import Meaning
from torch_prstl.geo.coordinates import LOCAL, LON_LAT, Coordinates, assume_local
from torch_prstl.geo.features import Feature, pick
from torch_prstl.geo.raster import Raster, corners, lay_out
from torch_prstl.geo.readers.csv_grid import WIDEST_LIST, read_grid, require_no_points
from torch_prstl.geo.readers.esri import read_esri_grid
from torch_prstl.geo.readers.formats import VECTORS, Format, format_of
from torch_prstl.geo.readers.geotiff import read_geotiff
from torch_prstl.geo.readers.headings import Named
from torch_prstl.geo.readers.lattice import from_xyz
from torch_prstl.geo.readers.leeway import read_leeway
from torch_prstl.geo.readers.netcdf import read_netcdf
from torch_prstl.geo.readers.npy import read_npy
from torch_prstl.geo.readers.point_table import Points, read_points, warn_of_equal_weights
from torch_prstl.geo.readers.table import find_table
from torch_prstl.geo.readers.vectors import read_features
from torch_prstl.geo.segments import segment_cells, warn_of_the_rest
from torch_prstl.geo.site import Site
from torch_prstl.geo.timed_features import at_one_time, dated_points, kml_trajectories
from torch_prstl.geo.tracks import (
    Ensemble,
    Tracks,
    are_snapshots,
    follow,
    from_rows,
    require_positions,
    snapshot,
    start_on,
    warn_of_one_time,
    warn_of_pooling,
)
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.file_cache import FileCache
from torch_prstl.inputs.text import read_text
from torch_prstl.inputs.times import Clock, read_times

# Parsing is the slow part, and a sweep may lay one file into many areas, or start at many times.
_PARSED = FileCache(4)

Contents = Raster | Points | Tracks | list[Feature]


@dataclass(frozen=True)
class MapOptions:
    crs: str | None
    columns: Named
    first_row: str | None = None
    nodata: float | None = None
    band: int | None = None
    where: dict[str, object] | None = None
    buffer: float | None = None
    closed_lines: Meaning | None = None


def read_map(file: Path, site: Site, options: MapOptions) -> Cells:
    kind = format_of(file)
    if kind is not Format.TIFF and options.band not in (None, 1):
        raise MissionError("is not a GeoTIFF, so it has no bands; remove band")
    contents = _contents(file, kind, site, options)
    if isinstance(contents, list):
        keys = options.crs, options.columns, options.buffer or 0.0, options.nodata, options.closed_lines
        return segment_cells(at_one_time(contents, site, options.columns), site, *keys)
    if isinstance(contents, Tracks):
        return snapshot(contents, site)
    if isinstance(contents, Points):
        return _place_points(contents, site, options)
    if options.columns and kind is not Format.TABLE:
        raise MissionError(f"is {kind.value}, which has no named columns; remove columns")
    if kind is Format.TABLE and contents.transform is None:
        require_no_points(contents.values, site)
    return _place_raster(contents, site, options)


def read_forecast(file: Path, site: Site, options: MapOptions, horizon: int) -> Ensemble:
    contents = _contents(file, format_of(file), site, options, is_forecast=True)
    if not isinstance(contents, Tracks):
        raise MissionError(
            "holds no trajectories; a forecast is NetCDF, a Leeway file, KML tracks, or a table in which each id has "
            "several times (name those with columns: {id: …, time: …}); for a single time use kind: map"
        )
    return follow(contents, site, horizon)


def _contents(file: Path, kind: Format, site: Site, options: MapOptions, is_forecast: bool = False) -> Contents:
    contents: Contents | None = None
    if kind is Format.TIFF:
        contents = read_geotiff(file, site, options.crs, options.band)
    elif kind is Format.NPY:
        contents = read_npy(file)
    elif kind not in VECTORS:
        key = site.origin, options.crs, options.nodata, repr(options.columns)
        contents = _PARSED.get(file, key, lambda: _parse(file, kind, site, options))
    if contents is None:
        features = pick(read_features(file), options.where or {})
        if options.buffer or not features:
            return features
        points = dated_points(features, site, options.crs, options.columns)
        if points is None and not options.closed_lines:
            points = kml_trajectories(features, options.crs, options.columns, is_forecast)
        return features if points is None else _by_time(points, site, options.nodata)
    if keys := [key for key in ("where", "buffer", "closed_lines") if getattr(options, key)]:
        raise MissionError(f"is {kind.value}, which holds no shapes; remove {keys[0]}")
    return contents


def _parse(file: Path, kind: Format, site: Site, options: MapOptions) -> Contents | None:
    """None for a table of shapes. Bad weights are refused here already, where that is remembered for any area."""
    if kind in (Format.NETCDF, Format.LEEWAY):
        tracks, in_degrees = read_netcdf(file, options.columns) if kind is Format.NETCDF else (read_leeway(file), True)
        crs = options.crs or (LON_LAT if in_degrees else None)
        return tracks.in_mission(_system(tracks.places.reshape(-1, 2), crs, site))
    table = find_table(file, options.columns, site.origin is not None) if kind is Format.TABLE else None
    if table is None:
        raster = read_grid(read_text(file)) if kind is Format.TABLE else read_esri_grid(read_text(file), file)
        if kind is Format.ESRI_GRID or raster.values.shape[1] > WIDEST_LIST:  # or else it may prove to be points
            weights(raster.values, options.nodata, "cells")
        return raster
    axes = table.header.axes(site.origin is not None)
    if axes is None or (table.has_polygons() and axes[0] not in options.columns):
        return None
    points = read_points(table, axes)
    if points.header.is_xyz and points.weights is not None:
        if (lattice := from_xyz(np.column_stack([points.places, points.weights]), is_known=True)) is not None:
            return lattice
        points = points if file.suffix.lower() == ".xyz" else replace(points, weights=None, weight_column=None)
    return _by_time(replace(points, crs=options.crs or points.crs), site, options.nodata)


def _by_time(points: Points, site: Site, nodata: float | None) -> Points | Tracks:
    """Trajectories, if ids recur at different times."""
    mass = None if points.weights is None else weights(points.weights, nodata, "weights")
    ids, times = points.ids, points.times
    if ids and times and times.spellings[1:] and len(ids.spellings) < len(ids.codes):
        require_positions(len(times.spellings), len(ids.spellings))
        points.header.warn_of_unused("weight", "weig|^prob", "all members weigh the same")
        tracks = from_rows(points.places, ids.codes, times.codes, _clock(points), mass)
        return tracks.in_mission(_system(points.places, points.crs, site))
    if mass is None:
        warn_of_equal_weights(points.header)
    points.header.warn_of_unused("time", "time|hour", "its rows are all taken to be of one time")
    return points


def _clock(points: Points) -> Clock:
    assert points.times is not None
    header = points.header
    column = next((at for at in map(header.column, ("time", "date")) if at is not None), -1)
    unit, _, epoch = header.units.get(column, "").partition(" since ")
    heading = f"{header.texts[column]} {unit}".strip() if column >= 0 else ""
    if re.search(r"(?i)local|(utc|gmt) ?[-+]", heading) or re.search(r"\b(?!GMT)[A-Z]{2,3}T\b", unit):
        warn(f"times without an offset are read as UTC, whatever {heading!r} says; give start_time on the same clock")
    if points.untimed_line:
        raise MissionError(f"line {points.untimed_line}: it has no time; add one, or remove the line")
    try:
        clock = read_times(points.times.spellings, points.time_unit)
        return Clock(clock.seconds + read_times([epoch.strip(")]")], 1.0).seconds[0], True) if epoch else clock
    except MissionError as error:
        raise MissionError(f"{error}, or pool all times with columns: {{time: false}}") from None


def _system(places: Float[np.ndarray, "place 2"], crs: str | None, site: Site) -> Coordinates:
    return Coordinates(crs or assume_local(places[~np.isnan(places).any(axis=1)], site.origin), site)


def _place_raster(raster: Raster, site: Site, options: MapOptions) -> Cells:
    mass = weights(raster.values, options.nodata, "cells")
    if raster.transform is None:
        return _fill_area(mass, site, options)
    if options.first_row not in (None, "north" if raster.transform[1, 1] < 0 else "south"):
        warn("first_row is ignored, as the map has coordinates of its own")
    crs = options.crs or raster.crs or assume_local(corners(raster.transform, mass.shape), site.origin)
    return lay_out(mass, raster.transform, Coordinates(crs, site), site.area)


def _fill_area(mass: Float[np.ndarray, "row column"], site: Site, options: MapOptions) -> Cells:
    if (options.crs or LOCAL).lower() != LOCAL:
        raise MissionError("has no coordinates of its own, so it fills the area; remove crs")
    # Pictures start in the north and arrays indexed [y, x] in the south. A wrong guess would mirror the search.
    if options.first_row is None and not np.array_equal(mass, mass[::-1]):
        points = "; if it lists points, give it a header such as x,y,weight" if mass.shape[1] <= 3 else ""
        raise MissionError(f"does not say which way up it is; add first_row: north or first_row: south{points}")
    (west, east), (south, north) = site.area.x, site.area.y
    transform = np.array([[(east - west) / mass.shape[1], 0, west], [0, (north - south) / mass.shape[0], south]])
    return lay_out(mass[::-1] if options.first_row == "north" else mass, transform, Coordinates(LOCAL, site), site.area)


def _place_points(points: Points, site: Site, options: MapOptions) -> Cells:
    used, is_placed = _one_time(points, site), ~np.isnan(points.places).any(axis=1)
    if unplaced := np.count_nonzero(used & ~is_placed):
        warn(f"{unplaced:,} points without coordinates are left out")
    places = points.places[used & is_placed]
    given = np.ones(len(places)) if points.weights is None else points.weights[used & is_placed]
    if blank := np.count_nonzero(np.isnan(given)):
        warn(f"{blank:,} points without a weight are left out")
    if points.weight_column is not None:
        warn_of_the_rest(points.header.headings[points.weight_column], given)
    mass = weights(given, options.nodata, "weights")
    return point_cells(_system(places, points.crs, site).to_mission(places), mass, site.area)


def _one_time(points: Points, site: Site) -> np.ndarray:
    """The rows to use. Snapshots of a drift are not pooled; clues, which come at any time, are."""
    times = points.times
    if times is None or not times.spellings[1:]:
        return np.ones(len(points.places), dtype=bool)
    if not are_snapshots(np.bincount(times.codes)):
        warn_of_pooling("points")
        return np.ones(len(points.places), dtype=bool)
    clock = _clock(points)
    start = start_on(clock, site)
    moment = clock.seconds.max() if start is None else clock.seconds[np.abs(clock.seconds - start).argmin()]
    warn_of_one_time("points", clock, moment)
    return clock.seconds[times.codes] == moment

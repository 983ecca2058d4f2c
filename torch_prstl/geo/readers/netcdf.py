"""Trajectories in NetCDF, as the CF conventions lay them out and as OpenDrift and GNOME write them."""

import subprocess
import sys
import warnings
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from torch_prstl.geo.readers.formats import TO_RASTER, not_read
from torch_prstl.geo.readers.headings import Named, heading_of
from torch_prstl.geo.readers.netcdf_ragged import is_ragged, require_small, rows_of
from torch_prstl.geo.readers.netcdf_status import STATUS_NAMES, endings, meanings_of
from torch_prstl.geo.tracks import Tracks, from_rows, require_positions
from torch_prstl.inputs.errors import MissionError, geo_library, shown, suggest
from torch_prstl.inputs.times import UNITS, Clock, read_times

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# HDF5 can crash on a damaged file, or never return, so another process opens it first.
_TRIAL = "import sys, netCDF4; [vars(one) for one in netCDF4.Dataset(sys.argv[1]).variables.values()]"
_PATIENCE = 60  # seconds
_EMPTY = "is empty: no member has a position and a time"


def read_netcdf(file: Path, named: Named) -> tuple[Tracks, bool]:
    """And whether the places are in degrees."""
    with warnings.catch_warnings(action="ignore"):
        library = geo_library("netCDF4", "a NetCDF file")
    try:
        subprocess.run([sys.executable, "-Pc", _TRIAL, str(file)], capture_output=True, check=True, timeout=_PATIENCE)
        with library.Dataset(str(file)) as data, warnings.catch_warnings(action="ignore"):
            return _read(data.variables, named)
    except MissionError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError, subprocess.SubprocessError):
        raise MissionError("is a damaged or unreadable NetCDF file; write it again") from None


def _read(variables: dict[str, Any], named: Named) -> tuple[Tracks, bool]:
    axes = ("x", "y") if "x" in named or _variable(variables, "lon", named) is None else ("lon", "lat")
    x, y, time = (_variable(variables, role, named) for role in (*axes, "time"))
    if x is None or y is None or time is None or x.dimensions != y.dimensions:
        raise not_read("NetCDF without trajectories, which need lon, lat and time", f"if it holds a grid, {TO_RASTER}")
    read = _read_ragged if is_ragged(variables, x, time) else _read_rectangular
    return read(variables, named, x, y, time), axes[0] == "lon" or heading_of(x.name).role == "lon"


def _read_rectangular(variables: dict[str, Any], named: Named, x: Any, y: Any, time: Any) -> Tracks:
    order = _dimensions(x, time)
    require_positions(*(dict(zip(x.dimensions, x.shape, strict=True)).get(name, 1) for name in order))
    places, clock = np.stack([_values(x, order), _values(y, order)], -1), _clock(time, order)
    stranded = lost = None
    if (meanings := meanings_of(status := _status(variables))) and set(status.dimensions) <= set(order):
        stranded, lost = endings(meanings, np.broadcast_to(_values(status, order), places.shape[:2]), places)
    known, members = ~np.isnan(places[..., 0]), np.arange(places.shape[1])
    if not (is_timed := np.isfinite(clock.seconds)).any() or not known.any():
        raise MissionError(_EMPTY)
    if time.ndim < 2 and is_timed.all() and (np.diff(clock.seconds) > 0).all():
        tracks = Tracks(places, clock)
    else:
        seconds = np.broadcast_to(clock.seconds.reshape(len(places), -1), places.shape[:2])
        rows, owners = np.nonzero(np.isfinite(seconds))
        tracks = from_rows(
            places[rows, owners], owners, np.arange(len(rows)), Clock(seconds[rows, owners], clock.is_dated)
        )
    weight = _weight(variables, named)
    mass = (
        None if weight is None else np.broadcast_to(_values(weight, order), known.shape)[known.argmax(axis=0), members]
    )
    extras = {"weights": mass, "stranded": stranded, "lost": lost}
    kept: dict[str, Any] = {key: part[: tracks.places.shape[1]] for key, part in extras.items() if part is not None}
    return replace(tracks, is_backward=time.ndim == 1 and _runs_backward(clock.seconds), **kept)


def _dimensions(x: Any, time: Any) -> tuple[str, ...]:
    """Those of the time and of the member."""
    if (x.ndim, time.ndim) == (1, 0):
        return "", *x.dimensions
    if not (x.ndim == 2 and time.ndim and set(time.dimensions) <= set(x.dimensions)):
        raise not_read("NetCDF whose lon and lat are not by trajectory and time", f"if it holds a grid, {TO_RASTER}")
    return x.dimensions[:: -1 if x.dimensions[1] == time.dimensions[-1] else 1]


def _read_ragged(variables: dict[str, Any], named: Named, x: Any, y: Any, time: Any) -> Tracks:
    own = {name: one for name, one in variables.items() if one.dimensions == x.dimensions}
    require_small(x)
    member = _variable(own, "id", named)
    ids, times = rows_of(variables, x, time, own.get("pid") if member is None else member)
    if not len(ids):
        raise MissionError(_EMPTY)

    def by_row(variable: Any) -> np.ndarray:
        is_by_member = variable.ndim == 1 and ids.dtype.kind in "iu" and 0 <= ids.min() <= ids.max() < variable.size
        if variable.dimensions != x.dimensions and not is_by_member:
            raise MissionError(f"its variable {variable.name} is not by position or by trajectory")
        values = _values(variable, variable.dimensions).ravel()
        return values[: len(ids)] if variable.dimensions == x.dimensions else values[ids]

    clock = _clock(time, time.dimensions)
    seconds, places = clock.seconds[times], np.column_stack([by_row(x), by_row(y)])
    if not (used := np.isfinite(seconds) & ~np.isnan(places).any(axis=1)).any():
        raise MissionError(_EMPTY)
    members, moments = (np.unique(part[used], return_inverse=True)[1] for part in (ids, seconds))
    mass = None if (weight := _weight(variables, named)) is None else by_row(weight)[used]
    tracks = from_rows(places[used], members, np.arange(len(members)), Clock(seconds[used], clock.is_dated), mass)
    tracks = replace(tracks, is_backward=_runs_backward(clock.seconds))
    if not (meanings := meanings_of(status := _status(own))):
        return tracks
    codes, order = np.full(tracks.places.shape[:2], np.nan), slice(None, None, -1 if tracks.is_backward else 1)
    codes[moments, members] = by_row(status)[used]
    stranded, lost = endings(meanings, codes[order], tracks.places[order])
    if x.dimensions != time.dimensions:  # such a model keeps its stranded particles, and drops those that it loses
        lost |= ~stranded & np.isnan(codes[order][-1])
    return replace(tracks, stranded=stranded, lost=lost)


def _runs_backward(seconds: np.ndarray) -> bool:
    return len(seconds) > 1 and bool((np.diff(seconds) < 0).all())


def _status(variables: dict[str, Any]) -> Any:
    return next((variables[name] for name in STATUS_NAMES if name in variables), None)


def _weight(variables: dict[str, Any], named: Named) -> Any:
    return _variable(variables, "weight", named) if "weight" in named else variables.get("weight")


def _variable(variables: dict[str, Any], role: str, named: Named) -> Any:
    if role in named:
        if (name := named[role]) and name not in variables:
            raise MissionError(f"columns.{role}: there is no variable {shown(name)}; {suggest(name, variables)}")
        return variables.get(str(name))
    standard = (one for one in variables.values() if getattr(one, "standard_name", "") == _STANDARD_NAMES.get(role))
    headed = (one for name, one in variables.items() if heading_of(name).role == role)
    return variables.get(role, next(chain(standard, headed), None))


def _values(variable: Any, order: tuple[str, ...]) -> np.ndarray:
    """With NaN for what is missing, and its dimensions in this order."""
    if not set(variable.dimensions) <= set(order) or variable.ndim > 2:
        raise MissionError(f"its variable {variable.name} is not by trajectory and time")
    require_small(variable)
    stored: Any = np.ma.asarray(variable[:])
    values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
    return values.T if variable.dimensions == order[::-1] else np.atleast_2d(values)


def _clock(time: Any, order: tuple[str, ...]) -> Clock:
    name, _, epoch = str(getattr(time, "units", "")).strip().partition(" since ")
    unit = {**UNITS, "microseconds": 1e-6, "nanoseconds": 1e-9}.get(name.lower())
    if unit is None or str(getattr(time, "calendar", "standard")).lower() not in _CALENDARS:
        raise MissionError("its times are not understood; give them units such as `seconds since 1970-01-01`")
    seconds = _values(time, order).astype(float).ravel() * unit
    return Clock((seconds + read_times([epoch], 1.0).seconds[0]).round(3) if epoch else seconds, bool(epoch))

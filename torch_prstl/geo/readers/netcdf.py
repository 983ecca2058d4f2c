"""Trajectories in NetCDF, as the CF conventions lay them out and OpenDrift writes them."""

import re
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
from torch_prstl.geo.tracks import Tracks, from_rows, require_positions
from torch_prstl.inputs.errors import MissionError, geo_library, shown, suggest
from torch_prstl.inputs.limits import MAX_FORECAST_POSITIONS
from torch_prstl.inputs.times import UNITS, Clock, read_times

_STANDARD_NAMES = {"lon": "longitude", "lat": "latitude", "time": "time"}
_CALENDARS = ("standard", "gregorian", "proleptic_gregorian")
# HDF5 can crash on a damaged file, or never return, so another process opens it first.
_TRIAL = "import sys, netCDF4; [vars(one) for one in netCDF4.Dataset(sys.argv[1]).variables.values()]"
_PATIENCE = 60  # seconds
_ASHORE = re.compile("strand|beach|land", re.IGNORECASE)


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
    order = _dimensions(x, y, time)
    require_positions(*(dict(zip(x.dimensions, x.shape, strict=True)).get(name, 1) for name in order))
    places, clock = np.stack([_values(x, order), _values(y, order)], -1), _clock(time, order)
    stranded, lost = _endings(variables.get("status"), places, order)
    known, members = ~np.isnan(places[..., 0]), np.arange(places.shape[1])
    if not (is_timed := np.isfinite(clock.seconds)).any() or not known.any():
        raise MissionError("is empty: no member has a position and a time")
    gaps = np.diff(clock.seconds)
    if time.ndim < 2 and is_timed.all() and (gaps > 0).all():
        tracks = Tracks(places, clock)
    else:
        seconds = np.broadcast_to(clock.seconds.reshape(len(places), -1), places.shape[:2])
        rows, owners = np.nonzero(np.isfinite(seconds))
        tracks = from_rows(
            places[rows, owners], owners, np.arange(len(rows)), Clock(seconds[rows, owners], clock.is_dated)
        )
    weight = _variable(variables, "weight", named) if "weight" in named else variables.get("weight")
    mass = (
        None if weight is None else np.broadcast_to(_values(weight, order), known.shape)[known.argmax(axis=0), members]
    )
    extras = {"weights": mass, "stranded": stranded, "lost": lost}
    kept: dict[str, Any] = {key: part[: tracks.places.shape[1]] for key, part in extras.items() if part is not None}
    is_backward = time.ndim == 1 and len(gaps) > 0 and bool((gaps < 0).all())
    return replace(tracks, is_backward=is_backward, **kept), axes[0] == "lon" or heading_of(x.name).role == "lon"


def _dimensions(x: Any, y: Any, time: Any) -> tuple[str, ...]:
    """Those of the time and of the member."""
    if x is None or y is None or time is None or x.dimensions != y.dimensions:
        raise not_read("NetCDF without trajectories, which need lon, lat and time", f"if it holds a grid, {TO_RASTER}")
    if (x.ndim, time.ndim) == (1, 0):
        return "", *x.dimensions
    if not (x.ndim in (1, 2) and time.ndim and set(time.dimensions) <= set(x.dimensions)):
        raise not_read("NetCDF whose lon and lat are not by trajectory and time", f"if it holds a grid, {TO_RASTER}")
    if x.ndim == 1:
        raise not_read("NetCDF with its trajectories end to end", "save them as CSV, with an id and a time in each row")
    return x.dimensions[:: -1 if x.dimensions[1] == time.dimensions[-1] else 1]


def _endings(status: Any, places: np.ndarray, order: tuple[str, ...]) -> tuple[np.ndarray | None, np.ndarray | None]:
    """Which members strand, and which end otherwise. Those did so before their last time, so that is struck out."""
    if status is None or not hasattr(status, "flag_meanings") or not set(status.dimensions) <= set(order):
        return None, None
    last, members = len(places) - 1 - np.isnan(places[::-1, :, 0]).argmin(axis=0), np.arange(places.shape[1])
    codes = np.broadcast_to(_values(status, order), places.shape[:2])[last, members]
    meanings = dict(zip(np.ravel(status.flag_values), status.flag_meanings.split(), strict=False))
    stranded = np.isin(codes, [code for code, meaning in meanings.items() if _ASHORE.search(meaning)])
    lost = ~stranded & np.isin(codes, [code for code, meaning in meanings.items() if meaning != "active"])
    places[last[lost], members[lost]] = np.nan
    return stranded, lost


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
    chunks = variable.chunking()
    if not set(variable.dimensions) <= set(order) or variable.ndim > 2:
        raise MissionError(f"its variable {variable.name} is not by trajectory and time")
    if isinstance(chunks, list) and np.prod(chunks, dtype=float) > 4 * MAX_FORECAST_POSITIONS:
        raise MissionError("is stored in chunks past the size limit; write it again with smaller ones")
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

"""Trajectories in NetCDF, as the CF conventions lay them out and OpenDrift writes them."""

import re
import warnings
from dataclasses import replace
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
_ASHORE = re.compile("strand|beach|land", re.IGNORECASE)


def read_netcdf(file: Path, named: Named) -> tuple[Tracks, bool]:
    """And whether the places are in degrees."""
    with warnings.catch_warnings(action="ignore"):
        library = geo_library("netCDF4", "a NetCDF file")
    try:
        with library.Dataset(str(file)) as data, warnings.catch_warnings(action="ignore"):
            return _read(data.variables, named)
    except MissionError:
        raise
    except (OSError, RuntimeError, ValueError, TypeError, LookupError, AttributeError):
        raise MissionError("is a damaged or unreadable NetCDF file; write it again") from None


def _read(variables: dict[str, Any], named: Named) -> tuple[Tracks, bool]:
    axes = ("x", "y") if "x" in named or _variable(variables, "lon", named) is None else ("lon", "lat")
    x, y, time = (_variable(variables, role, named) for role in (*axes, "time"))
    if x is None or y is None or time is None or x.dimensions != y.dimensions:
        raise not_read("NetCDF without trajectories, which need lon, lat and time", f"if it holds a grid, {TO_RASTER}")
    if not (x.ndim in (1, 2) and time.ndim and set(time.dimensions) <= set(x.dimensions)):
        raise not_read("NetCDF whose lon and lat are not by trajectory and time", f"if it holds a grid, {TO_RASTER}")
    if x.ndim == 1:
        raise not_read("NetCDF with its trajectories end to end", "save them as CSV, with an id and a time in each row")
    order = x.dimensions[:: -1 if x.dimensions[1] == time.dimensions[-1] else 1]  # time, and then member
    require_positions(*(x.shape[x.dimensions.index(name)] for name in order))
    places, clock = np.stack([_values(x, order), _values(y, order)], -1), _clock(time, order)
    if not (is_timed := np.isfinite(clock.seconds)).any() or np.isnan(places).all():
        raise MissionError("is empty: no member has a position and a time")
    if time.ndim == 1 and is_timed.all() and (np.diff(clock.seconds) > 0).all():
        tracks = Tracks(places, clock)
    else:
        seconds = np.broadcast_to(clock.seconds.reshape(len(places), -1), places.shape[:2])
        rows, members = np.nonzero(np.isfinite(seconds))
        timed = Clock(seconds[rows, members], clock.is_dated)
        tracks = from_rows(places[rows, members], members, np.arange(len(rows)), timed)
    known, members = ~np.isnan(places[..., 0]), np.arange(tracks.places.shape[1])
    if named.get("weight"):
        mass = np.broadcast_to(_values(_variable(variables, "weight", named), order), known.shape)
        tracks = replace(tracks, weights=mass[known.argmax(axis=0)[members], members].astype(float))
    status = variables.get("status")
    if status is not None and status.dimensions == x.dimensions and hasattr(status, "flag_meanings"):
        codes = _values(status, order)[len(known) - 1 - known[::-1].argmax(axis=0)[members], members]
        meanings = dict(zip(np.ravel(status.flag_values), status.flag_meanings.split(), strict=False))
        stranded = np.isin(codes, [code for code, meaning in meanings.items() if _ASHORE.search(meaning)])
        lost = ~stranded & np.isin(codes, [code for code, meaning in meanings.items() if meaning != "active"])
        tracks = replace(tracks, stranded=stranded, lost=lost)
    return tracks, axes[0] == "lon" or heading_of(x.name).role == "lon"


def _variable(variables: dict[str, Any], role: str, named: Named) -> Any:
    if name := named.get(role):
        if name not in variables:
            raise MissionError(f"columns.{role}: there is no variable {shown(name)}; {suggest(name, variables)}")
        return variables[str(name)]
    standard = (one for one in variables.values() if getattr(one, "standard_name", "") == _STANDARD_NAMES.get(role))
    return variables.get(
        role, next(standard, next((v for k, v in variables.items() if heading_of(k).role == role), None))
    )


def _values(variable: Any, order: tuple[str, ...]) -> np.ndarray:
    """With NaN for what is missing, and its dimensions in this order."""
    chunks = variable.chunking()
    if not set(variable.dimensions) <= set(order) or variable.ndim > 2:
        raise MissionError(f"its variable {variable.name} is not by trajectory and time")
    if isinstance(chunks, list) and np.prod(chunks, dtype=float) > 4 * MAX_FORECAST_POSITIONS:
        raise MissionError("is stored in chunks past the size limit; write it again with smaller ones")
    stored: Any = np.ma.asarray(variable[:])
    values = stored.astype(np.result_type(stored.dtype, np.float32)).filled(np.nan)
    return values.T if variable.dimensions == order[::-1] else values


def _clock(time: Any, order: tuple[str, ...]) -> Clock:
    name, _, epoch = str(getattr(time, "units", "")).strip().partition(" since ")
    unit = {**UNITS, "microseconds": 1e-6, "nanoseconds": 1e-9}.get(name.lower())
    if unit is None or str(getattr(time, "calendar", "standard")).lower() not in (
        "standard",
        "gregorian",
        "proleptic_gregorian",
    ):
        raise MissionError("its times are not understood; give them units such as `seconds since 1970-01-01`")
    seconds = _values(time, order).astype(float).ravel() * unit
    return Clock((seconds + read_times([epoch], 1.0).seconds[0]).round(3) if epoch else seconds, bool(epoch))

"""Probability maps: from a file of any supported format to `Cells`."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from tokenize import TokenError

import numpy as np
from jaxtyping import Float

from torch_prstl.mission.cells import Cells, cut_to_area, misses_area, require_size, weights
from torch_prstl.mission.coordinates import LOCAL, LON_LAT, Coordinates, assume_local
from torch_prstl.mission.csv_maps import Points, read_csv
from torch_prstl.mission.errors import MissionError
from torch_prstl.mission.esri import is_esri_grid, read_esri_grid
from torch_prstl.mission.geotiff import TIFF_MARKS, read_geotiff
from torch_prstl.mission.grid import Grid, corners, lay_out
from torch_prstl.mission.site import Site
from torch_prstl.mission.text import read_text

_log = logging.getLogger(__name__)
_FORMATS = "a map is a .npy array, a GeoTIFF, an ESRI ASCII grid or a CSV file"
_TEXT_SUFFIXES = ("", ".asc", ".csv", ".dat", ".grd", ".tab", ".tsv", ".txt", ".xyz")


@dataclass(frozen=True)
class MapOptions:
    first_row: str | None
    crs: str | None
    nodata: float | None
    band: int | None


def read_map(file: Path, site: Site, options: MapOptions) -> Cells:
    """The format is told by the file's contents, not by its suffix."""
    with file.open("rb") as stream:
        mark = stream.read(6)
    if mark.startswith(TIFF_MARKS):
        return _place_grid(read_geotiff(file, site, options.crs, options.band), file, site, options)
    if options.band not in (None, 1):
        raise MissionError("is not a GeoTIFF, so it has no bands; remove band")
    if mark == np.lib.format.MAGIC_PREFIX:
        return _place_grid(_read_npy(file), file, site, options)
    if file.suffix.lower() not in _TEXT_SUFFIXES:
        raise MissionError(f"is damaged or of another format; {_FORMATS}")
    text = read_text(file)
    contents = read_esri_grid(text, file) if is_esri_grid(text) else read_csv(text, file, site.origin is not None)
    if isinstance(contents, Points):
        return _place_points(contents, site, options)
    return _place_grid(contents, file, site, options)


def _read_npy(file: Path) -> Grid:
    try:
        # Mapping reads only the header, and cannot unpickle.
        with warnings.catch_warnings(action="ignore"):
            values = np.lib.format.open_memmap(file, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError, TypeError):
        raise MissionError(
            "is cut short, damaged, or holds pickled Python objects, which are never loaded; "
            "save a 2-D array of numbers with numpy.save"
        ) from None
    shape = values.shape
    if len(shape) == 3 and 1 in (shape[0], shape[2]):  # one band, as rasterio and image libraries give it
        shape = shape[1:] if shape[0] == 1 else shape[:2]
    if len(shape) != 2 or values.dtype.kind not in "biuf":
        raise MissionError(f"must hold a 2-D array of real numbers, not {values.dtype} of shape {values.shape}")
    require_size(*shape)
    return Grid(np.asarray(values).reshape(shape))


def _place_grid(grid: Grid, file: Path, site: Site, options: MapOptions) -> Cells:
    mass = weights(grid.values, options.nodata, "cells")
    if grid.transform is None:
        return _fill_area(mass, site, options)
    if options.first_row not in (None, "north" if grid.transform[1, 1] < 0 else "south"):
        _log.warning("%s: first_row is ignored, as the map has coordinates of its own", file)
    crs = options.crs or grid.crs or assume_local(corners(grid.transform, mass.shape), site.origin)
    return lay_out(mass, grid.transform, Coordinates(crs, site), site.area)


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
    mass = weights(points.weights, options.nodata, "weights")
    crs = options.crs or (LON_LAT if points.in_degrees else assume_local(points.places, site.origin))
    places = Coordinates(crs, site).to_mission(points.places)
    cells = cut_to_area([Cells(places, np.zeros_like(places), mass)], site.area)
    if cells is None:
        raise misses_area(places[mass > 0], site.area)
    return cells

"""GeoTIFF files, through rasterio."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

from torch_prstl.geo.cells import misses_area, require_size
from torch_prstl.geo.coordinates import LOCAL, Coordinates
from torch_prstl.geo.raster import Raster, Transform, apply, corners, windows
from torch_prstl.geo.readers.esri import read_prj
from torch_prstl.geo.site import Site
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError, geo_library
from torch_prstl.inputs.limits import MAX_MAP_CELLS
from torch_prstl.inputs.text import read_text, sidecar

# GDAL would open masks and overviews beside the file with any driver, and those can point anywhere.
_THIS_FILE_ONLY = {"GDAL_DISABLE_READDIR_ON_OPEN": "EMPTY_DIR", "GDAL_PAM_ENABLED": "NO"}


def read_geotiff(file: Path, site: Site, crs: str | None, band: int | None) -> Raster:
    """One band. Of a raster past the size limit, only the part under the area is read."""
    rasterio = geo_library("rasterio", "a GeoTIFF")
    if file.with_name(f"{file.name}.msk").exists():
        warn("the .msk file beside it is not read; mark missing cells in the GeoTIFF itself")
    try:
        with (
            warnings.catch_warnings(action="ignore", category=rasterio.errors.NotGeoreferencedWarning),
            rasterio.Env(**_THIS_FILE_ONLY),
            rasterio.open(file, driver="GTiff") as raster,
        ):
            return _read(raster, file, site, crs, band)
    except (rasterio.errors.RasterioError, rasterio.errors.CRSError, UnicodeError):
        raise MissionError("is a damaged or unreadable GeoTIFF; export it again") from None


def _read(raster: Any, file: Path, site: Site, crs: str | None, band: int | None) -> Raster:
    index = (band or 1) - 1
    if index >= raster.count:
        raise MissionError(f"has no band {band}; its last is {raster.count}")
    if "complex" in raster.dtypes[index]:
        raise MissionError("holds complex numbers; a map needs real ones")
    transform = _transform(raster, file)
    crs = crs or (raster.crs.to_wkt() if raster.crs else read_prj(file))
    (left, top), (right, bottom) = (0, 0), raster.shape[::-1]
    if transform is not None and raster.width * raster.height > MAX_MAP_CELLS:
        system = Coordinates(crs or LOCAL, site)
        under_area = windows(transform, raster.shape, system)
        if not under_area:
            raise misses_area(system.to_mission(corners(transform, raster.shape)), site.area)
        left, top = np.floor(np.min(under_area, axis=(0, 1))).astype(int).tolist()
        right, bottom = np.ceil(np.max(under_area, axis=(0, 1))).astype(int).tolist()
        transform = np.column_stack([transform[:, :2], apply(transform, np.array([left, top]))])
        warn("it is past the size limit, so only the part under the area is read; the share cut off is unknown")
    require_size(bottom - top, right - left)
    if np.prod(raster.block_shapes[index], dtype=float) * raster.count > 4 * MAX_MAP_CELLS:
        raise MissionError("is stored in blocks past the size limit; save it tiled (gdal_translate -co TILED=YES)")
    stored = raster.read(index + 1, window=((top, bottom), (left, right)), masked=True)
    values = stored.astype(float).filled(np.nan)
    if (nodata := raster.nodatavals[index]) is not None:  # GDAL heeds only the mask where there are both
        values[stored.data == nodata] = np.nan
    values = values * raster.scales[index] + raster.offsets[index]
    if raster.colorinterp[index].name == "palette" or "flag_meanings" in raster.tags(index + 1):
        warn("its cells are codes for classes or colours, and are read as weights; reclassify them into probabilities")
    elif raster.colorinterp[index].name in ("red", "green", "blue"):
        warn("it is a picture, of which one colour's brightness is read as weights; export the values themselves")
    bands = sum(colour.name != "alpha" for colour in raster.colorinterp)
    if band is None and bands > 1:
        empty = "" if (values > 0).any() else ", and the first is empty: all its cells are zero or no-data"
        raise MissionError(f"has {bands} bands{empty}; say which holds the probabilities with the key band")
    return Raster(values, transform, crs)


def _transform(raster: Any, file: Path) -> Transform | None:
    own = np.array(raster.transform[:6]).reshape(2, 3)
    if not raster.transform.is_identity:
        return own
    if world_file := sidecar(file, ".tfw") or sidecar(file, ".tifw") or sidecar(file, ".wld"):
        try:
            transform = np.array(read_text(world_file).replace(",", ".").split(), dtype=float).reshape(3, 2).T
        except ValueError:
            raise MissionError(f"its world file {world_file.name} must hold six numbers") from None
        transform[:, 2] = apply(transform, np.array([-0.5, -0.5]))  # a world file places the first cell's centre
        return transform
    notes = file.with_name(f"{file.name}.aux.xml")
    if raster.gcps[0] or raster.rpcs or (notes.is_file() and "<GeoTransform>" in read_text(notes)):
        raise MissionError("is placed by control points or an .aux.xml file; make it a plain GeoTIFF with gdalwarp")
    return own if raster.crs else None

"""Shapefiles and GeoPackages, through pyogrio.

GDAL would open anything that it recognises, wherever a path or a file points. So it is given only a copy, under a name
of ours, of a file whose first bytes leave it no other driver.
"""

import shutil
import sqlite3
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torch_prstl.geo.features import Feature, Unread, require_features
from torch_prstl.geo.readers.esri import read_prj
from torch_prstl.geo.readers.formats import TO_RASTER, TO_VECTOR, not_read
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError, geo_library
from torch_prstl.inputs.limits import MAX_VECTOR_BYTES
from torch_prstl.inputs.text import require_bytes, sidecar

_MOST_SQL_STEPS = 10_000_000


def read_shapefile(file: Path) -> list[Feature]:
    parts = {".shp": file} | {suffix: sidecar(file, suffix) for suffix in (".shx", ".dbf", ".cpg")}
    if parts[".shx"] is None:
        raise MissionError(f"needs {file.stem}.shx beside it; copy all the shapefile's parts, or name their .zip")
    with _copied(parts, "shapefile") as (library, copy):
        return list(_layer(library, copy, None, file.stem, read_prj(file)))


def read_geopackage(file: Path) -> list[Feature]:
    if (journal := file.with_name(f"{file.name}-wal")).is_file() and journal.stat().st_size:
        raise MissionError("has changes that are not yet written into it; close it in the program that has it open")
    with _copied({".gpkg": file}, "GeoPackage") as (library, copy):
        features: list[Feature] = []
        for name, is_stored in _tables(copy):
            view = Feature({"layer": name, "name": name}, Unread("a layer that is computed, not stored"), None)
            features += _layer(library, copy, name, name, None) if is_stored else [view]
            require_features(len(features))
        return features


@contextmanager
def _copied(parts: dict[str, Any], kind: str) -> Iterator[tuple[Any, Path]]:
    library = geo_library("pyogrio", f"a {kind}")
    with TemporaryDirectory() as folder, warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", RuntimeWarning)
        for suffix, part in parts.items():
            if part is not None:
                require_bytes(part, MAX_VECTOR_BYTES)
                shutil.copyfile(part, Path(folder, f"data{suffix}"))
        try:
            yield library, Path(folder, f"data{next(iter(parts))}")
        except MissionError:
            raise
        except (RuntimeError, ValueError, LookupError, sqlite3.Error):
            raise MissionError(f"is a damaged or unreadable {kind}; export it again") from None
    for text in (str(one.message) for one in caught[:10] if one.category is RuntimeWarning):
        warn(f"GDAL says: {text.replace(folder, '')[:200]}")


def _tables(file: Path) -> list[tuple[str, bool]]:
    """The layers of features. A view could take any time or memory, so it is never run."""
    with closing(sqlite3.connect(file)) as database:
        database.set_progress_handler(lambda: 1, _MOST_SQL_STEPS)
        kinds = dict(database.execute("SELECT lower(name), type FROM sqlite_master"))
        if kinds.get("gpkg_contents") != "table":
            raise not_read("an SQLite database but no GeoPackage", TO_VECTOR)
        if any(kind == "view" and name.startswith(("gpkg", "rtree")) for name, kind in kinds.items()):
            raise ValueError("its catalogue is computed")
        rows = database.execute("SELECT table_name FROM gpkg_contents WHERE data_type = 'features'").fetchall()
    if not rows:
        raise not_read("a GeoPackage without features", f"if it holds a raster, {TO_RASTER}")
    return [(str(name), kinds.get(str(name).lower()) == "table") for (name,) in rows]


def _layer(library: Any, file: Path, layer: str | None, name: str, crs: str | None) -> Iterator[Feature]:
    require_features(library.read_info(file, layer=layer)["features"])
    meta, ids, shapes, fields = library.raw.read(
        file, layer=layer, force_2d=True, return_fids=True, datetime_as_string=True
    )
    crs = crs or (None if "Undefined" in (meta["crs"] or "") else meta["crs"])
    for fid, shape, *values in zip(ids.tolist(), shapes, *(field.tolist() for field in fields), strict=True):
        own = {key: value for key, value in zip(meta["fields"].tolist(), values, strict=True) if value == value}
        yield Feature({"layer": name, "fid": fid} | own, shape, crs)

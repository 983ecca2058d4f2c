"""From a file of shapes in any supported format, or a zip archive of such files, to features."""

import re
from pathlib import Path
from tempfile import TemporaryDirectory

from torch_prstl.geo.features import Feature, Unread, require_features
from torch_prstl.geo.readers.archive import unpack
from torch_prstl.geo.readers.formats import VECTORS, Format, format_of
from torch_prstl.geo.readers.geojson import read_json_features
from torch_prstl.geo.readers.ogr import read_geopackage, read_shapefile
from torch_prstl.geo.readers.openair import read_openair
from torch_prstl.geo.readers.point_table import read_points
from torch_prstl.geo.readers.table import Table, find_table
from torch_prstl.geo.readers.xml_features import read_xml_features
from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.file_cache import FileCache
from torch_prstl.inputs.limits import MAX_GEOJSON_BYTES
from torch_prstl.inputs.text import require_bytes

_PARSED = FileCache(1)  # for the regions that `where` picks from one file, and for a sweep of areas
_READERS = {
    Format.JSON: read_json_features,
    Format.SHAPEFILE: read_shapefile,
    Format.GEOPACKAGE: read_geopackage,
    Format.OPENAIR: read_openair,
}
_FORMATS = "GeoJSON, KML, GPX, a shapefile, a GeoPackage, ED-269, ED-318 or OpenAir airspace, or a QGroundControl plan"


def read_features(file: Path) -> list[Feature]:
    def read() -> list[Feature]:
        features = _read_archive(file) if format_of(file) is Format.ZIP else _read(file, frozenset())
        require_features(len(features))
        return [feature._replace(number=number) for number, feature in enumerate(features, 1)]

    return _PARSED.get(file, None, read)


def _read(file: Path, unpacked: frozenset[str]) -> list[Feature]:
    kind = format_of(file)
    if kind is Format.XML:
        return read_xml_features(file, unpacked)
    if kind in _READERS:
        return _READERS[kind](file)
    if kind is Format.TABLE and (table := find_table(file, {}, True)):
        return _read_table(table)
    remedy = "give it a column of WKT" if kind is Format.TABLE else "trace its outline in QGIS, or with gdal_polygonize"
    raise MissionError(
        f"is {kind.value}, which holds no shapes; {'unpack it' if kind in VECTORS else remedy}, or use {_FORMATS}"
    )


def _read_table(table: Table) -> list[Feature]:
    """Each row has a shape as WKT, or else is a point."""
    require_bytes(table.file, MAX_GEOJSON_BYTES)
    rows: list[dict[str, str]] = []
    for _, columns in table.rows():
        rows += (dict(zip(table.row.fields, fields, strict=True)) for fields in zip(*columns, strict=True))
        require_features(len(rows))
    if (column := table.header.column("shape")) is None:
        points = read_points(table, table.header.axes(True) or ("x", "y"))
        crs, places = points.crs, points.places.tolist()
        return [Feature(row, {"type": "Point", "coordinates": at}, crs) for row, at in zip(rows, places, strict=True)]
    shapes = (re.split(r"^\s*SRID=(\d+);", row.pop(table.row.fields[column])) for row in rows)  # as PostGIS writes
    return [
        Feature(row, shape[-1].strip() or None, f"EPSG:{shape[1]}" if shape[1:] else None)
        for row, shape in zip(rows, shapes, strict=True)
    ]


def _read_archive(file: Path) -> list[Feature]:
    with TemporaryDirectory() as folder:
        wholes, unread = unpack(file, Path(folder))
        features = [Feature({"name": name}, Unread("a format that is not read"), None) for name in unread]
        # DJI makes a route's waylines from the template beside them. Some of its apps leave that empty.
        routes = {parent: path for path, parent in wholes.items() if path.suffix == ".wpml"}
        templates = {parent for path, parent in wholes.items() if path.name == "template.kml"}
        for path, parent in wholes.items():
            if path.suffix == ".wpml" and parent in templates:
                continue
            others = frozenset(other.name for other in wholes if other != path)
            found = _read_member(path, others)
            if not found and path.name == "template.kml" and parent in routes:
                found = _read_member(routes[parent], others)
            if not found:
                warn(f"{path.name}: it holds no shapes, and is passed over")
            features += found
            require_features(len(features))
    if len(features) == len(unread):
        held = f"shapes only as {unread[0]}, which is not read" if unread else "no file of shapes in it"
        raise MissionError(f"is an archive with {held}; unpack it, or use {_FORMATS}")
    return features


def _read_member(file: Path, others: frozenset[str]) -> list[Feature]:
    """An archive may hold notes beside its shapes."""
    try:
        with gathered(lambda message: warn(f"{file.name}: {message}")):
            if file.suffix == ".csv" and find_table(file, {}, True) is None:
                return []
            return [one for one in _read(file, others) if one.properties is not None or _has_type(one.geometry)]
    except MissionError as error:
        raise MissionError(f"{file.name}: {str(error).removeprefix(f'{file}: ')}") from error.__context__


def _has_type(geometry: object) -> bool:
    return isinstance(geometry, dict) and "type" in geometry

"""Tells a file's format from its first bytes, and names those that are not read, with the way to convert them."""

import re
from enum import Enum
from pathlib import Path

from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.text import marked_encodings


class Format(Enum):
    TIFF = "a GeoTIFF"
    NPY = "a NumPy array"
    ESRI_GRID = "an ESRI ASCII grid"
    NETCDF = "a NetCDF file"
    LEEWAY = "a Leeway file"
    TABLE = "a table"
    JSON = "JSON"
    XML = "XML"
    ZIP = "an archive"
    SHAPEFILE = "a shapefile"
    GEOPACKAGE = "a GeoPackage"
    OPENAIR = "OpenAir airspace"


VECTORS = (Format.JSON, Format.XML, Format.ZIP, Format.SHAPEFILE, Format.GEOPACKAGE, Format.OPENAIR)
OPENAIR_SUFFIXES = (".air", ".openair")
SAMPLE_BYTES = 2**14
TO_VECTOR = "convert it in QGIS, or with `ogr2ogr -t_srs EPSG:4326 out.geojson IN`"
TO_RASTER = "convert it in QGIS, or with `gdal_translate IN out.tif`"
_TO_CSV, _UNPACK = "save the sheet as CSV", "unpack it first"

_MARKS = {
    Format.TIFF: (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    Format.NPY: (b"\x93NUMPY",),
    Format.NETCDF: (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05"),
    Format.ZIP: (b"PK\x03\x04", b"PK\x05\x06"),
    Format.SHAPEFILE: (b"\0\0\x27\x0a",),
    Format.GEOPACKAGE: (b"SQLite format 3\0",),
}
_OPENINGS = {
    Format.JSON: r'\s*(\{|\[\s*([\[\]{"]|$))',
    Format.XML: r"\s*<[?!A-Za-z]",
    Format.ESRI_GRID: r"(?i)\s*(ncols|nrows|[xy]ll(corner|center)|cellsize|d[xy]|nodata_value)[^\S\n]+\S",
    Format.LEEWAY: r"(?s).*\bnowDate\s+nowTime\b",
}
_TABLE_SUFFIXES = ("", ".asc", ".csv", ".dat", ".grd", ".tab", ".tsv", ".txt", ".xyz")
# Each with its suffixes, how its text begins, and the remedy.
_FOREIGN = (
    ("a spreadsheet", ".xlsx .xlsm .xls .ods .numbers", None, _TO_CSV),
    ("a compressed file", ".gz .bz2 .xz .7z .rar .tar .tgz .zst", None, _UNPACK),
    ("a NumPy archive", ".npz", None, "save the one array with numpy.save"),
    ("a picture", ".png .jpg .jpeg .gif .bmp .webp .svg", None, f"if its pixels are probabilities, {TO_RASTER}"),
    ("a PDF", ".pdf", None, f"if it is a GeoPDF, {TO_VECTOR}"),
    ("GRIB", ".grib .grb .grib2 .grb2", None, TO_RASTER),
    ("a GDAL virtual file", ".vrt", None, f"{TO_RASTER}, or with ogr2ogr if it holds shapes"),
    ("a raster of another kind", ".img .jp2 .ecw .sid .bil .flt .adf .hgt .mbtiles", None, TO_RASTER),
    ("a GRASS grid", "", r"north:\s*\S+\s+south:", TO_RASTER),
    ("a Surfer grid", "", r"DSAA\s", TO_RASTER),
    ("Tim Newport-Peace airspace", ".sua", None, "download it as OpenAir instead"),
    ("a list of waypoints", ".waypoints", r"QGC WPL", "open it in QGroundControl, and save it as a .plan"),
    ("a Mission Planner outline", ".poly .fen", None, "export it as KML"),
    ("MapInfo", ".mif .mid", r"!table\s", TO_VECTOR),
    ("GML", ".gml", None, TO_VECTOR),
    ("a CAD drawing", ".dxf .dgn .dwg", None, TO_VECTOR),
    ("FlatGeobuf", ".fgb", None, TO_VECTOR),
    ("Parquet", ".parquet .geoparquet", None, TO_VECTOR),
    ("a file geodatabase", ".gdb .gdbtable .mdb", None, TO_VECTOR),
    ("OpenStreetMap data", ".osm .pbf", None, TO_VECTOR),
    ("a sequence of GeoJSON texts", ".geojsonl .geojsons .ndjson", None, TO_VECTOR),
    ("a GPS device's own format", ".fit .tcx .nmea", None, "convert it to GPX with GPSBabel"),
    ("a GIS project or style", ".qgz .qgs .qml .mxd .aprx .lyr .lyrx", None, "export the layer as a GeoPackage"),
    ("only a part of a shapefile", ".dbf .shx .prj .cpg", None, "name the .shp file"),
)
UNREAD_SHAPES = {
    ".tab",
    *(one for _, suffixes, _, remedy in _FOREIGN if remedy == TO_VECTOR for one in suffixes.split()),
}


def not_read(name: str, remedy: str) -> MissionError:
    return MissionError(f"is {name}, which is not read; {remedy}")


def is_openair(start: bytes) -> bool:
    """From a file's first bytes, which its opening comments may fill."""
    lines = [line.strip() for line in _decoded(start).upper().split("\n") if line.strip()]
    if len(start) == SAMPLE_BYTES and sum(line.startswith("*") for line in lines) > 0.9 * len(lines):
        return True
    commands = r"AC\s+[A-Z]", r"A[NLH]\s|DP\s*[NS]?\s*\d|V\s*X\s*="
    return all(any(re.match(command, line) for line in lines) for command in commands)


def _decoded(start: bytes) -> str:
    return start.decode((marked_encodings(start) or ["latin-1"])[0], "replace").lstrip("\ufeff").replace("\r", "\n")


def format_of(file: Path) -> Format:
    with file.open("rb") as stream:
        start = stream.read(SAMPLE_BYTES)
    found, suffix = next((kind for kind, marks in _MARKS.items() if start.startswith(marks)), None), file.suffix.lower()
    if found in (Format.TIFF, Format.NPY, Format.NETCDF):
        return found
    text = "" if found else _decoded(start)
    for name, suffixes, opening, remedy in _FOREIGN:
        if suffix in suffixes.split() or (opening and re.match(opening, re.sub(r"\s*\n", "\n", text))):
            raise not_read(name, remedy)
    found = found or next((kind for kind, opening in _OPENINGS.items() if re.match(opening, text)), None)
    if found is None and (suffix in OPENAIR_SUFFIXES or is_openair(start)):
        return Format.OPENAIR
    if found is None and suffix not in _TABLE_SUFFIXES:
        if suffix in (".json", ".geojson", ".plan"):
            return Format.JSON
        raise MissionError(
            f"is damaged or of another format than those in docs/maps.md; if it holds shapes, {TO_VECTOR}; "
            "if it is a raster, with gdal_translate"
        )
    return found or Format.TABLE

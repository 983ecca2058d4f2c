"""From a file of shapes in any supported format, or a zip archive of such files, to features."""

import zipfile
import zlib
from pathlib import Path, PurePosixPath
from tempfile import TemporaryDirectory

from torch_prstl.geo.features import Feature, require_features
from torch_prstl.geo.readers.formats import VECTORS, Format, format_of
from torch_prstl.geo.readers.geojson import read_json_features
from torch_prstl.geo.readers.ogr import read_geopackage, read_shapefile
from torch_prstl.geo.readers.point_table import Table, find_table
from torch_prstl.geo.readers.xml_features import read_xml_features
from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.file_cache import FileCache
from torch_prstl.inputs.limits import MAX_ARCHIVE_ENTRIES, MAX_GEOJSON_BYTES, MAX_VECTOR_BYTES
from torch_prstl.inputs.text import require_bytes

_PARSED = FileCache(1)  # for the regions that `where` picks from one file, and for a sweep of areas
_READERS = {Format.JSON: read_json_features, Format.SHAPEFILE: read_shapefile, Format.GEOPACKAGE: read_geopackage}
_TEXTS = (".kml", ".gpx", ".geojson", ".json", ".plan")
_WHOLES = (*_TEXTS, ".shp", ".gpkg")
_PARTS = (".shx", ".dbf", ".prj", ".cpg")
_NESTED = (".zip", ".kmz")
_FORMATS = "GeoJSON, KML, GPX, a shapefile, a GeoPackage, ED-269 or ED-318 airspace, or a QGroundControl plan"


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
    if kind is Format.TABLE and (table := find_table(file, {}, True)) and table.header.column("shape") is not None:
        return _read_table(table)
    mend = "give it a column of WKT" if kind is Format.TABLE else "trace its outline in QGIS, or with gdal_polygonize"
    raise MissionError(
        f"is {kind.value}, which holds no shapes; {'unpack it' if kind in VECTORS else mend}, or use {_FORMATS}"
    )


def _read_table(table: Table) -> list[Feature]:
    require_bytes(table.file, MAX_GEOJSON_BYTES)
    features, shapes = [], table.header.column("shape") or 0
    for _, columns in table.rows():
        for fields in zip(*columns, strict=True):
            properties = {
                key: field for at, (key, field) in enumerate(zip(table.row.fields, fields, strict=True)) if at != shapes
            }
            features.append(Feature(properties, fields[shapes].strip() or None, None))
        require_features(len(features))
    return features


def _read_archive(file: Path) -> list[Feature]:
    """Every file of shapes in it. They are unpacked into folders of ours, whatever their paths say."""
    require_bytes(file, MAX_VECTOR_BYTES)
    with TemporaryDirectory() as folder:
        try:
            wholes = _unpack(file, Path(folder))
        except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, UnicodeError):
            raise MissionError("is a damaged or encrypted archive; unpack it, and name the file inside") from None
        features, names = [], frozenset(path.name for path in wholes)
        for path in wholes:
            try:
                with gathered(lambda message, name=path.name: warn(f"{name}: {message}")):  # type: ignore[misc]
                    features += _read(path, names)
            except MissionError as error:
                raise MissionError(f"{path.name}: {str(error).removeprefix(f'{path}: ')}") from error.__context__
            require_features(len(features))
    return features


def _unpack(file: Path, folder: Path) -> list[Path]:
    if file.read_bytes().count(b"PK\1\2") > MAX_ARCHIVE_ENTRIES:  # the list of entries is itself read whole
        raise MissionError(f"is past the limit of {MAX_ARCHIVE_ENTRIES:,} entries; unpack the one that is wanted")
    with zipfile.ZipFile(file) as archive:
        named = ((PurePosixPath(entry.filename.replace("\\", "/")), entry) for entry in archive.infolist())
        entries = {path: entry for path, entry in named if not path.name.startswith(".") and not entry.is_dir()}
        if inner := [path.name for path in entries if path.suffix.lower() in _NESTED]:
            raise MissionError(f"holds another archive ({inner[0][:60]}); unpack it, and name the file inside")
        entries = {path: entry for path, entry in entries.items() if path.suffix.lower() in (*_WHOLES, *_PARTS)}
        for suffixes, most in (((*_WHOLES, *_PARTS), MAX_VECTOR_BYTES), (_TEXTS, MAX_GEOJSON_BYTES)):
            if sum(entry.file_size for path, entry in entries.items() if path.suffix.lower() in suffixes) > most:
                raise MissionError(f"unpacks past the limit of {most // 2**20} MiB; keep only what is near the area")
        wholes, places = (
            [],
            {parent: folder / str(at) for at, parent in enumerate({path.parent: 0 for path in entries})},
        )
        for path, entry in entries.items():
            if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):  # others unpack without bound
                raise MissionError("is compressed in an unusual way; unpack it, and name the file inside")
            place = places[path.parent] / f"{path.stem[-50:].replace(':', '_')}{path.suffix.lower()}"
            place.parent.mkdir(exist_ok=True)
            with archive.open(entry) as stream, place.open("xb") as copy:
                copy.write(stream.read(entry.file_size + 1))
            wholes += [place] * (place.suffix in _WHOLES)
    if not wholes:
        raise MissionError(f"is an archive with no file of shapes in it; unpack it, or use {_FORMATS}")
    return wholes

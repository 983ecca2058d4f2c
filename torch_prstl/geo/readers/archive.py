"""Unpacks the files of shapes from a zip archive, within limits, and into folders of ours whatever their paths say."""

import zipfile
import zlib
from pathlib import Path, PurePosixPath

from torch_prstl.geo.readers.formats import OPENAIR_SUFFIXES, SAMPLE_BYTES, UNREAD_SHAPES, is_openair
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_ARCHIVE_ENTRIES, MAX_GEOJSON_BYTES, MAX_VECTOR_BYTES
from torch_prstl.inputs.text import require_bytes

_TEXTS = (".kml", ".gpx", ".geojson", ".json", ".plan", ".csv", ".txt", *OPENAIR_SUFFIXES)
_WHOLES = (*_TEXTS, ".shp", ".gpkg", ".wpml")
_WANTED = (*_WHOLES, ".shx", ".dbf", ".prj", ".cpg")
_NESTED = (".zip", ".kmz")
_BOUNDED = (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED)  # other methods unpack without bound


def unpack(file: Path, folder: Path) -> tuple[dict[Path, PurePosixPath], list[str]]:
    """The files to read, each with its folder in the archive; and the names of those with shapes that are not read."""
    require_bytes(file, MAX_VECTOR_BYTES)
    if file.read_bytes().count(b"PK\1\2") > MAX_ARCHIVE_ENTRIES:  # the list of entries is itself read whole
        raise MissionError(f"is past the limit of {MAX_ARCHIVE_ENTRIES:,} entries; unpack the one that is wanted")
    try:
        with zipfile.ZipFile(file) as archive:
            named = ((PurePosixPath(entry.filename.replace("\\", "/")), entry) for entry in archive.infolist())
            entries = {path: entry for path, entry in named if not path.name.startswith(".") and not entry.is_dir()}
            unread = [path.name[:60] for path in entries if path.suffix.lower() in UNREAD_SHAPES]
            entries = {path: entry for path, entry in entries.items() if not _is_note(archive, path, entry)}
            return _extract(archive, entries, folder), unread
    except (zipfile.BadZipFile, zlib.error, RuntimeError, EOFError, UnicodeError, FileExistsError):
        raise MissionError("is a damaged or encrypted archive; unpack it, and name the file inside") from None


def _is_note(archive: zipfile.ZipFile, path: PurePosixPath, entry: zipfile.ZipInfo) -> bool:
    """A .txt file may be airspace, or only a licence."""
    if path.suffix.lower() != ".txt" or entry.compress_type not in _BOUNDED:
        return False
    with archive.open(entry) as stream:
        return not is_openair(stream.read(SAMPLE_BYTES))


def _extract(
    archive: zipfile.ZipFile, entries: dict[PurePosixPath, zipfile.ZipInfo], folder: Path
) -> dict[Path, PurePosixPath]:
    if inner := [path.name for path in entries if path.suffix.lower() in _NESTED]:
        raise MissionError(f"holds another archive ({inner[0][:60]}); unpack it, and name the file inside")
    for suffixes, most in ((_WANTED, MAX_VECTOR_BYTES), (_TEXTS, MAX_GEOJSON_BYTES)):
        if sum(entry.file_size for path, entry in entries.items() if path.suffix.lower() in suffixes) > most:
            raise MissionError(f"unpacks past the limit of {most // 2**20} MiB; keep only what is near the area")
    homes: dict[tuple[PurePosixPath, str], Path] = {}  # the parts of a shapefile share one
    places = {}
    for path, entry in entries.items():
        if path.suffix.lower() in _WANTED:
            if entry.compress_type not in _BOUNDED:
                raise MissionError("is compressed in an unusual way; unpack it, and name the file inside")
            home = homes.setdefault((path.parent, path.stem), folder / str(len(homes)))
            place = home / f"{path.stem[-60:].replace(':', '_')}{path.suffix.lower()}"
            places[place] = path.parent
            home.mkdir(exist_ok=True)
            with archive.open(entry) as stream, place.open("xb") as copy:
                copy.write(stream.read(entry.file_size + 1))
    return {place: parent for place, parent in places.items() if place.suffix in _WHOLES}

"""Features in XML: KML and GPX. Nothing that a file links to is opened, and it may declare no entities."""

import re
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element, TreeBuilder
from xml.parsers import expat

from torch_prstl.geo.coordinates import LON_LAT
from torch_prstl.geo.features import TIMES, Feature, Period, Unread, require_corners
from torch_prstl.geo.readers.formats import TO_RASTER, TO_VECTOR, not_read
from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.limits import MAX_FEATURES, MAX_GEOJSON_BYTES, MAX_XML_DEPTH, MAX_XML_ELEMENTS
from torch_prstl.inputs.text import read_text, require_bytes

_OTHER_ROOTS = {
    "VRTDataset": ("a GDAL virtual file, and so of another format", TO_RASTER),
    "AIXMBasicMessage": ("AIXM airspace", "ask its publisher for ED-318 or KML, or " + TO_VECTOR),
    "FeatureCollection": ("GML", TO_VECTOR),
    "osm": ("OpenStreetMap data", TO_VECTOR),
    "html": ("a web page", "download the file that it links to"),
}
_KML_SHAPES = ("Point", "LineString", "LinearRing", "Polygon", "MultiGeometry", "Track", "MultiTrack", "Model")


def read_xml_features(file: Path, unpacked: frozenset[str] = frozenset()) -> list[Feature]:
    """`unpacked` names the other files of an archive, which are read in their turn."""
    root = _parse(file)
    if root.tag == "gpx":
        return list(islice(_gpx(root), MAX_FEATURES + 1))
    if root.tag in ("kml", "Document", "Folder", "Placemark"):
        return list(islice(_kml(root, [], None, unpacked), MAX_FEATURES + 1))
    raise not_read(*_OTHER_ROOTS.get(root.tag, (f"XML of another format (<{root.tag[:40]}>)", TO_VECTOR)))


class _Builder(TreeBuilder):
    """Drops the prefixes of names, which Google Earth does not always declare."""

    depth = elements = 0

    def open(self, name: str, attributes: dict[str, str]) -> None:
        self.depth, self.elements = self.depth + 1, self.elements + 1
        if self.depth > MAX_XML_DEPTH or self.elements > MAX_XML_ELEMENTS:
            raise MissionError(
                f"is past the limit of {MAX_XML_ELEMENTS:,} elements, or nested over {MAX_XML_DEPTH} deep"
            )
        self.start(name.rpartition(":")[2], attributes)

    def shut(self, name: str) -> None:
        self.depth -= 1
        self.end(name.rpartition(":")[2])


def _parse(file: Path) -> Element:
    def refuse(*_: object) -> None:
        raise MissionError("declares XML entities, which are never expanded; save it again without its DOCTYPE")

    parser, builder = expat.ParserCreate(), _Builder()
    parser.StartElementHandler, parser.EndElementHandler = builder.open, builder.shut
    parser.CharacterDataHandler, parser.EntityDeclHandler, parser.buffer_text = builder.data, refuse, True
    parser.AttlistDeclHandler = refuse
    text = _text(file).lstrip()
    require_corners(text.count(",") // 2)
    try:
        parser.Parse(text, True)
    except expat.ExpatError as error:
        raise MissionError(f"line {error.lineno}: not valid XML: {expat.ErrorString(error.code)}") from None
    return builder.close()


def _text(file: Path) -> str:
    """A declared code page is believed only if the bytes are not Unicode, since editors leave the declaration be."""
    require_bytes(file, MAX_GEOJSON_BYTES)
    raw = file.read_bytes()
    if declared := re.match(rb"\s*<\?xml[^>]{0,80}encoding=.([-\w]+)", raw):
        for encoding in ("utf-8", declared[1].decode()):
            try:
                return raw.decode(encoding)
            except (UnicodeError, LookupError):
                continue
    return read_text(file, MAX_GEOJSON_BYTES)


def _kml(element: Element, folders: list[str], period: Period | None, unpacked: frozenset[str]) -> Iterator[Feature]:
    properties: dict[str, Any] = (
        _texts(element) | {"folder": folders} | ({"id": element.get("id")} if element.get("id") else {})
    )
    period = _period(element) or period
    if element.tag == "Placemark":
        properties |= {one.get("name", ""): one.findtext("value") for one in element.iter("Data")}
        properties |= {one.get("name", ""): one.text for one in element.iter("SimpleData")}
        times = [_time(one) for track in element.iter("Track") for one in track.findall("when")]
        period = Period(times[0], times[-1]) if times else period
        yield Feature(properties, _kml_collection(element), LON_LAT, period=period)
    elif element.tag == "NetworkLink":
        link = (element.findtext(".//href") or "").strip()
        if ":" in link or link.startswith("/") or link.rpartition("/")[2] not in unpacked:
            yield Feature(properties, Unread("a link to another file, which is not followed"), LON_LAT)
    elif element.tag == "GroundOverlay":
        yield Feature(properties, Unread("a picture"), LON_LAT)
    elif element.tag in ("kml", "Document", "Folder"):
        folders = [*folders, properties["name"]] if "name" in properties else folders
        for child in element:
            yield from _kml(child, folders, period, unpacked)


def _period(element: Element) -> Period | None:
    when, begin, end = (_time(element.find(path)) for path in ("TimeStamp/when", "TimeSpan/begin", "TimeSpan/end"))
    return Period(when or begin, when or end) if when or begin or end else None


def _time(element: Element | None) -> str:
    """KML's may be a year or a month alone."""
    text = "" if element is None else (element.text or "").strip()
    return (text + "-01-01")[:10] if re.fullmatch(r"\d{4}(-\d\d)?", text) else text


def _texts(element: Element) -> dict[str, Any]:
    return {child.tag: child.text.strip() for child in element if not len(child) and child.text}


def _kml_collection(element: Element) -> dict[str, object]:
    shapes = [_kml_shape(child) for child in element if child.tag in _KML_SHAPES]
    return {"type": "GeometryCollection", "geometries": shapes or [None]}


def _kml_shape(element: Element) -> object:
    if element.tag in ("MultiGeometry", "MultiTrack"):
        return _kml_collection(element)
    if element.tag == "Model":
        return Unread("a 3-D model")
    if element.tag == "Track":
        return _track(element)
    if element.tag == "Polygon":
        shells, holes = (element.findall(f"{side}BoundaryIs/LinearRing") for side in ("outer", "inner"))
        polygons = [[_positions(ring) for ring in (shell, *holes)] for shell in shells]
        return {"type": "MultiPolygon", "coordinates": polygons} if shells else None
    line = _positions(element)
    if element.tag == "LinearRing" and line:
        return {"type": "LinearRing", "coordinates": line if line[0] == line[-1] else [*line, line[0]]}
    return _line(line)


def _track(element: Element) -> object:
    """An empty position stands for a missing fix."""
    places = [re.split(r"\s+", (one.text or "").strip()) for one in element.iter("coord")]
    times = [_time(one) for one in element.findall("when")]
    if len(times) == len(places):
        times = [time for time, place in zip(times, places, strict=True) if any(place)]
    line = _line([_numbers(place) for place in places if any(place)])
    return line | {TIMES: times} if line and times else line


def _positions(element: Element) -> list[list[float]]:
    text = ",".join(part.strip() for part in (element.findtext("coordinates") or "").split(","))
    return [_numbers(position.split(",")) for position in text.split()]


def _numbers(texts: list[str]) -> list[float]:
    try:
        lon, lat, *rest = (float(text.replace("−", "-")) for text in filter(None, texts))
        if rest[1:]:
            raise ValueError
    except ValueError:
        raise MissionError(f"{shown(','.join(texts))} is not a longitude and a latitude; correct it") from None
    return [lon, lat]


def _line(positions: list[list[float]]) -> dict[object, object] | None:
    return {"type": "LineString" if positions[1:] else "MultiPoint", "coordinates": positions} if positions else None


def _gpx(root: Element) -> Iterator[Feature]:
    for element in root:
        if element.tag in ("wpt", "rte", "trk"):
            runs = {"wpt": [[element]], "rte": [element.findall("rtept")]}.get(element.tag)
            runs = runs or [segment.findall("trkpt") for segment in element.iter("trkseg")]
            lines = [[_numbers([one.get("lon", "?"), one.get("lat", "?")]) for one in run] for run in runs if run]
            geometry = {"type": "GeometryCollection", "geometries": [_line(line) for line in lines] or [None]}
            yield Feature(_texts(element) | {"layer": element.tag}, geometry, LON_LAT)

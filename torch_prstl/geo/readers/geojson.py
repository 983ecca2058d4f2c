"""Features in JSON: GeoJSON, as CalTopo and ED-318 extend it too; ED-269 airspace; and QGroundControl's fences."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from torch_prstl.geo.coordinates import LON_LAT
from torch_prstl.geo.features import Feature, Unread, circle, require_corners, require_features
from torch_prstl.geo.readers.formats import TO_VECTOR, not_read
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.limits import MAX_GEOJSON_BYTES
from torch_prstl.inputs.text import read_text

_ZONE_LISTS = ("features", "UASZoneList", "ZoneList")
_CALTOPO_PLACES = ("Shape", "Assignment", "Marker", "Clue")  # its other classes, such as folders, have no geometry
_FOOT = 0.3048


def read_json_features(file: Path) -> list[Feature]:
    document = _read_json(file)
    match document:
        case {"fileType": "Plan"} | {"geoFence": dict()}:
            return list(_fences(document.get("geoFence")))
        case {"type": "Topology"}:
            raise not_read("TopoJSON", TO_VECTOR)
        case {"geometryType": _} | {"spatialReference": _} if "type" not in document:
            raise not_read("Esri JSON", TO_VECTOR)
    pending, features, crs = [document], [], _declared_crs(document)
    while pending:
        match item := pending.pop():
            case {"type": "FeatureCollection", "features": list(members)} | list(members):
                pending += reversed(members)
            case {"geometry": [*volumes]} if all(isinstance(volume, dict) for volume in volumes):
                features.append(_zone(item, volumes, crs))
            case {"type": "Feature"} if "geometry" in item or "properties" in item:
                features += _feature(item, crs)
            case dict() if "type" not in item and (key := next(filter(item.get, _ZONE_LISTS), None)):
                pending.append(item[key])
            case _:
                features.append(Feature(None, item, crs))
        require_features(len(features))
    return features


def _read_json(file: Path) -> Any:
    text = read_text(file, MAX_GEOJSON_BYTES)
    require_corners(text.count("[") // 2)  # a corner opens one list, and a ring another
    try:
        return json.loads(text, object_pairs_hook=_without_duplicates, parse_int=float)
    except json.JSONDecodeError as error:
        raise MissionError(f"line {error.lineno}, column {error.colno}: not valid JSON: {error.msg}") from None
    except RecursionError:
        raise MissionError("is nested too deeply to be GeoJSON") from None


def _without_duplicates(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    members: dict[str, Any] = {}
    for key, value in pairs:
        if members.setdefault(key, value) is not value:
            raise MissionError(f"duplicate key: {shown(key)} is given twice in one object; keep one")
    return members


def _declared_crs(document: Any) -> str:
    """Files from before RFC 7946, and some from QGIS, name their system."""
    match document:
        case {"crs": {"properties": {"name": str(name)}}}:
            return name
        case {"crs": declared} if declared is not None:
            raise MissionError("its crs member is not understood; set the region's crs, as in crs: EPSG:32630")
    return LON_LAT


def _feature(item: dict[str, Any], crs: str) -> Iterator[Feature]:
    properties, geometry = item["properties"] if isinstance(item.get("properties"), dict) else {}, item.get("geometry")
    if properties.get("subType") == "Circle" and isinstance(geometry, dict) and geometry.get("type") == "Point":
        geometry = circle(geometry.get("coordinates"), properties.get("radius"))  # as Azure Maps writes one
    if geometry is not None or not _is_caltopo_record(properties):
        yield Feature({"id": item["id"]} | properties if "id" in item else properties, geometry, crs)


def _is_caltopo_record(properties: dict[str, Any]) -> bool:
    kind = properties.get("class")
    return isinstance(kind, str) and kind not in _CALTOPO_PLACES and (kind == "Folder" or "creator" in properties)


def _zone(zone: dict[str, Any], volumes: list[dict[str, Any]], crs: str) -> Feature:
    """Of ED-269. Every volume counts, at any height and time."""
    shapes: list[object] = []
    for volume in volumes:
        given: Any = volume.get("horizontalProjection")
        shape, unit = given, str(volume.get("uomDimensions") or "M").upper()
        match shape:
            case {"type": "Circle", "radius": float(radius)} if unit == "FT":
                warn("the radii of zones whose uomDimensions is FT are read in feet; some publishers mean metres")
                shape = circle(given.get("center"), radius * _FOOT)
            case {"type": "Circle"} if unit == "M":
                shape = circle(given.get("center"), given.get("radius"))
            case {"type": "Circle"}:
                shape = Unread(f"a circle with a radius of {shown(given.get('radius'))} {unit[:9]}")
        shapes.append(shape)
    return Feature(zone, {"type": "GeometryCollection", "geometries": shapes or [None]}, crs)


def _fences(fence: Any) -> Iterator[Feature]:
    """QGroundControl puts the latitude first."""
    try:
        polygons = fence.get("polygons", [{"polygon": fence["polygon"]}] if fence.get("polygon") else [])
        shapes = [
            *(
                (one, {"type": "Polygon", "coordinates": [[[lon, lat] for lat, lon, *_ in one["polygon"]]]})
                for one in polygons
            ),
            *(
                (one, circle(one["circle"]["center"][1::-1], one["circle"]["radius"]))
                for one in fence.get("circles", [])
            ),
        ]
    except (AttributeError, LookupError, TypeError, ValueError):
        raise MissionError("its geoFence is missing or damaged; save the plan again in QGroundControl") from None
    if not shapes:
        raise MissionError("is a QGroundControl plan with no fence; draw one under Plan, Fence")
    for entry, geometry in shapes:
        is_inclusion = bool(entry.get("inclusion", True))
        yield Feature({"inclusion": is_inclusion}, geometry, LON_LAT, is_inclusion=is_inclusion)

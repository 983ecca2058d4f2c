"""A route as something to look at: GeoJSON for a GIS, and KML for Google Earth."""

import json
import math
from itertools import pairwise
from typing import Any
from xml.etree import ElementTree

import numpy as np

from torch_prstl.export.fence import Fence, Outline, Route
from torch_prstl.export.mavlink import Places, lat_lon
from torch_prstl.mission.schema import Origin

# KML's colours are alpha, blue, green and red.
_COLOURS = {"route": "00d7ff", "return": "ffffff", "exclusion": "0000ff", "inclusion": "00c800"}
_CIRCLE_CORNERS = 72


def geojson_text(name: str, route: Route, back: Route, fence: Fence, origin: Origin, altitude: float) -> str:
    """The altitude is a property: as a third coordinate it would mean height above the ellipsoid."""
    lines: list[tuple[dict[str, Any], Route]] = [({"name": name, "steps": len(route) - 1}, route)]
    lines += [({"name": "return"}, back)] * (len(back) > 1)
    features = [
        {"type": "Feature", "properties": facts | {"altitude": altitude}, "geometry": _line(lat_lon(line, origin))}
        for facts, line in lines
    ]
    for kind, ring in _rings(fence):
        corners = np.array(lat_lon(ring, origin))[:, ::-1]
        corners[:, 0] = np.unwrap(corners[:, 0], period=360)  # a shape stays whole across the date line
        shape = {"type": "Polygon", "coordinates": [corners.tolist()]}
        features.append({"type": "Feature", "properties": {"name": kind}, "geometry": shape})
    return json.dumps({"type": "FeatureCollection", "features": features})


def _line(places: Places) -> dict[str, Any]:
    lines = [[places[0][::-1]]]
    for (last_lat, last_lon), (lat, lon) in pairwise(places if places[1:] else places * 2):
        if abs(lon - last_lon) > 180:  # RFC 7946 cuts a line at the date line
            edge = math.copysign(180, last_lon)
            before, after = abs(edge - last_lon), abs(edge + lon)
            crossing = last_lat + (lat - last_lat) * before / (before + after or 1)
            lines[-1].append([edge, crossing])
            lines.append([[-edge, crossing]])
        lines[-1].append([lon, lat])
    if lines[1:]:
        return {"type": "MultiLineString", "coordinates": lines}
    return {"type": "LineString", "coordinates": lines[0]}


def kml_text(name: str, route: Route, back: Route, fence: Fence, origin: Origin, altitude: float) -> str:
    root = ElementTree.Element("kml", xmlns="http://www.opengis.net/kml/2.2")
    document = _add(root, "Document", name=name)
    for kind, colour in _COLOURS.items():
        style = ElementTree.SubElement(document, "Style", id=kind)
        _add(style, "LineStyle", color=f"ff{colour}", width="2")
        _add(style, "PolyStyle", color=f"40{colour}", fill=str(int(kind == "exclusion")))

    def placemark(kind: str) -> ElementTree.Element:
        return _add(document, "Placemark", name=kind, styleUrl=f"#{kind}")

    def positions(places: Route, height: float) -> str:
        return " ".join(f"{lon:.8f},{lat:.8f},{height:g}" for lat, lon in lat_lon(places, origin))

    for kind, line in (("route", route if len(route) > 1 else route.repeat(2, 0)), ("return", back)):
        if len(line) > 1:
            _add(placemark(kind), "LineString", altitudeMode="relativeToGround", coordinates=positions(line, altitude))
    for kind, ring in _rings(fence):
        boundary = _add(_add(placemark(kind), "Polygon"), "outerBoundaryIs")
        _add(boundary, "LinearRing", coordinates=positions(ring, 0))
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}'


def _rings(fence: Fence) -> list[tuple[str, Route]]:
    """The kind of each shape, and its outline: closed and anticlockwise."""
    angles = np.linspace(0, -math.tau, _CIRCLE_CORNERS, endpoint=False)
    spokes = np.column_stack([np.cos(angles), np.sin(angles)])
    circles = (Outline(one.center + one.radius * spokes, one.outside) for one in fence.circles)
    return [
        ("inclusion" if inclusion else "exclusion", np.concatenate([corners, corners[:1]])[::-1])
        for corners, inclusion in (*circles, *fence.outlines)
    ]


def _add(parent: ElementTree.Element, tag: str, **texts: str) -> ElementTree.Element:
    element = ElementTree.SubElement(parent, tag)
    for child, text in texts.items():
        ElementTree.SubElement(element, child).text = text
    return element

"""Airspace in OpenAir text, original or extended.

Published files stray from the format in ways that its libraries refuse, so this reader is our own. A zone with a line
that cannot be read is refused only if the mission picks it.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.coordinates import LON_LAT
from torch_prstl.geo.earth import to_local, to_lon_lat
from torch_prstl.geo.features import Damaged, Feature, Unread, circle, require_corners, require_features
from torch_prstl.geo.rings import signed_area
from torch_prstl.geo.site import Origin
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.limits import MAX_GEOJSON_BYTES
from torch_prstl.inputs.text import read_text

Place = tuple[float, float]  # longitude and latitude

_PROPERTIES = {
    **{"AC": "class", "AY": "type", "AN": "name", "AI": "id", "AL": "floor", "AH": "ceiling"},
    **{"AF": "frequency", "AG": "station"},
}
_STYLES, _TERRAIN = ("AT", "SP", "SB"), ("TO", "TC")
_COMMAND = re.compile(r"(?i)(A[A-Z]|S[PB]|T[OC])(?:\s+|$)|(D[PABCY])(?![A-MO-RT-Z])\s*|V\s*([XDWZ])\s*=\s*")
_ANGLE = r"\d[\d.,:°º'’′\"”″\s]{0,30}"
_PLACE = re.compile(rf"(?i)(?:({_ANGLE})([NS])[\s,/-]*({_ANGLE})([EW])|([NS])\s*({_ANGLE})([EW])\s*({_ANGLE}))[\s,-]*")
_DISTANCE = re.compile(r"(?i)(\d+[.,]?\d*|\.\d+)\s*(nm|km|m|)")
_METRES = {"": 1852, "nm": 1852, "km": 1000, "m": 1}
_SAGITTA = 0.5  # metres between an arc and its polygon
_LONGEST_LINE = 200  # of geometry


class _Arc(NamedTuple):
    centre: Origin
    radii: tuple[float, float]  # at its ends, which rounding makes differ
    start: float  # a bearing, in radians
    sweep: float  # positive if clockwise

    @property
    def steps(self) -> int:
        return math.ceil(abs(self.sweep) * math.sqrt(max(*self.radii, 100) / (8 * _SAGITTA)))

    def corners(self, beyond: bool) -> Float[np.ndarray, "corner 2"]:
        """Its edges are tangents if they must lie `beyond` it, and otherwise chords."""
        shares = np.array([0, *(np.arange(self.steps) + 0.5) / self.steps, 1])
        radii, bearings = np.interp(shares, [0, 1], self.radii), self.start + self.sweep * shares
        radii[1:-1] /= math.cos(self.sweep / self.steps / 2) if beyond else 1
        return to_lon_lat(radii[:, None] * np.column_stack([np.sin(bearings), np.cos(bearings)]), self.centre)


@dataclass
class _Zone:
    properties: dict[str, Any] = field(default_factory=dict)
    centre: Place | None = None
    is_clockwise: bool = True
    width: float | None = None
    is_terrain: bool = False
    outline: list[Place | _Arc] = field(default_factory=list)
    airway: list[Place] = field(default_factory=list)
    shapes: list[object] = field(default_factory=list)

    @property
    def is_drawn(self) -> bool:
        return bool(self.outline or self.airway or self.shapes)


def read_openair(file: Path) -> list[Feature]:
    features, corners, terrain, kind = [], 0, 0, None
    for zone in _zones(read_text(file, MAX_GEOJSON_BYTES)):
        terrain += zone.is_terrain
        if not zone.is_terrain and (zone.properties or zone.is_drawn):
            corners += sum(one.steps if isinstance(one, _Arc) else 1 for one in zone.outline) + 5 * len(zone.airway)
            require_corners(corners)
            kind = zone.properties.setdefault("class", kind)
            shapes = [*zone.shapes, *_outline(zone.outline), *_airway(zone.airway, zone.width)] or [None]
            features.append(Feature(zone.properties, {"type": "GeometryCollection", "geometries": shapes}, LON_LAT))
            require_features(len(features))
    if terrain:
        warn(f"{terrain:,} records of terrain (TO, TC) are no airspace, and are passed over")
    return features


def _zones(text: str) -> Iterator[_Zone]:
    zone, strays = _Zone(), []
    for number, whole in enumerate(text.split("\n"), 1):
        line = whole.partition("*")[0].strip()
        if not line or line.startswith(("#", ";", "//")):
            continue
        match = _COMMAND.match(line)
        code, value = ("".join(match.groups("")).upper(), line[match.end() :]) if match else ("", line)
        if _begins_another(zone, code):
            yield zone
            zone = _Zone(centre=zone.centre, is_terrain=code in _TERRAIN)
        if code.startswith("A") and code not in _STYLES:
            key = _PROPERTIES.get(code, code)
            zone.properties[key] = [*zone.properties.get(key, []), value] if code == "AA" else value
        elif not code and not (re.match(r"(?i)[DV].?\s.*\d", line) or _PLACE.search(line[:_LONGEST_LINE])):
            strays.append(number)
        elif code not in (*_STYLES, *_TERRAIN, "Z"):
            try:
                _draw(zone, code, re.split("[;#]|//", value)[0].strip())
            except MissionError as error:
                zone.shapes.append(Damaged(f"line {number}: {shown(line)} {error}"))
                zone.centre = None if code == "X" else zone.centre
    yield zone
    if strays:
        warn(f"lines that are not OpenAir are passed over: {some_of(map(str, strays))}")


def _begins_another(zone: _Zone, code: str) -> bool:
    """AC should come first, but some files put the name before it, or give one class for several zones."""
    if code in ("AC", "AN"):
        signs = _PROPERTIES[code] in zone.properties, zone.is_drawn
        return zone.is_terrain or (any(signs) if code == "AC" else all(signs))
    return code in _TERRAIN


def _draw(zone: _Zone, code: str, value: str) -> None:
    if not code or len(value) > _LONGEST_LINE:
        raise MissionError("is not an OpenAir command; correct or remove it")
    if code == "X":
        (zone.centre,) = _places(value, 1)
    elif code == "D":
        if value not in ("+", "-", "−"):
            raise MissionError("must give the direction + or -")
        zone.is_clockwise = value == "+"
    elif code == "W":
        zone.width = _distance(value)
    elif code == "DP":
        zone.outline += _places(value, 1)
    elif code == "DY":
        zone.airway += _places(value, 1)
    elif zone.centre is None:
        raise MissionError("has no centre; give one before it with V X=")
    elif code == "DC":
        zone.shapes.append(circle(zone.centre, _distance(value)))
    else:
        zone.outline.append(arc := _arc(code, value, _origin(zone.centre), zone.is_clockwise))
        if abs(arc.radii[0] - arc.radii[1]) > max(200, max(arc.radii) / 4):
            zone.shapes.append(Unread("an arc whose ends are {:,.0f} and {:,.0f} m from its centre".format(*arc.radii)))


def _arc(code: str, value: str, centre: Origin, is_clockwise: bool) -> _Arc:
    if code == "DB":
        east, north = to_local(np.array(_places(value, 2)), centre).T
        (first, last), (start, end) = np.hypot(east, north).tolist(), np.arctan2(east, north).tolist()
    elif match := re.fullmatch(r"(.+?)[\s,]+(-?\d+(?:\.\d*)?)°?[\s,]+(-?\d+(?:\.\d*)?)°?", value):
        first = last = _distance(match[1])
        start, end = (math.radians(float(angle) % 360) for angle in match.groups()[1:])
    else:
        raise MissionError("must give a radius and two bearings, as in DA 5, 270, 90")
    sign = 1 if is_clockwise else -1
    return _Arc(centre, (first, last), start, sign * (sign * (end - start) % math.tau or math.tau))


def _origin(place: Place) -> Origin:
    return Origin(lon=place[0], lat=place[1])


def _distance(text: str) -> float:
    match = _DISTANCE.fullmatch(text)
    if not match or not 0 < (metres := float(match[1].replace(",", ".")) * _METRES[match[2].lower()]) < 5e6:
        raise MissionError("must give a distance in nautical miles, as in 2.5")
    return metres


def _places(text: str, count: int) -> list[Place]:
    found = [[part for part in match.groups() if part] for match in _PLACE.finditer(text)]
    if len(found) != count or _PLACE.sub("", text).strip():
        raise MissionError(f"must give {'a position' if count == 1 else 'two positions'}, as in 51:06:30 N 002:42:00 W")
    return [(_degrees(parts[2:], 180), _degrees(parts[:2], 90)) for parts in found]


def _degrees(parts: list[str], most: int) -> float:
    """From an angle and its hemisphere, in either order."""
    text, hemisphere = sorted(parts)
    text = text.strip(" \t,").replace(",", ".")
    if packed := re.fullmatch(rf"(\d{{{len(str(most))}}})(\d\d)(\d\d)?(\.\d*)?", text):
        text = ":".join(filter(None, packed.groups()[:3])) + (packed[4] or "")
    elif re.fullmatch(r"\d+\.\d\d\.\d\d(\.\d*)?", text):
        text = text.replace(".", ":", 2)
    numerals = re.findall(r"[\d.]+", text)
    if len(numerals) <= 3 and all(map(str.isdecimal, numerals[:-1])) and re.fullmatch(r"\d+\.?\d*", numerals[-1]):
        numbers = list(map(float, numerals))
        angle = sum(number / 60**at for at, number in enumerate(numbers))
        if angle <= most and max(numbers[1:], default=0) <= 60:  # some writers round seconds up to 60
            return -angle if hemisphere.upper() in "SW" else angle
    raise MissionError(f"has {shown(text)} for a {'latitude' if most == 90 else 'longitude'}; correct it")


def _outline(parts: list[Place | _Arc]) -> Iterator[object]:
    """It covers its arcs: one that bulges outward is drawn with tangents."""

    def corners(turn: float) -> Float[np.ndarray, "corner 2"]:
        each = (one.corners(one.sweep * turn < 0) if isinstance(one, _Arc) else [one] for one in parts)
        return np.concatenate(list(each))

    if parts:
        ring = corners(0)
        if any(isinstance(one, _Arc) for one in parts):
            ring = corners(signed_area(np.unwrap(ring, period=360, axis=0)))
        ring = ring[np.append(True, np.abs(np.diff(ring, axis=0)).max(axis=1) > 1e-7)].tolist()  # arcs repeat corners
        yield {"type": "Polygon", "coordinates": [ring]} if ring[2:] else {"type": "LineString", "coordinates": ring}


def _airway(places: list[Place], width: float | None) -> Iterator[object]:
    """A rectangle for each leg, and a circle at each turn."""
    if places[1:] and width:
        yield from (circle(place, width / 2) for place in places[1:-1])
        for tail, head in pairwise(places):
            run = to_local(np.array(head), _origin(tail))
            if head != tail:
                side = np.array([run[1], -run[0]]) * width / 2 / np.linalg.norm(run)
                ring = to_lon_lat(np.array([side, run + side, run - side, -side]), _origin(tail))
                yield {"type": "Polygon", "coordinates": [ring.tolist()]}
    elif places:
        yield {"type": "LineString", "coordinates": places}

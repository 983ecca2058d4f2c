"""Features, whatever file they came from, and how a mission picks some of them."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import MissionError, shown, suggest
from torch_prstl.inputs.limits import MAX_FEATURES, MAX_FILE_CORNERS
from torch_prstl.inputs.text import composed

TIMES = object()  # a key, in a line whose positions have times
_NAMING = ("name", "title", "identifier", "id", "label", "letter", "fid")
_MOST_OFFERED = 1000


class Unread(NamedTuple):
    """In place of a geometry that a file only points to, or has in a form that is not read."""

    what: str


class Damaged(NamedTuple):
    """In place of a geometry with a fault, which stops a mission only if that picks the feature."""

    problem: str


class Period(NamedTuple):
    """As the file spells them, or empty for an open end. They are the same for a moment."""

    begin: str
    end: str


class Feature(NamedTuple):
    properties: Mapping[str, Any] | None  # None for a bare geometry, which `where` never picks
    geometry: object  # as in GeoJSON, with circles as in ED-318; or WKB, WKT, `Unread`, `Damaged` or None
    crs: str | None  # None if the file states none
    number: int = 0  # counted from 1
    is_inclusion: bool | None = None  # of an autopilot's fence
    period: Period | None = None  # of a KML placemark

    def __str__(self) -> str:
        by_key = {key.lower(): value for key, value in (self.properties or {}).items()}
        names = (name for key in _NAMING for name in spellings(by_key.get(key)) if name)
        return next((repr(name[:60]) for name in names), f"feature {self.number}")


def circle(centre: object, radius: object) -> dict[str, object]:
    return {"type": "Point", "coordinates": centre, "extent": {"subType": "Circle", "radius": radius}}


def require_features(count: int) -> None:
    if count > MAX_FEATURES:
        raise MissionError(f"is past the limit of {MAX_FEATURES:,} shapes; clip it to the area, as with ogr2ogr -spat")


def require_corners(count: int) -> None:
    if count > MAX_FILE_CORNERS:
        raise MissionError(f"is past the limit of {MAX_FILE_CORNERS:,} corners; simplify it, or clip it to the area")


def spellings(value: object, depth: int = 2) -> Iterator[str]:
    """Of a property: its value, or each in a list, or each text of a name in several languages."""
    if isinstance(value, list | tuple) and depth:
        yield from (spelling for item in value for spelling in spellings(item, depth - 1))
    elif isinstance(value, dict):
        yield from spellings(value.get("text"), 0) if depth else ()
    elif value is not None:
        value = int(value) if isinstance(value, float) and value.is_integer() else value
        yield composed(value.strip() if isinstance(value, str) else shown(value))


def pick(features: Sequence[Feature], where: Mapping[str, object]) -> list[Feature]:
    """Those that have, for every key of `where`, one of its values."""
    if not where:
        return list(features)
    wanted = {composed(key): list(spellings(value)) for key, value in where.items()}
    offers = [(one, _offer(one.properties, wanted)) for one in features if one.properties is not None]
    exact = [all(not offer[key].isdisjoint(values) for key, values in wanted.items()) for _, offer in offers]
    if not any(exact):
        raise _no_match(features, wanted)
    for key, values in wanted.items():
        if unused := [value for value in values if not any(value in offer[key] for _, offer in offers)]:
            warn(f"where: no feature has {key}: {some_of(unused)}")
    folded = {key.casefold(): {value.casefold() for value in values} for key, values in wanted.items()}
    passed = (one for (one, _), is_picked in zip(offers, exact, strict=True) if not is_picked)
    alike = [str(one) for one in passed if _is_alike(one.properties or {}, folded)]
    if alike:
        warn(f"where passes over {some_of(alike)}, which differ only in capitals; list each spelling")
    return [one for (one, _), is_picked in zip(offers, exact, strict=True) if is_picked]


def _is_alike(properties: Mapping[str, Any], folded: Mapping[str, set[str]]) -> bool:
    offer = _offer({key.casefold(): value for key, value in properties.items()}, folded)
    return all(not values.isdisjoint(map(str.casefold, offer[key])) for key, values in folded.items())


def _offer(properties: Mapping[str, Any], wanted: Mapping[str, object]) -> dict[str, set[str]]:
    by_key = {composed(key): value for key, value in properties.items()}
    return {key: set(spellings(by_key.get(key))) for key in wanted}


def _no_match(features: Sequence[Feature], wanted: Mapping[str, list[str]]) -> MissionError:
    pairs = ((key, value) for one in features for key, value in (one.properties or {}).items())
    offered = {(key not in wanted, f"{key}: {text[:40]}") for key, value in pairs for text in spellings(value)}
    asked = ", ".join(f"{key}: {' or '.join(values)}" for key, values in wanted.items())
    choices = [text for _, text in sorted(offered)[:_MOST_OFFERED]]
    remedy = suggest(asked, choices) if offered else "remove where, as they have no properties"
    return MissionError(f"no feature has {asked[:200]}; {remedy}")

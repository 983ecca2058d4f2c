"""Which column of a table, or property of a feature, gives what."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError, shown, suggest
from torch_prstl.inputs.text import composed
from torch_prstl.inputs.times import UNITS

# By role: a heading, a number counted from 1, or false for none.
Named = Mapping[str, str | int]
ROLES = ("x", "y", "lon", "lat", "weight", "time", "id")

_AXES = {"x": "x|east|easting", "y": "y|north|northing", "lon": "lon|long|lng|longitude", "lat": "lat|latitude"}
_TRIMMINGS = "(point|centroid|cent(er|re)|inside|coord(s|inates?)?|utm|gps|geo|pos(ition)?|dec(imal)?|dd|deg)*"
# For each role, spellings in the order in which they are preferred.
_SPELLINGS = {
    **{
        role: (names, f"{_TRIMMINGS}({names}){_TRIMMINGS}" + {"x": "|utme", "y": "|utmn"}.get(role, ""))
        for role, names in _AXES.items()
    },
    "weight": (
        "weights?|w|probability|prob|p|mass|density|count|value",
        "(current|initial)?(poa|poc)|prob(ability)?of(area|containment)",
        "(particle|member|sample)weights?|gridcode|rastervalu|dn|band1|pixelvalue|likelihood|chance",
    ),
    "id": ("(trajectory|traj|member|particle|track|drifter|element|realization)(id|no|number)?", "id"),
    "time": (
        "(date|valid|obs|sim|lead|forecast|local|utc)?time|timestamp|t|elapsed(time)?",
        "(forecast|lead)?hours?|(minute|second|day)s",
        "(time)?step",
    ),
    "east_west": ("ew|lon(gitude)?(dir|direction|hemisphere)",),
    "north_south": ("ns|lat(itude)?(dir|direction|hemisphere)",),
    "date": ("date",),
    "shape": ("wkt|(the)?geom|geometry|wktgeom",),
}
_PLAIN_UNITS = {"m", "metres", "meters", "deg", "degree", "degrees", "dd", "e", "n", "east", "north", "wgs84"}
_OTHER_UNITS = {"w", "s", "west", "south", "km", "decimal", "percent", "pct"}
_TIME_UNITS = {
    "utc",
    "gmt",
    "z",
    "iso",
    "local",
    *UNITS,
    *(f"{hours:0{width}}" for hours in range(15) for width in (1, 2)),
}
_MOST_HEADINGS = 1000


class Heading(NamedTuple):
    role: str | None
    rank: int  # lower is preferred
    words: tuple[str, ...]

    @property
    def is_reversed(self) -> bool:
        """As in `Longitude (W)`."""
        return bool({"w", "s", "west", "south"} & set(self.words[1:]))

    @property
    def seconds(self) -> float | None:
        return next((UNITS[word] for word in reversed(self.words) if word in UNITS), None)


def heading_of(text: str) -> Heading:
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", unicodedata.normalize("NFKC", text[:100]))
    words = tuple(re.findall(r"[^\W_]+", spaced.lower()))
    for length in range(len(words) if words and words[0][0].isalpha() else 0, 0, -1):
        name, units = "".join(words[:length]), set(words[length:])
        for role, spellings in _SPELLINGS.items():
            if units <= (_TIME_UNITS if role in ("time", "date") else _PLAIN_UNITS | _OTHER_UNITS):
                for rank in (rank for rank, spelling in enumerate(spellings) if re.fullmatch(spelling, name)):
                    return Heading(role, -1 if text.lower() == "weight" else rank + bool(units - _PLAIN_UNITS), words)
    return Heading(None, 0, words)


class Header:
    def __init__(self, texts: Sequence[str], named: Named) -> None:
        self.texts, self.named = list(texts[:_MOST_HEADINGS]), named
        self.headings = [heading_of(text) for text in self.texts]
        self.units: dict[int, str] = {}  # by column, from a row of their own
        if {"u", "v", "w"} <= set(self.texts):  # velocities
            self.headings[self.texts.index("w")] = Heading(None, 0, ("w",))

    def add_units(self, units: dict[int, str]) -> None:
        self.units = units
        for at, unit in units.items():
            words = heading_of(re.sub("(?i)kilomet(er|re)s?", "km", unit.partition(" since ")[0])).words
            self.headings[at] = self.headings[at]._replace(words=self.headings[at].words + words)

    def column(self, role: str) -> int | None:
        """The one that the mission names, or else the one whose heading says so best."""
        if role in self.named:
            return self._find(role)
        taken = {self._find(other) for other in self.named}
        found = sorted((one.rank, at) for at, one in enumerate(self.headings) if one.role == role and at not in taken)
        if not found:
            return None
        (rank, best), *rivals = found
        if rivals and rivals[0][0] == rank and role in (*_AXES, "weight"):
            names = " and ".join(shown(self.texts[at]) for _, at in found[:2])
            raise MissionError(
                f"more than one column gives {role} ({names}); pick one, as in {self.example(role, best)}"
            )
        if rivals and role == "weight" and rank >= 0:
            other = rivals[0][1]
            warn(f"{shown(self.texts[best])} gives the weights; for another, add {self.example(role, other)}")
        return best

    def axes(self, has_origin: bool) -> tuple[str, str] | None:
        """The roles that give the coordinates. Of two pairs, degrees serve only with an origin."""
        pairs = [("lon", "lat"), ("x", "y")][:: 1 if has_origin else -1]
        ranks = {one.role: one.rank for one in sorted(self.headings, key=lambda one: -one.rank)}
        ranks |= {role: -9 for role, name in self.named.items() if name}
        found = (pair for pair in pairs if set(pair) <= set(ranks))
        return min(found, key=lambda pair: ranks[pair[0]] + ranks[pair[1]], default=None)

    @property
    def is_xyz(self) -> bool:
        """As GDAL writes a raster. In other tables Z is a height."""
        return [one.words for one in self.headings] == [("x",), ("y",), ("z",)] and "weight" not in self.named

    def has_named(self) -> bool:
        """Whether it holds any of the headings that the mission names."""
        return not set(map(_folded, self.texts)).isdisjoint(_folded(str(name)) for name in self.named.values())

    def warn_of_unused(self, role: str, pattern: str, effect: str) -> None:
        """Of a heading that is not known, but hints at a role which no column has."""
        hints = (at for at, text in enumerate(self.texts) if re.search(pattern, text, re.IGNORECASE))
        is_filled = role in self.named or any(one.role == role for one in self.headings)
        if not is_filled and (column := next(hints, None)) is not None:
            warn(f"{effect}; if {shown(self.texts[column])} gives the {role}, add {self.example(role, column)}")

    def example(self, role: str, column: int) -> str:
        return f"columns: {{{role}: {shown(self.texts[column])}}}"

    def _find(self, role: str) -> int | None:
        name = self.named[role]
        if name is False:
            return None
        if isinstance(name, int) and str(name) not in self.texts:
            if name > len(self.texts):
                raise MissionError(f"columns.{role}: there is no column {name}; it has {len(self.texts)}")
            return name - 1
        for form in (composed, _folded):
            if form(str(name)) in (forms := [form(text) for text in self.texts]):
                return forms.index(form(str(name)))
        raise MissionError(f"columns.{role}: there is no column {shown(name)}; {suggest(name, self.texts)}")


def _folded(text: str) -> str:
    return composed(text).strip().casefold()

"""The row under a table's header that gives each column's unit, as ERDDAP and data loggers write one."""

import re
from contextlib import suppress

from torch_prstl.geo.readers.delimited import Row, is_missing, is_numeral
from torch_prstl.geo.readers.headings import Header
from torch_prstl.inputs.errors import MissionError, shown
from torch_prstl.inputs.times import UNITS

_KNOWN = re.compile(
    r"(k|kilo)?(m|met(er|re)s?)|(dec(imal)?|dd)?(deg(rees?)?)?(e|n|w|s|east|north|west|south)?(wgs(84)?)?"
)
_ONE = re.compile(r"1([.,]0*)?([eE][+-]?0+)?")
_OTHER = re.compile(r"ft|f(ee|oo)t|yd|yards?|(nautical)?mi(les?)?|nmi?|cm|mm|rad(ians?)?")


def units_in(row: Row, header: Header, has_origin: bool) -> dict[int, str] | None:
    """By column, if the row has units where the others have coordinates. A point that lacks them is no such row."""
    texts = {at: field for at, field in enumerate(row.fields[: len(header.texts)]) if not _is_blank(field)}
    places: list[int | None] = []
    with suppress(MissionError):  # reading the table will say what is wrong with its header
        places = [header.column(role) for role in header.axes(has_origin) or ("shape",)]
    given = {texts[at]: re.sub(r"[\W_º]", "", texts[at].lower()) for at in places if at in texts}
    if not places or any(is_numeral(text) and not (given and _ONE.fullmatch(text)) for text in texts.values()):
        return None  # 1 is the unit of a pure number
    for text, unit in given.items():
        if _OTHER.fullmatch(unit):
            raise MissionError(f"line {row.line}: coordinates in {shown(text)} are not read; give m, km or degrees")
    if given:
        return texts if all(map(_KNOWN.fullmatch, given.values())) else None
    return texts if not row.is_comment and all(map(_is_unit, texts.values())) else None


def _is_blank(field: str) -> bool:
    return is_missing(field) or not field.strip("-–—=_:[]() ")


def _is_unit(text: str) -> bool:
    return text[0] in "[(%" or " since " in text or text.lower() in (*UNITS, "utc", "gmt")

"""Tables with a header that names places or shapes: finding that header, and reading the rows under it.

A forecast may have millions of rows, so a table is read a block at a time, and a block's rows are looked at one by one
only if something in it is irregular.
"""

import re
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

from torch_prstl.geo.readers import delimited
from torch_prstl.geo.readers.delimited import LONGEST_FIELD, Row, is_missing, is_numeral
from torch_prstl.geo.readers.headings import Header, Named
from torch_prstl.geo.readers.units_row import units_in
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_FORECAST_BYTES
from torch_prstl.inputs.text import read_blocks
from torch_prstl.runtime.memory import collection_paused

LATEST_HEADER = 200  # rows
_NO_POINT = re.compile(r"^[ \t]*(#|(total|sum)[ \t]*$)", re.IGNORECASE | re.MULTILINE)
_HARMLESS_QUOTES = re.compile(r'(?<![^\n,;|\t])"([^"\n,;|\t]*)"(?=[\n,;|\t])')
_NEEDED = ("x", "y", "lon", "lat", "weight", "shape")  # a row may end early, but not before these

Columns = list[Sequence[str]]


class Table(NamedTuple):
    """How a file begins."""

    file: Path
    row: Row  # of the header; if there is none, one is made up for the line before the first
    header: Header
    delimiter: str
    units_line: int = 0

    def rows(self) -> Iterator[tuple[Sequence[int], Columns]]:
        """The body in batches, each as its line numbers and its columns."""
        line, pending = 1, ""
        for block in chain(read_blocks(self.file, MAX_FORECAST_BYTES), [None]):
            text, pending = pending + (block or ""), ""
            if block and text.count('"') % 2 and len(text) - (last := _open_record(text)) < LONGEST_FIELD:
                text, pending = text[:last], text[last:]
            passed, following = max(max(self.row.line, self.units_line) + 1 - line, 0), line + text.count("\n")
            with collection_paused():
                batch = self._batch("".join(text.split("\n", passed)[passed:]), line + passed)
            if len(batch[0]):
                yield batch
            line = following

    def has_polygons(self) -> bool:
        shapes = self.header.column("shape")
        return shapes is not None and any(
            "POLYGON" in "".join(first[shapes]).upper() for _, first in islice(self.rows(), 1)
        )

    def _plain_columns(self, text: str) -> Columns | None:
        """If every line is a row of the table's width. Quotes round a field with no delimiter in it do no harm."""
        sign, width = self.delimiter, len(self.row.fields)
        text = _HARMLESS_QUOTES.sub(r"\1", text) if '"' in text else text
        is_odd = sign == " " or '"' in text or f"\n{sign * (width - 1)}\n" in f"\n{text}"
        if is_odd or not text.endswith("\n") or max(self.row.fields, key=len) in text:
            return None
        fields, lines = text.replace("\n", f"{sign}\n{sign}").split(sign)[:-1], text.count("\n")
        if len(fields) != lines * (width + 1) or fields[width :: width + 1].count("\n") != lines:
            return None
        columns: Columns = [fields[at :: width + 1] for at in range(width)]
        return None if _NO_POINT.search("\n".join(columns[0])) else columns

    def _batch(self, text: str, line: int) -> tuple[Sequence[int], Columns]:
        if columns := self._plain_columns(text):
            return range(line, line + len(columns[0])), columns
        rows, width = delimited.trimmed(delimited.split(text, self.delimiter, line), line), len(self.row.fields)
        rows = [row for row in rows if any(row.fields) and not row.is_comment and row.fields != self.row.fields]
        needed = max((at for at, one in enumerate(self.header.headings) if one.role in _NEEDED), default=width - 1)
        for row in rows:
            if len(row.fields) <= needed or any(row.fields[width:]):
                raise delimited.ragged(row, self.row._replace(line=max(self.row.line, 1)))
            if row.fields[0].lower() in ("total", "sum"):
                raise MissionError(f"line {row.line}: a row of totals is not a point; remove it")
        filled = ((row.fields + [""] * width)[:width] for row in rows)
        return [row.line for row in rows], list(zip(*filled, strict=True))


def _open_record(text: str) -> int:
    """Where the record begins whose quoted field goes on beyond the text."""
    start, quotes = len(text), 0
    while quotes % 2 == 0:
        start, end = text.rfind("\n", 0, start - 1) + 1, start
        quotes += text.count('"', start, end)
    return start


def find_table(file: Path, named: Named, has_origin: bool) -> Table | None:
    """If a header names coordinates or shapes, or the mission says which columns hold them."""
    rows, delimiter = delimited.read_rows(next(read_blocks(file, MAX_FORECAST_BYTES), ""))
    is_numbered = any(type(named.get(role)) is int for role in ("x", "lon"))
    if not named and file.suffix.lower() == ".xyz" and rows and _is_xyz(rows[0].fields):
        row = Row(rows[0].line - 1, ["x", "y", "z"])
        return Table(file, row, Header(row.fields, named), delimiter)
    words: Row | None = None  # the latest row without numbers
    for at, row in enumerate(rows[:LATEST_HEADER]):
        if delimiter == " " and row.fields[0] == "#":  # numpy.savetxt's header
            row = Row(row.line, row.fields[1:])
        elif is_numbered and not row.is_comment and sum(map(is_numeral, row.fields[:100])) >= 2:
            if words is None or len(words.fields) != len(row.fields):
                words = Row(row.line - 1, [f"column {at + 1}" for at in range(len(row.fields))])
            return Table(file, words, Header(words.fields, named), delimiter)
        header, words = Header(row.fields, named), words if any(map(is_numeral, row.fields[:100])) else row
        is_meant = header.has_named() or not any(isinstance(name, str) for name in named.values())
        has_shapes = any(one.role == "shape" for one in header.headings)
        if not is_numbered and is_meant and (header.axes(has_origin) or has_shapes):
            below = next((one for one in rows[at + 1 :] if any(one.fields)), None)
            if below and (units := units_in(below, header, has_origin)) is not None:
                header.add_units(units)
                return Table(file, row, header, delimiter, below.line)
            return Table(file, row, header, delimiter)
    if named:
        for role in named if words else ():
            Header(words.fields, named).column(role)  # type: ignore[union-attr]  # it names a heading that is missing
        raise MissionError("has no header that names its coordinates; say which they are, as in columns: {x: 1, y: 2}")
    return None


def _is_xyz(fields: list[str]) -> bool:
    return len(fields) == 3 and all(is_numeral(field) or is_missing(field) for field in fields)

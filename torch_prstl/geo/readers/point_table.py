"""Tables of points: weighted places, perhaps each with a time and the id of its trajectory.

A forecast may have millions of rows, so a table is read a block at a time, and a block's rows are looked at one by one
only if something in it is irregular.
"""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torch_prstl.geo.coordinates import LON_LAT
from torch_prstl.geo.readers import delimited
from torch_prstl.geo.readers.delimited import LONGEST_FIELD, Row, is_missing, is_numeral, read_angle, read_numbers
from torch_prstl.geo.readers.headings import Header, Named
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_DATA_BYTES, MAX_FORECAST_BYTES, MAX_FORECAST_POSITIONS
from torch_prstl.inputs.text import read_blocks, require_bytes
from torch_prstl.runtime.memory import collection_paused

_LATEST_HEADER = 200  # rows
_NO_POINT = re.compile(r"^\s*(#|(total|sum)\s*$)", re.IGNORECASE | re.MULTILINE)
_SAMPLED_ROWS = 100
_MOST_LABELS = 2_000_000
_NEEDED = ("x", "y", "lon", "lat", "weight", "shape")  # a row may end early, but not before these

Columns = list[Sequence[str]]


class Labels(NamedTuple):
    codes: Int[np.ndarray, " point"]
    spellings: list[str]  # by code

    @staticmethod
    def of(texts: Sequence[str]) -> "Labels":
        codes: dict[str, int] = defaultdict(count().__next__)
        return Labels(np.array([codes[text.strip()] for text in texts], np.int32), list(codes))


@dataclass(frozen=True, eq=False)
class Points:
    places: Float[np.ndarray, "point 2"]  # NaN where a row has none
    weights: Float[np.ndarray, " point"] | None
    crs: str | None
    header: Header
    weight_column: int | None
    ids: Labels | None
    times: Labels | None
    time_unit: float | None


class Table(NamedTuple):
    """How a file begins."""

    file: Path
    row: Row  # of the header; it is empty, and comes before the first line, if there is none
    header: Header
    delimiter: str

    def rows(self) -> Iterator[tuple[Sequence[int], Columns]]:
        """The body in batches, each as its line numbers and its columns."""
        line, pending = 1, ""
        for block in chain(read_blocks(self.file, MAX_FORECAST_BYTES), [None]):
            text, pending = pending + (block or ""), ""
            if block and text.count('"') % 2 and len(text) - (last := _open_record(text)) < LONGEST_FIELD:
                text, pending = text[:last], text[last:]
            passed, following = max(self.row.line + 1 - line, 0), line + text.count("\n")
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

    def _batch(self, text: str, line: int) -> tuple[Sequence[int], Columns]:
        records, width = delimited.split(text, self.delimiter, line), len(self.row.fields)
        is_even = set(map(len, records)) == {width} and len(records) >= text.count("\n")
        if is_even and all(map(any, records)) and self.row.fields not in records:
            columns: Columns = list(zip(*records, strict=True))
            if not _NO_POINT.search("\n".join(columns[0])):
                return range(line, line + len(records)), columns
        rows = delimited.trimmed(records, line)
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
    for row in rows[:_LATEST_HEADER]:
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
            return Table(file, row, header, delimiter)
    if named:
        for role in named if words else ():
            Header(words.fields, named).column(role)  # type: ignore[union-attr]  # it names a heading that is missing
        raise MissionError("has no header that names its coordinates; say which they are, as in columns: {x: 1, y: 2}")
    return None


def _is_xyz(fields: list[str]) -> bool:
    return len(fields) == 3 and all(is_numeral(field) or is_missing(field) for field in fields)


def read_points(table: Table, axes: tuple[str, str]) -> Points:
    header = table.header
    try:
        x, y, weight, member, time, date = (header.column(role) for role in (*axes, "weight", "id", "time", "date"))
    except MissionError as error:
        raise MissionError(f"line {max(table.row.line, 1)}: {error}") from None
    if x is None or y is None or x == y:
        raise MissionError(f"columns: {axes[0]} and {axes[1]} must be two columns; name both")
    weight, date = 2 if header.is_xyz else weight, None if "time" in header.named else date
    numeric, members, clock = (
        [at for at in some if at is not None] for some in ((x, y, weight), (member,), (date, time))
    )
    _require_size(table, bool(members and clock))
    in_degrees = axes[0] == "lon" or (header.headings[x].role, header.headings[y].role) == ("lon", "lat")
    values, ids, times = _read_body(table, numeric, members, clock, in_degrees)
    if np.isnan(values[:, :2]).any(axis=1).all():
        raise MissionError("is empty: no point has both its coordinates")
    for axis, heading in enumerate((header.headings[x], header.headings[y])):
        if in_degrees and heading.is_reversed and (values[:, axis] > 0).any():
            values[:, axis] *= -1
        values[:, axis] *= 1000 if "km" in heading.words else 1
    unit = header.headings[clock[-1]].seconds if clock else None
    crs = LON_LAT if in_degrees else None
    return Points(values[:, :2], None if weight is None else values[:, 2], crs, header, weight, ids, times, unit)


def _read_body(
    table: Table, numeric: list[int], members: list[int], clock: list[int], in_degrees: bool
) -> tuple[Float[np.ndarray, "point column"], Labels | None, Labels | None]:
    ids, times, numbers = _Labeller(members), _Labeller(clock), []
    sample: list[Row] = []
    hemispheres = [table.header.column(role) for role in ("east_west", "north_south")] if in_degrees else []
    for lines, columns in table.rows():
        own = [columns[at] for at in numeric]
        for axis, at in enumerate(hemispheres):
            if at is not None:
                own[axis] = [value and value + letter for value, letter in zip(own[axis], columns[at], strict=True)]
        sample = sample or _as_rows(lines[:_SAMPLED_ROWS], own)
        numbers.append(_numbers(lines, own, table.delimiter, in_degrees, sample))
        _require_places(lines, numbers[-1][:, :2], in_degrees)
        ids.add(columns)
        times.add(columns)
    if not numbers:
        raise MissionError("is empty: no points follow its header")
    return np.concatenate(numbers), ids.labels(), times.labels()


class _Labeller:
    """Numbers the different texts of a column, or of several taken together."""

    def __init__(self, columns: list[int]) -> None:
        self._columns = columns
        self._codes: dict[str, int] = defaultdict(count().__next__)
        self._batches: list[np.ndarray] = []

    def add(self, columns: Columns) -> None:
        if parts := [columns[at] for at in self._columns]:
            texts = map(" ".join, zip(*parts, strict=True)) if parts[1:] else parts[0]
            self._batches.append(np.fromiter(map(self._codes.__getitem__, texts), np.int32, len(parts[0])))
        if len(self._codes) > _MOST_LABELS:
            raise MissionError(f"is past the limit of {_MOST_LABELS:,} different ids or times; keep fewer")

    def labels(self) -> Labels | None:
        if not self._batches:
            return None
        merged, spellings = Labels.of(list(self._codes))
        return Labels(merged[np.concatenate(self._batches)], spellings)


def warn_of_equal_weights(header: Header) -> None:
    unused = [text for text, one in zip(header.texts, header.headings, strict=True) if text and one.role is None]
    if unused and "weight" not in header.named:
        warn(
            f"no column is named weight, so all points weigh the same (not used: {unused[:8]}); "
            "name one with columns: {weight: …}, or none with columns: {weight: false}"
        )


def _require_size(table: Table, may_be_forecast: bool) -> None:
    if not may_be_forecast:
        require_bytes(table.file, MAX_DATA_BYTES)
    lines = sum(block.count("\n") for block in read_blocks(table.file, MAX_FORECAST_BYTES))
    if not may_be_forecast:
        delimited.require_fields(lines * len(table.row.fields))
    elif lines > MAX_FORECAST_POSITIONS + _LATEST_HEADER:
        raise MissionError(f"has {lines:,} rows, past the limit of {MAX_FORECAST_POSITIONS:,}; keep fewer times")


def _as_rows(lines: Sequence[int], columns: Columns) -> list[Row]:
    return [Row(line, [field.strip() for field in fields]) for line, *fields in zip(lines, *columns, strict=False)]


def _numbers(
    lines: Sequence[int], columns: Columns, delimiter: str, in_degrees: bool, sample: list[Row]
) -> Float[np.ndarray, "row column"]:
    """`sample` has the table's first rows, which may show its decimal mark."""
    with suppress(ValueError):
        return np.array([[field or "nan" for field in one] if "" in one else one for one in columns], dtype=float).T
    texts = ["\t".join(one) for one in columns]
    if delimiter == ";" and not any("." in text for text in texts):
        with suppress(ValueError):
            return np.array([[one or "nan" for one in text.replace(",", ".").split("\t")] for text in texts], float).T
    rows, angles = _as_rows(lines, columns) + [Row(line, list(fields)) for line, fields in sample], {}
    for at, row in enumerate(rows if in_degrees else ()):
        for axis, hemispheres in enumerate(("EW", "NS")):
            if not is_numeral(row.fields[axis]) and (angle := read_angle(row.fields[axis], hemispheres)) is not None:
                angles[at, axis], row.fields[axis] = angle, ""
    values = read_numbers(rows, delimiter)
    for place, angle in angles.items():
        values[place] = angle
    return values[: len(lines)]


def _require_places(lines: Sequence[int], places: Float[np.ndarray, "row 2"], in_degrees: bool) -> None:
    if (endless := np.isinf(places).any(axis=1)).any():
        raise MissionError(f"line {lines[endless.argmax()]}: a coordinate is infinite; mend or remove it")
    if in_degrees and (wild := (np.abs(places) > [360, 90]).any(axis=1)).any():
        raise MissionError(f"line {lines[wild.argmax()]}: not a longitude and latitude; are the columns swapped?")

"""Tables of points: weighted places, perhaps each with a time and the id of its trajectory."""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from torch_prstl.geo.coordinates import LON_LAT
from torch_prstl.geo.readers import delimited
from torch_prstl.geo.readers.delimited import Row, is_numeral, read_angle, read_numbers
from torch_prstl.geo.readers.headings import Header
from torch_prstl.geo.readers.table import LATEST_HEADER, Columns, Table
from torch_prstl.inputs.cautions import warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_DATA_BYTES, MAX_FORECAST_BYTES, MAX_FORECAST_POSITIONS
from torch_prstl.inputs.text import read_blocks, require_bytes

_SAMPLED_ROWS = 100
_MOST_LABELS = 2_000_000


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
    untimed_line: int | None = None  # the first that lacks its time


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
    ids, times = _Labeller(members), _Labeller(clock)
    values = _read_body(table, numeric, (ids, times), in_degrees)
    if np.isnan(values[:, :2]).any(axis=1).all():
        raise MissionError("is empty: no point has both its coordinates")
    for axis, heading in enumerate((header.headings[x], header.headings[y])):
        if in_degrees and heading.is_reversed and (values[:, axis] > 0).any():
            values[:, axis] *= -1
        values[:, axis] *= 1000 if "km" in heading.words else 1
    unit = header.headings[clock[-1]].seconds if clock else None
    crs = LON_LAT if in_degrees else None
    mass = None if weight is None else values[:, 2]
    return Points(values[:, :2], mass, crs, header, weight, ids.labels(), times.labels(), unit, times.blank_line)


def _read_body(
    table: Table, numeric: list[int], labellers: Sequence["_Labeller"], in_degrees: bool
) -> Float[np.ndarray, "point column"]:
    numbers = []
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
        for labeller in labellers:
            labeller.add(lines, columns)
    if not numbers:
        raise MissionError("is empty: no points follow its header")
    return np.concatenate(numbers)


class _Labeller:
    """Numbers the different texts of a column, or of several taken together."""

    def __init__(self, columns: list[int]) -> None:
        self._columns = columns
        self._codes: dict[str, int] = defaultdict(count().__next__)
        self._batches: list[np.ndarray] = []
        self.blank_line: int | None = None

    def add(self, lines: Sequence[int], columns: Columns) -> None:
        if parts := [columns[at] for at in self._columns]:
            texts = map(" ".join, zip(*parts, strict=True)) if parts[1:] else parts[0]
            self._batches.append(np.fromiter(map(self._codes.__getitem__, texts), np.int32, len(parts[0])))
            if self.blank_line is None and (blank := self._codes.get(" " * (len(parts) - 1))) is not None:
                self.blank_line = lines[int((self._batches[-1] == blank).argmax())]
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
    elif lines > MAX_FORECAST_POSITIONS + LATEST_HEADER:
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
        raise MissionError(f"line {lines[endless.argmax()]}: a coordinate is infinite; correct or remove it")
    if in_degrees and (wild := (np.abs(places) > [360, 90]).any(axis=1)).any():
        raise MissionError(f"line {lines[wild.argmax()]}: not a longitude and latitude; are the columns swapped?")

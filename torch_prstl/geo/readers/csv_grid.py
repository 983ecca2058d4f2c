"""Tables that are grids of numbers, and how they are told from lists of points and from their own labels."""

import re
from itertools import takewhile

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.coordinates import LON_LAT, looks_like_degrees
from torch_prstl.geo.raster import Raster
from torch_prstl.geo.readers.delimited import Row, is_missing, is_numeral, ragged, read_numbers, read_rows
from torch_prstl.geo.readers.headings import heading_of
from torch_prstl.geo.readers.lattice import from_labels, from_xyz, pitch_of
from torch_prstl.geo.site import Site
from torch_prstl.inputs.cautions import some_of, warn
from torch_prstl.inputs.errors import MissionError

Grid = Float[np.ndarray, "_row _column"]

_COMPASS = {"west", "east", "middle", "centre", "center", "left", "right"}
# Labels are told from cells by being this many times as large.
_DWARFS = 5
WIDEST_LIST = 8
_PROJECTED = 1e4
_IF_A_GRID = "if it is a grid, save the cells alone as .npy"


def read_grid(text: str) -> Raster:
    rows, delimiter = read_rows(text)
    rows = [row for row in rows if not row.is_comment]
    preamble = list(takewhile(lambda row: _may_be_title(row, len(rows[-1].fields)), rows))
    titles = [index for index, row in enumerate(preamble) if not all(map(is_missing, row.fields))]
    header = rows[titles[-1]].fields if titles else []
    rows = rows[titles[-1] + 1 :] if titles else rows
    filled = [row for row in rows if any(row.fields)]
    if not filled:
        raise MissionError("is empty: it holds no grid of numbers, and no header such as x,y,weight or lon,lat")
    for row in filled:
        if len(row.fields) != len(filled[0].fields):
            raise ragged(row, filled[0])
    width = len(filled[0].fields)
    used = [index for index, column in enumerate(zip(*(row.fields for row in filled), strict=True)) if any(column)]
    trimmed = [Row(line, [fields[index] for index in used]) for line, fields in filled]
    corner = trimmed[0].fields[0] if min(len(used), len(trimmed)) > 2 and not is_numeral(trimmed[0].fields[0]) else ""
    values = read_numbers(
        [Row(trimmed[0].line, ["", *trimmed[0].fields[1:]]), *trimmed[1:]] if corner else trimmed, delimiter
    )
    if (placed := _by_labels(values, corner) or from_xyz(values, is_known=False)) is not None:
        return placed
    if not is_missing(corner):
        read_numbers(trimmed[:1], delimiter)  # it names the field that is no number
    headings = list(filter(None, header))  # a data frame's index has none
    is_headed = len(headings) == len(used) or (
        len(header) == width and not header[0] and len(headings) == len(used) - 1
    )
    if is_headed and headings[1:] and not _is_series(headings) and _has_places(headings, values):
        raise MissionError(
            f"looks like a list of points, but no heading names a coordinate ({some_of(headings, 8)}); "
            f"name them, as in columns: {{x: …, y: …, weight: …}}; {_IF_A_GRID}"
        )
    if (cells := _without_counters(values)) is not values or values.shape == (len(rows), width):
        return Raster(cells)
    # Empty rows and columns are a spreadsheet's padding, unless the map itself writes no-data as nothing.
    if all(all(row.fields) for row in trimmed) and used[-1] - used[0] < len(used):
        warn("its empty rows and columns are left out; fill them with 0 if they are part of the map")
        return Raster(values)
    warn("its empty rows and columns are read as cells with no data; remove them if they are not")
    return Raster(read_numbers([row if any(row.fields) else Row(row.line, [""] * width) for row in rows], delimiter))


def require_no_points(values: Grid, site: Site) -> None:
    """Refuse a narrow table in which two neighbouring columns make better sense as places than as cells."""
    for first in range(values.shape[1] - 1 if values.shape[1] <= WIDEST_LIST else 0):
        if _are_places(values, first, site):
            raise MissionError(
                "looks like a list of points, not a grid; give it a header such as x,y,weight or lon,lat, or number "
                f"them, as in columns: {{x: {first + 1}, y: {first + 2}}}; {_IF_A_GRID}"
            )


def _are_places(values: Grid, first: int, site: Site) -> bool:
    (rows, columns), (low, high) = values.shape, np.transpose([site.area.x, site.area.y])
    pair, others = values[:, first : first + 2], np.delete(values, [first, first + 1], axis=1)
    pair, sides = pair[np.isfinite(pair).all(axis=1)], high - low
    if 2 * len(pair) <= rows or np.abs(pair).max() <= 3:
        return False
    if any(looks_like_degrees(one, site.origin) for one in (pair, pair[:, ::-1])):
        return True
    are_metres = np.mean((low <= pair) & (pair <= high)) > 0.75 and np.abs(pair).max() > sides.min() / 10
    if not (are_metres or np.abs(pair).min() > _PROJECTED):
        return False
    has_shares = ((others > 0) & (others <= 1)).all(axis=0).any() and np.median(np.abs(pair)) > _DWARFS
    # As a grid, its cells would be far wider than they are high.
    is_tall = rows >= 2 * columns and rows / columns > 2 * sides[1] / sides[0]
    # In a map of percentages, neighbouring columns are alike.
    is_smooth = len(pair) > 3 and pair.max() <= 100 and np.corrcoef(pair.T)[0, 1] > 0.99 and not pitch_of(pair[:, 0])
    is_list = (has_shares and columns <= 4) or (is_tall and np.mean(pair == 0) < 0.3)
    return bool(is_list and not is_smooth)


def _may_be_title(row: Row, width: int) -> bool:
    """A row of the grid's width with a number in it is data, even if its other fields are spoilt."""
    opens_with_words = not is_numeral(row.fields[0]) and not is_missing(row.fields[0])
    return (opens_with_words and len(row.fields) != width) or not any(map(is_numeral, row.fields))


def _has_places(headings: list[str], values: Grid) -> bool:
    return bool(np.nanmax(np.abs(values), initial=0) > 1) or any(heading_of(heading).role for heading in headings)


def _is_series(headings: list[str]) -> bool:
    """As in V1, V2, V3 or A, B, C: names of a grid's columns, which say nothing of what they hold."""
    names = [heading.lower() for heading in headings]
    stems = {re.sub(r"[-+]?[0-9.]+", "", name) for name in names}
    return len(stems) == 1 or _COMPASS.issuperset(names) or "abcdefghijklmnopqrstuvwxyz".startswith("".join(names[:26]))


def _by_labels(values: Grid, corner: str) -> Raster | None:
    """If the first row and column label the rest: as a data frame numbers them, or with the cells' centres."""
    if min(values.shape) < 3:
        return None
    across, down, cells = values[0, 1:], values[1:, 0], values[1:, 1:]
    is_blank, are_large = np.isnan(values[0, 0]), _dwarfs(across, cells) and _dwarfs(down, cells)
    if is_blank and _counts(across) and _counts(down):
        return Raster(cells)
    pitches = [pitch_of(line, may_skip=bool(is_blank and are_large)) for line in (across, down)]
    is_labelled = are_large or (is_blank and (min(cells.shape) > 2 or not is_missing(corner)))
    if is_labelled and all(pitches):
        role = heading_of(re.split(r"[\\/|]", corner)[0]).role
        is_turned = role in ("x", "lon")
        warn(
            "its first row and column look like coordinates, and are read as those of the cells' centres, with "
            f"{'y' if is_turned else 'x'} in the row; remove them if they are not"
        )
        raster = from_labels(down, across, cells.T) if is_turned else from_labels(across, down, cells)
        return Raster(raster.values, raster.transform, LON_LAT if role in ("lon", "lat") else None)
    if is_blank and are_large and all(len(np.unique(line)) == len(line) for line in (across, down)):
        raise MissionError(
            "its first row and column look like coordinates, unevenly spaced; list its cells as x,y,weight"
        )
    return None


def _without_counters(values: Grid) -> Grid:
    """A data frame may number only its columns, or only its rows."""
    for line, cells, name in ((values[0], values[1:], "row"), (values[:, 0], values[:, 1:], "column")):
        if len(line) < 3 or not cells.size:
            continue
        if _counts(line) and np.nanmax(cells, initial=0) <= 1:
            warn(f"its first {name} counts up by 1, so it is left out as labels; {_IF_A_GRID}")
            return _without_counters(cells)
        if _counts(line) and (line[0] == 0 or len(line) > 4):
            warn(f"the first {name} counts {line[0]:g}, {line[1]:g}, … and is read as cells; remove it if it is labels")
        elif pitch_of(line) and _dwarfs(line, cells):
            raise MissionError(f"its first {name} looks like coordinates; remove it, or label both axes; {_IF_A_GRID}")
    return values


def _counts(line: Float[np.ndarray, " label"]) -> bool:
    return bool(line[0] in (0, 1) and (np.diff(line) == 1).all())


def _dwarfs(line: Float[np.ndarray, " label"], cells: Grid) -> bool:
    return bool(np.nanmax(line, initial=0) > max(_DWARFS * np.nanmax(cells, initial=0), 1) or (line < 0).any())

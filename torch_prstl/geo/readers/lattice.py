"""Rasters that are given by the centres of their cells, which may have been rounded."""

import numpy as np
from jaxtyping import Float

from torch_prstl.geo.cells import require_size
from torch_prstl.geo.raster import Raster

_ROUNDING = 0.06  # of a cell
_LEAST_FILLED = 0.25

Line = Float[np.ndarray, " _centre"]


def pitch_of(centres: Line, may_skip: bool = False) -> float | None:
    """The signed spacing of centres that rise or fall evenly, perhaps leaving some out."""
    gaps = np.diff(centres)
    if not len(gaps) or not np.isfinite(gaps).all() or not ((gaps > 0).all() or (gaps < 0).all()):
        return None
    cells = np.round(np.abs(gaps) / np.abs(gaps).min()) if may_skip else np.ones(len(gaps))
    pitch = gaps.sum() / cells.sum()
    return float(pitch) if np.abs(np.cumsum(gaps / pitch - cells)).max() <= _ROUNDING else None


def from_labels(x: Line, y: Line, values: Float[np.ndarray, "row column"]) -> Raster:
    pitches = np.array([pitch_of(line, may_skip=True) for line in (x, y)], dtype=float)
    columns, rows = (np.round((line - line[0]) / pitch) for line, pitch in zip((x, y), pitches, strict=True))
    require_size(int(rows[-1]) + 1, int(columns[-1]) + 1)
    grid = np.full((int(rows[-1]) + 1, int(columns[-1]) + 1), np.nan)
    grid[np.ix_(rows.astype(int), columns.astype(int))] = values
    return Raster(grid, np.column_stack([np.diag(pitches), [x[0], y[0]] - pitches / 2]))


def from_xyz(table: Float[np.ndarray, "row column"], is_known: bool) -> Raster | None:
    """If each row is a cell's x, y and value. Unless that `is_known` of the columns, every cell must be there."""
    if table.shape[1] != 3 or not np.isfinite(table[:, :2]).all():
        return None
    (x, columns), (y, rows) = (np.unique(table[:, axis], return_inverse=True) for axis in (0, 1))
    is_full = len(table) >= len(x) * len(y) * (_LEAST_FILLED if is_known else 1) and len(table) > max(len(x), len(y))
    is_large = is_known or (len(table) > 4 and np.abs(table[:, :2]).max() > 1)
    if not (is_full and is_large and pitch_of(x, is_known) and pitch_of(y, is_known)):
        return None
    if len(np.unique(rows * len(x) + columns)) < len(table):
        return None
    values = np.full((len(y), len(x)), np.nan)
    values[rows, columns] = table[:, 2]
    return from_labels(x, y, values)

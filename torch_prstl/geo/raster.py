"""A raster, whatever file it came from, and how its cells are laid into the mission's frame."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float, Int, Shaped

from torch_prstl.geo.cells import Cells, cut_to_area, misses_area
from torch_prstl.geo.coordinates import Coordinates
from torch_prstl.geo.site import Area
from torch_prstl.inputs.errors import MissionError

_LEAST_PIECES = 256  # across the area, where cells are turned or bent on their way into the mission's frame
_BATCH_CELLS = 2**18
_MARGIN = 0.02  # round the area's image, whose edges may bulge between probes

Transform = Float[np.ndarray, "2 3"]  # from (column, row, 1), counted at cell corners, to the file's coordinates


@dataclass(frozen=True, eq=False)
class Raster:
    values: Shaped[np.ndarray, "row column"]  # NaN where the file marks no data
    transform: Transform | None = None
    crs: str | None = None


def apply(transform: Transform, column_row: Shaped[np.ndarray, "*place 2"]) -> Float[np.ndarray, "*place 2"]:
    return column_row @ transform[:, :2].T + transform[:, 2]


def corners(transform: Transform, shape: tuple[int, ...]) -> Float[np.ndarray, "4 2"]:
    return apply(transform, np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape[::-1])


def windows(transform: Transform, shape: tuple[int, ...], system: Coordinates) -> list[Float[np.ndarray, "2 2"]]:
    """The parts of a raster under the area, each as its lowest and highest (column, row), in fractions of a cell."""
    if not np.isfinite(transform).all() or np.linalg.det(transform[:, :2]) == 0:
        raise MissionError("has cells of no size or at no finite place; check its georeferencing")
    found = []
    for image in system.area_images():
        pixels = np.linalg.solve(transform[:, :2], (image - transform[:, 2]).T).T
        margin = _MARGIN * np.ptp(pixels, axis=0)
        window = np.clip([pixels.min(axis=0) - margin, pixels.max(axis=0) + margin], 0, shape[::-1])
        if (window[0] < window[1]).all():
            found.append(window)
    if len(found) > 1 and found[0][1, 0] > found[1][0, 0] and found[1][1, 0] > found[0][0, 0]:
        return [np.array([np.min(found, axis=(0, 1)), np.max(found, axis=(0, 1))])]  # round a pole the images overlap
    return found


def lay_out(mass: Float[np.ndarray, "row column"], transform: Transform, system: Coordinates, area: Area) -> Cells:
    """Each cell, or each piece of a coarse one, becomes an upright box that keeps its mass, centre and spread."""
    boxes = (
        batch for window in windows(transform, mass.shape, system) for batch in _boxes(mass, transform, system, window)
    )
    cells = cut_to_area(boxes, area, float(mass.sum()))
    if cells is None:
        rows, columns = np.flatnonzero(mass.any(axis=1)), np.flatnonzero(mass.any(axis=0))
        extent = np.array(
            [[column, row] for column in (columns[0], columns[-1] + 1) for row in (rows[0], rows[-1] + 1)]
        )
        raise misses_area(system.to_mission(apply(transform, extent)), area)
    return cells


def _boxes(
    mass: Float[np.ndarray, "row column"], transform: Transform, system: Coordinates, window: Float[np.ndarray, "2 2"]
) -> Iterator[Cells]:
    upright = system.is_local and transform[0, 1] == transform[1, 0] == 0
    column_edges, row_edges = (_edges(low, high, 1 if upright else _LEAST_PIECES) for low, high in window.T)
    width = min(len(column_edges) - 1, _BATCH_CELLS)
    height = _BATCH_CELLS // width
    for top in range(0, len(row_edges) - 1, height):
        for left in range(0, len(column_edges) - 1, width):
            rows, columns = row_edges[top : top + height + 1], column_edges[left : left + width + 1]
            share = mass[np.ix_(_owners(rows), _owners(columns))] * np.outer(np.diff(rows), np.diff(columns))
            lattice = system.to_mission(apply(transform, np.stack(np.meshgrid(columns, rows), axis=-1)))
            filled = share > 0
            a, b, c, d = (
                corner[filled] for corner in (lattice[:-1, :-1], lattice[:-1, 1:], lattice[1:, :-1], lattice[1:, 1:])
            )
            yield Cells((a + b + c + d) / 4, np.hypot(b - a + d - c, c - a + d - b) / 2, share[filled])


def _edges(low: float, high: float, least_pieces: int) -> Float[np.ndarray, " edge"]:
    """Cuts from `low` to `high`, among them every border between cells."""
    borders = np.concatenate([[low], np.arange(math.floor(low) + 1, math.ceil(high)), [high]])
    count = len(borders) - 1
    pieces = math.ceil(least_pieces / count)
    return np.interp(np.arange(count * pieces + 1) / pieces, np.arange(count + 1), borders)


def _owners(edges: Float[np.ndarray, " edge"]) -> Int[np.ndarray, " edge-1"]:
    return np.minimum(edges[:-1], np.ceil(edges[-1]) - 1).astype(int)

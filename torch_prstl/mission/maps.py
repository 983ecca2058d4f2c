"""Probability maps from files."""

from pathlib import Path

import numpy as np

from torch_prstl.mission.cells import Cells, weights
from torch_prstl.mission.site import Site
from torch_prstl.mission.text import file_size


def read_map(path: Path, site: Site, first_row: str | None, crs: str | None, nodata: float | None) -> Cells:
    file_size(path)
    values = weights(np.load(path, allow_pickle=False))
    values = values[::-1] if first_row == "north" else values
    low, high = np.transpose([site.area.x, site.area.y])
    size = (high - low) / values.shape[::-1]
    row, column = np.nonzero(values)
    centres = low + (np.stack([column, row], axis=1) + 0.5) * size
    return Cells(centres, np.tile(size, (len(row), 1)), values[row, column] / values.sum())

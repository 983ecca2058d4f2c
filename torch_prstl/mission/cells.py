"""The one form that every map is brought into."""

import hashlib
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Float, Shaped

from torch_prstl.limits import MAX_MAP_CELLS
from torch_prstl.mission.errors import MissionError
from torch_prstl.mission.site import Area


@dataclass(frozen=True, eq=False)
class Cells:
    """A distribution as upright boxes inside the area, each filled evenly. A weighted point is a box of size 0."""

    centres: Float[np.ndarray, "cell 2"]
    sizes: Float[np.ndarray, "cell 2"]
    mass: Float[np.ndarray, " cell"]  # positive, sums to 1

    @cached_property
    def digest(self) -> str:
        # Rounded to float32, so that the last bits of another machine's trigonometry do not count.
        parts = (self.centres, self.sizes, self.mass)
        return hashlib.sha256(b"".join(part.astype("<f4").tobytes() for part in parts)).hexdigest()


def require_size(rows: int, columns: int) -> None:
    if rows * columns > MAX_MAP_CELLS:
        raise MissionError(f"has {rows:,} × {columns:,} cells, past the limit of {MAX_MAP_CELLS:,}; use coarser cells")


def weights(values: Shaped[np.ndarray, "*shape"], what: str = "cells") -> Float[np.ndarray, "*shape"]:
    """`values` as masses of at most 1, with NaN as 0."""
    values = np.array(values, dtype=float)
    values[np.isnan(values)] = 0
    if (negative := np.count_nonzero(values < 0)) > 0:
        raise MissionError(
            f"has negative {what} ({negative:,}, down to {values.min():g}); "
            "set them to 0, or give nodata: VALUE if that value marks missing data"
        )
    if np.isinf(values).any():
        raise MissionError(f"has infinite {what}; give them a finite weight")
    if not values.any():
        raise MissionError(f"is empty: all its {what} are zero or no-data; at least one must be above 0")
    return values / values.max()


def cut_to_area(
    centres: Float[np.ndarray, "cell 2"],
    sizes: Float[np.ndarray, "cell 2"],
    mass: Float[np.ndarray, " cell"],
    area: Area,
) -> Cells:
    """Keep what lies in the area. A box across its edge keeps the share of its mass that is inside."""
    least, most = np.transpose([area.x, area.y])
    low, high = np.maximum(centres - sizes / 2, least), np.minimum(centres + sizes / 2, most)
    inside = np.divide(high - low, sizes, out=(high >= low).astype(float), where=sizes > 0)
    kept = mass * inside.clip(0, 1).prod(axis=1)
    keep = kept > 0
    if not keep.any():
        raise misses_area(centres[mass > 0], area)
    low, high, kept = low[keep], high[keep], kept[keep]
    return Cells((low + high) / 2, high - low, kept / kept.sum())


def misses_area(places: Float[np.ndarray, "place 2"], area: Area) -> MissionError:
    places = places[np.isfinite(places).all(axis=1)]
    where = ""
    if len(places):
        (west, south), (east, north) = places.min(axis=0), places.max(axis=0)
        where = f": it lies outside, at x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g}"
    return MissionError(f"misses the area ({area}){where}; check area, origin and the map's crs")

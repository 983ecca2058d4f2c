"""The one form that every map is brought into."""

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from jaxtyping import Bool, Float, Shaped

from torch_prstl.geo.site import Area
from torch_prstl.inputs.cautions import percent, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.limits import MAX_MAP_CELLS

_ROUNDING = 1e-9  # a box with a smaller share inside the area only touches its edge
_NOTABLE_CUT = 0.01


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


def weights(values: Shaped[np.ndarray, "*shape"], nodata: float | None, what: str) -> Float[np.ndarray, "*shape"]:
    """`values` as masses of at most 1, with NaN and `nodata` as 0."""
    mass = np.array(values, dtype=float)
    mass[np.isnan(mass) | is_nodata(mass, nodata)] = 0
    if (negative := np.count_nonzero(mass < 0)) > 0:
        raise MissionError(
            f"has negative {what} ({negative:,}, down to {mass.min():g}); "
            "set them to 0, or name the value that marks missing data with the key nodata"
        )
    if np.isinf(mass).any():
        raise MissionError(f"has infinite {what}; make them finite")
    if not mass.any():
        raise MissionError(f"is empty: all its {what} are zero or no-data; at least one must be above 0")
    mass /= mass.max()
    return mass


def is_nodata(values: Float[np.ndarray, "*shape"], nodata: float | None) -> Bool[np.ndarray, "*shape"]:
    """The marker may have been rounded to float32, or printed with fewer digits, on either side."""
    if nodata is None:
        return np.zeros(values.shape, dtype=bool)
    return np.isclose(values, nodata, rtol=1e-5 if abs(nodata) > 1e30 else 1e-7, atol=0)


def cut_to_area(boxes: Iterable[Cells], area: Area, whole: float) -> Cells | None:
    """What lies in the area, of a `whole` mass, rescaled to sum to 1. A box across its edge keeps the share inside."""
    least, most = np.transpose([area.x, area.y])
    pieces = []
    for batch in boxes:
        low = np.maximum(batch.centres - batch.sizes / 2, least)
        high = np.minimum(batch.centres + batch.sizes / 2, most)
        inside = np.divide(high - low, batch.sizes, out=(high >= low).astype(float), where=batch.sizes > 0)
        mass = batch.mass * inside.prod(axis=1)
        keep = (inside > _ROUNDING).all(axis=1) & (mass > 0)
        pieces.append(((low + high)[keep] / 2, (high - low)[keep], mass[keep]))
    if not any(len(piece[0]) for piece in pieces):
        return None
    centres, sizes, mass = map(np.concatenate, zip(*pieces, strict=True))
    warn_of_cut(1 - mass.sum() / whole, area)
    return Cells(centres, sizes, mass / mass.sum())


def warn_of_cut(share: float, area: Area, what: str = "its mass") -> None:
    if share > _NOTABLE_CUT + _ROUNDING:
        warn(
            f"{percent(share)} of {what} lies outside the area ({area}) and is cut off; "
            "every chance that is shown assumes that the target is in the rest"
        )


def point_cells(places: Float[np.ndarray, "point 2"], mass: Float[np.ndarray, " point"], area: Area) -> Cells:
    cells = cut_to_area([Cells(places, np.zeros_like(places), mass)], area, float(mass.sum()))
    if cells is None:
        raise misses_area(places[mass > 0], area)
    return cells


def misses_area(places: Float[np.ndarray, "place 2"], area: Area) -> MissionError:
    """`places` shows where the map's mass is instead."""
    places = places[np.isfinite(places).all(axis=1)]
    where = ""
    if len(places):
        (west, south), (east, north) = places.min(axis=0), places.max(axis=0)
        where = f": its mass lies outside, at x {west:.7g} to {east:.7g}, y {south:.7g} to {north:.7g}"
    return MissionError(f"misses the area ({area}){where}; check area, origin and crs")

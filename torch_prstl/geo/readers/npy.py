"""NumPy's .npy arrays."""

import warnings
from pathlib import Path
from tokenize import TokenError

import numpy as np

from torch_prstl.geo.cells import require_size
from torch_prstl.geo.raster import Raster
from torch_prstl.inputs.errors import MissionError


def read_npy(file: Path) -> Raster:
    try:
        # Mapping reads only the header, and cannot unpickle.
        with warnings.catch_warnings(action="ignore"):
            values = np.lib.format.open_memmap(file, mode="r")
    except (ValueError, OverflowError, SyntaxError, TokenError, TypeError):
        raise MissionError(
            "is cut short, damaged, or holds pickled Python objects, which are never loaded; "
            "save a 2-D array of numbers with numpy.save"
        ) from None
    shape = values.shape
    if len(shape) == 3 and 1 in (shape[0], shape[2]):  # one band, as rasterio and image libraries give it
        shape = shape[1:] if shape[0] == 1 else shape[:2]
    if len(shape) != 2 or values.dtype.kind not in "biuf":
        raise MissionError(f"must hold a 2-D array of real numbers, not {values.dtype} of shape {values.shape}")
    require_size(*shape)
    return Raster(np.asarray(values).reshape(shape))

"""The planner's set-up for each cell, kept in the run's folder so that further episodes do not repeat it.

These files are only a cache. One that is missing or damaged, or that other code wrote, is worked out again.
"""

import hashlib
import json
import zlib
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from torch_prstl.planning.setup import Setup
from torch_prstl.runtime.files import atomic
from torch_prstl.sweeps.provenance import Code


class StoredSetup:
    """`digest` is the cell's, and `device` the name of the device that flies it."""

    def __init__(self, folder: Path, digest: str, code: Code, device: str, compile: bool) -> None:
        name = hashlib.sha256(json.dumps([digest, code, device, compile], sort_keys=True).encode()).hexdigest()[:16]
        self._path = folder / "setups" / f"{name}.npz"
        self.setup = _read(self._path)
        self._stored = len(self.setup)

    def save(self) -> None:
        """Writes the file if the planner has added to `setup`."""
        if len(self.setup) > self._stored:
            arrays = {f"{name}/{at}": one for name, own in self.setup.items() for at, one in enumerate(own)}
            with atomic(self._path) as file:
                np.savez_compressed(file, **arrays)  # type: ignore[arg-type]


def _read(path: Path) -> Setup:
    setup: Setup = {}
    try:
        with path.open("rb") as file, np.load(file) as arrays:
            for key in arrays.files:  # in the order of writing
                setup.setdefault(key.rpartition("/")[0], []).append(arrays[key])
    except (OSError, ValueError, RuntimeError, EOFError, BadZipFile, zlib.error):
        return {}
    return setup

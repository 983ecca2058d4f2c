"""What was read from a file is kept until the file changes, with its warnings or the reason why it was refused."""

import zlib
from collections.abc import Callable, Hashable
from functools import lru_cache
from pathlib import Path
from typing import Any, TypeVar

from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.inputs.errors import MissionError
from torch_prstl.inputs.text import sidecar

Contents = TypeVar("Contents")

_SAMPLED_BYTES = 2**18
_MOST_REFUSALS = 4096
_SIDECARS = (".prj", ".tfw", ".tifw", ".wld", ".dbf", ".shx", ".cpg")


class FileCache:
    """Holds the contents of the `size` latest files."""

    def __init__(self, size: int) -> None:
        # Each gives the list, empty at first, in which the outcome for a key is kept.
        self._contents: Callable[[Hashable], list[Any]] = lru_cache(size)(lambda key: [])
        self._refusal: Callable[[Hashable], list[str]] = lru_cache(_MOST_REFUSALS)(lambda key: [])

    def get(self, file: Path, options: Hashable, read: Callable[[], Contents]) -> Contents:
        """`options` is all that `read` depends on, apart from the file and those beside it that belong to it."""
        key = file, options, *map(_stamp, filter(None, [file, *(sidecar(file, suffix) for suffix in _SIDECARS)]))
        if refusal := self._refusal(key):
            raise MissionError(refusal[0])
        if contents := self._contents(key):
            for message in contents[1]:
                warn(message)
        else:
            try:
                with gathered(warn) as warnings:
                    contents += read(), warnings
            except MissionError as error:
                if not isinstance(error.__context__, ImportError | OSError):  # these can pass with the file unchanged
                    refusal.append(str(error))
                raise
        return contents[0]


def _stamp(file: Path) -> tuple[int, ...]:
    # The checksum catches a small file rewritten within one tick of the file system's clock.
    with file.open("rb") as stream:
        return file.stat().st_mtime_ns, file.stat().st_size, zlib.crc32(stream.read(_SAMPLED_BYTES))

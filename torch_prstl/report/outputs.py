"""Writes reports into a run's folder, and never over a file that it did not write."""

import csv
import json
import logging
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import IO, Any

from torch_prstl.runtime.files import atomic
from torch_prstl.runtime.source import files_digest

_FORMULA_SIGNS = ("=", "+", "-", "@")
_LOG = logging.getLogger(__name__)


class Outputs:
    """A hash of each report is noted in the folder, so that one which a user has edited or replaced is known."""

    def __init__(self, folder: Path) -> None:
        self.folder, self._ledger = folder, folder / ".reports"

    def write(self, name: str, content: str | bytes) -> None:
        with self._open(name, None) as file:
            file.write(content.encode() if isinstance(content, str) else content)

    def write_json(self, name: str, data: object) -> None:
        self.write(name, json.dumps(data, indent=2) + "\n")

    def write_csv(
        self, name: str, header: Sequence[str], rows: Iterable[Sequence[object]], *, marked: bool = False
    ) -> None:
        """`marked` adds the byte-order mark without which Excel misreads text beyond ASCII."""
        with self._open(name, "utf-8-sig" if marked else "utf-8") as file:
            writer = csv.writer(file)
            writer.writerow(map(_inert, header))
            writer.writerows(map(_inert, row) for row in rows)

    def remove(self, name: str) -> None:
        """Takes away a report that no longer holds."""
        self._spare_edits(self.folder / name)
        (self.folder / name).unlink(missing_ok=True)

    @contextmanager
    def _open(self, name: str, encoding: str | None) -> Iterator[IO[Any]]:
        path = self.folder / name
        with atomic(path, encoding) as file:
            yield file
            file.flush()
            with self._ledger.open("a") as ledger:
                ledger.write(f"{files_digest([Path(file.name)])}\n")
            self._spare_edits(path)

    def _spare_edits(self, path: Path) -> None:
        written = self._ledger.read_text().split() if self._ledger.exists() else []
        with suppress(FileNotFoundError):
            if files_digest([path]) not in written:
                set_aside(path, self.folder)


def set_aside(path: Path, folder: Path, why: str = "was edited, or written by something else") -> None:
    """Moves a file to kept/, under a name that is free."""
    names = (path.stem + f"_{number}" * (number > 1) + path.suffix for number in count(1))
    place = next(place for name in names if not (place := folder / "kept" / name).exists())
    place.parent.mkdir(exist_ok=True)
    path.rename(place)
    _LOG.info("%s %s; it is kept as %s", path.name, why, place)


def _inert(value: object) -> object:
    """A spreadsheet runs text that starts like a formula, unless an apostrophe comes first."""
    if isinstance(value, str) and (value.startswith(("\t", "\r", "\n")) or value.lstrip().startswith(_FORMULA_SIGNS)):
        return f"'{value}"
    return value

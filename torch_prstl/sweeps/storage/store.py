"""The results in a run's folder: a file for each span flown, so that any number of processes can add to it."""

import json
import logging
import re
import zlib
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple
from zipfile import BadZipFile

import numpy as np
import torch
from jaxtyping import Bool

from torch_prstl.inputs.errors import explain
from torch_prstl.runtime.files import write_text
from torch_prstl.runtime.tensors import zip_tensors
from torch_prstl.simulation.logbook import Logbook, Logbooks, unpack, unpack_all
from torch_prstl.sweeps.batches import Span, gaps_in
from torch_prstl.sweeps.provenance import Code
from torch_prstl.sweeps.storage.format_1 import upgraded_results
from torch_prstl.sweeps.storage.results import Results

_SPAN = re.compile(r"(\d+)(?:_(\d+)-(\d+))?")  # format 1 notes a failure under its cell's number alone
_DAMAGE = (ValueError, TypeError, LookupError, AttributeError, RecursionError, EOFError, BadZipFile, zlib.error)
_LOG = logging.getLogger(__name__)


class DamagedResults(ValueError):
    pass


class StoredEpisode(NamedTuple):
    columns: dict[str, int]
    failed_parts: list[str]
    code: Code
    compiled: bool
    logbook: Logbook | None  # format 1 kept none


class ResultStore:
    """`first_versions` are those that began the folder."""

    def __init__(
        self, folder: Path, cells: dict[int, Span], digests: dict[int, str], first_versions: dict[str, str]
    ) -> None:
        self.folder, self._first_versions = folder, first_versions
        self.cells, self._digests = cells, digests
        self._successes: dict[Span, np.ndarray] = {}
        self.scan()

    def scan(self) -> None:
        """Learn what has been stored, by whichever process."""
        self._spans: defaultdict[int, set[Span]] = defaultdict(set)
        self._failures: defaultdict[int, dict[Span, Path]] = defaultdict(dict)
        for path in self.folder.glob("results/*"):
            if (match := _SPAN.fullmatch(path.stem)) and (whole := self.cells.get(int(match[1]))):
                span = Span(*map(int, match.groups())) if match[2] else whole
                if path.suffix == ".failed":
                    self._failures[span.cell][span] = path
                elif path == span_file(self.folder, span):
                    self.note(span)

    def note(self, span: Span) -> None:
        if span.start < span.stop <= self.cells[span.cell].stop:
            self._spans[span.cell].add(span)

    def missing(self, wanted: Span) -> list[Span]:
        return gaps_in(wanted, self._counted(wanted.cell))

    def load(self, cell: int) -> Results:
        """The cell's episodes up to the first that is missing."""
        return Results.joined([self._read(span)[0] for span in self._leading(cell)])

    def successes(self, cell: int) -> Bool[np.ndarray, " episode"]:
        """The outcomes of the episodes that `load` gives. Each file is read only once."""
        spans = self._leading(cell)
        for span in spans:
            if span not in self._successes:
                self._successes[span] = np.array(self._read(span)[0].columns["success"], bool)
        return np.concatenate([np.zeros(0, bool), *(self._successes[span] for span in spans)])

    def episode(self, cell: int, number: int) -> StoredEpisode | None:
        span = next((span for span in self._counted(cell) if span.start <= number < span.stop), None)
        if span is None:
            return None
        row = number - span.start
        results, logbook = self._read(span, row)
        columns = {name: values[row] for name, values in results.columns.items()}
        code = results.codes[results.flown_by[row]]
        return StoredEpisode(columns, results.failed_parts[row], code, results.compiled, logbook)

    def logbooks(self, cell: int, horizon: int) -> Logbooks | None:
        """Of a cell that has been loaded; None if any of its episodes was stored without its flight."""
        packed = [json.loads(span_file(self.folder, span).read_bytes()).get("logbooks") for span in self._leading(cell)]
        try:
            return zip_tensors(torch.cat, [unpack_all(one, horizon) for one in packed]) if all(packed) else None
        except _DAMAGE:
            raise DamagedResults(f"{self.folder}: cell {cell} is damaged; resume the run to fly it again") from None

    def sound_results(self, cell: int) -> Iterator[Results]:
        """Each file of the cell that can be read. The others are deleted."""
        for span in sorted(self._spans[cell]):
            try:
                yield self._read(span, span.size - 1)[0]
            except DamagedResults:
                path = span_file(self.folder, span)
                _LOG.warning("%s is damaged or of other settings, so its episodes are flown again", path)
                path.unlink(missing_ok=True)
                self._spans[cell].remove(span)

    def failure(self, cell: int) -> str | None:
        """Why episodes that the cell misses failed when they were last tried."""
        paths = (path for gap in self.missing(self.cells[cell]) for path in self._failure_files(gap))
        return next((path.read_text("utf-8", "replace") for path in paths if path.exists()), None)

    def forget_failures(self, span: Span) -> None:
        for path in self._failure_files(span):
            path.unlink(missing_ok=True)

    def _failure_files(self, span: Span) -> list[Path]:
        return [path for failed, path in sorted(self._failures[span.cell].items()) if failed.within(span).size > 0]

    def _leading(self, cell: int) -> list[Span]:
        gaps = self.missing(self.cells[cell])
        return [span for span in self._counted(cell) if not gaps or span.stop <= gaps[0].start]

    def _counted(self, cell: int) -> list[Span]:
        """Processes that cut the work differently leave spans that overlap, and a sum cannot be split. So this picks
        spans that do not overlap and hold the most episodes, by weighted interval scheduling.
        """
        spans = sorted(self._spans[cell], key=lambda span: (span.stop, span.start))
        stops = [span.stop for span in spans]
        most = [0]  # episodes that can be had from the first k spans
        for span in spans:
            most.append(max(most[-1], most[bisect_right(stops, span.start)] + span.size))
        chosen, count = [], len(spans)
        while count:
            if most[count] == most[count - 1]:
                count -= 1
            else:
                chosen.append(spans[count - 1])
                count = bisect_right(stops, chosen[-1].start)
        return chosen[::-1]

    def _read(self, span: Span, row: int | None = None) -> tuple[Results, Logbook | None]:
        path = span_file(self.folder, span)
        try:
            record = json.loads(path.read_bytes())
            results = Results.from_record(
                record if "code" in record else upgraded_results(record, self._first_versions)
            )
            # A job that was still flying when its cell was corrected leaves results of the cell as it was.
            digest = self._digests[span.cell]
            if results.episodes != span.size or record.get("digest", digest) != digest:
                raise ValueError
            if row is None or "logbooks" not in record:
                return results, None
            success, steps = (results.columns[name][row] for name in ("success", "steps"))
            return results, unpack(record["logbooks"], row, bool(success), steps)
        except (*_DAMAGE, FileNotFoundError):
            raise DamagedResults(
                f"{path}: is damaged or of other settings; resume the run to fly its episodes again"
            ) from None


def span_file(folder: Path, span: Span) -> Path:
    return folder / "results" / f"{span.cell}_{span.start}-{span.stop}.json"


def save_results(folder: Path, span: Span, record: dict[str, Any]) -> None:
    """Not flushed to the disk, which is slow: a file that a power cut damages is found and flown again."""
    write_text(span_file(folder, span), json.dumps(record, separators=(",", ":")) + "\n")


def save_failure(folder: Path, span: Span, cause: str) -> None:
    write_text(span_file(folder, span).with_suffix(".failed"), cause)


def stop_note(folder: Path, shard: int, shards: int) -> Path:
    """Where a shard says why it ended early."""
    return folder / "results" / f"shard_{shard}_of_{shards}.stopped"


@contextmanager
def noting_early_end(folder: Path, shard: int, shards: int) -> Iterator[None]:
    """Or the last shard would take this one for still at work."""
    stop_note(folder, shard, shards).unlink(missing_ok=True)
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if shards > 1:
            with suppress(OSError):
                write_text(stop_note(folder, shard, shards), explain(error) or "interrupted")
        raise


def stored_episodes(folder: Path) -> dict[int, int]:
    """For each cell that has been tried, the end of its last stored span: 0 if it has only failed."""
    ends: dict[int, int] = {}
    for path in folder.glob("results/*"):
        if match := _SPAN.fullmatch(path.stem):
            stop = int(match[3] or 0) if path.suffix == ".json" else 0
            ends[int(match[1])] = max(ends.get(int(match[1]), 0), stop)
    return ends


def forget_all_failures(folder: Path) -> None:
    for path in [*folder.glob("results/*.failed"), *folder.glob("results/*.stopped")]:
        path.unlink(missing_ok=True)

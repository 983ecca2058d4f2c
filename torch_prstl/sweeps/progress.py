"""What a folder still needs of each cell: all its episodes, or under `require` those up to the test's next look."""

from pathlib import Path

from torch_prstl.sweeps.batches import Span
from torch_prstl.sweeps.sequential import Decision, decide
from torch_prstl.sweeps.storage.record import Record
from torch_prstl.sweeps.storage.store import ResultStore


class Progress:
    def __init__(self, store: ResultStore, required: float | None) -> None:
        self.store = store
        self.required = required

    @staticmethod
    def of_folder(folder: Path, record: Record) -> "Progress":
        """For reading. Unlike a schedule for flying, it builds no mission."""
        study = record.study
        digests = record.digests if record.identity is None else dict.fromkeys(range(study.size), "")
        counts = {index: study.value(index, "episodes") for index in digests}
        cells = {
            index: Span(index, 0, count) for index, count in counts.items() if isinstance(count, int) and count > 0
        }
        return Progress(ResultStore(folder, cells, digests, record.versions), study.require)

    def missing(self, span: Span) -> list[Span]:
        """What is to be flown next of `span`."""
        return self.store.missing(span.within(Span(span.cell, 0, self._decision(span.cell).episodes)))

    def is_complete(self, cell: int) -> bool:
        return not self.missing(self.store.cells[cell])

    def verdict(self, cell: int) -> str | None:
        return self._decision(cell).verdict

    def failure(self, cell: int) -> str | None:
        """Why episodes that the cell needs failed when they were last tried."""
        return None if self.is_complete(cell) else self.store.failure(cell)

    def fault(self, cell: int) -> str | None:
        """Why a cell has no results, if it has none."""
        if cell not in self.store.cells:
            return "it was refused; sweep.csv says why"
        if missing := sum(gap.size for gap in self.missing(self.store.cells[cell])):
            return self.store.failure(cell) or f"{missing:,} episodes are not flown yet; resume the run"
        return None

    def _decision(self, cell: int) -> Decision:
        most = self.store.cells[cell].stop
        if self.required is None:
            return Decision(None, most)
        return decide(self.store.successes(cell), self.required, most)

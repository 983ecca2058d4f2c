"""The table of a sweep, with a row for each cell."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, UInt8

from torch_prstl.report.intervals import Estimate, difference, rate
from torch_prstl.sweeps.config.grid import Grid, cell_values, count_cells, value_text
from torch_prstl.sweeps.storage.results import Results

_OUTCOME = ("episodes", "success_rate", "success_low", "success_high", "true_success_rate", "mean_steps")
_COMPARISON = ("difference_from_best", "difference_low", "difference_high")


@dataclass(frozen=True)
class Outcome:
    """The little that stays in memory of a cell."""

    seed: int
    episodes: int
    success: Estimate
    true_success_rate: float
    mean_steps: float
    packed_successes: UInt8[np.ndarray, " byte"]

    @staticmethod
    def of(results: Results, seed: int) -> "Outcome":
        success = rate(results.total("success"), results.episodes)
        means = results.mean("true_success"), results.mean("steps")
        return Outcome(seed, results.episodes, success, *means, np.packbits(results.columns["success"]))

    def successes(self) -> Bool[np.ndarray, " episode"]:
        return np.unpackbits(self.packed_successes, count=self.episodes).astype(bool)

    def less(self, other: "Outcome") -> Estimate:
        if self is other:
            return Estimate(0.0, 0.0, 0.0)
        return difference(self.successes(), other.successes(), paired=self.seed == other.seed)


class CellTable:
    def __init__(self, grid: Grid, outcomes: Mapping[int, Outcome], failures: Mapping[int, str]) -> None:
        self._grid, self._outcomes, self._failures = grid, outcomes, failures
        self.header = list(dict.fromkeys(["cell", *grid, *_OUTCOME, "error", *_COMPARISON]))
        self.best = max(outcomes, key=lambda index: outcomes[index].success.value, default=0)
        self.differences = {index: outcome.less(outcomes[self.best]) for index, outcome in outcomes.items()}

    def rows(self) -> Iterator[dict[str, Any]]:
        """A figure that a cell lacks is None."""
        for index in range(count_cells(self._grid)):
            row = dict.fromkeys(self.header) | {"cell": index, "error": " ".join(self._failures.get(index, "").split())}
            for key, value in cell_values(self._grid, index).items():
                row[key] = value if type(value) in (int, float) else value_text(key, value)
            if one := self._outcomes.get(index):
                figures = one.episodes, *one.success, one.true_success_rate, one.mean_steps, *self.differences[index]
                row.update(zip((*_OUTCOME, *_COMPARISON), figures, strict=True))
            yield row

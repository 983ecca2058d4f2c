"""The table of a sweep, with a row for each cell."""

from collections.abc import Iterator, Mapping
from typing import Any

from torch_prstl.report.baseline import Baseline
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.timing import PERCENTILES
from torch_prstl.sweeps.config.design import LABEL
from torch_prstl.sweeps.config.names import is_number, value_text
from torch_prstl.sweeps.config.study import Study

_OUTCOME = ("episodes", "success_rate", "success_low", "success_high", "true_success_rate", "mean_steps")
_FROM_BEST = ("difference_from_best", "difference_low", "difference_high")
_DONE = tuple(f"done_step_p{percent}" for percent in PERCENTILES)
_FROM_BASELINE = ("difference_from_baseline", "baseline_difference_low", "baseline_difference_high")


class CellTable:
    def __init__(
        self, study: Study, outcomes: Mapping[int, Outcome], failures: Mapping[int, str], baseline: Baseline | None
    ) -> None:
        self._study = study
        self._outcomes = outcomes
        self._failures = failures
        self.best = max(outcomes, key=lambda index: outcomes[index].success.value, default=0)
        self.from_best = {index: outcome.less(outcomes[self.best]) for index, outcome in outcomes.items()}
        self.from_baseline = baseline.differences(outcomes) if baseline else {}
        header = ["cell", *[LABEL] * study.design.has_labels, *study.design.choices, *_OUTCOME, "error", *_FROM_BEST]
        header += [*_DONE, *["verdict"] * (study.require is not None), *_FROM_BASELINE * bool(baseline)]
        self.header = list(dict.fromkeys(header))

    def rows(self) -> Iterator[dict[str, Any]]:
        """A figure that a cell lacks is None, as is a key that a listed cell leaves to the mission."""
        design = self._study.design
        for index in range(design.size):
            error = " ".join(self._failures.get(index, "").split())
            row: dict[str, Any] = {"cell": index, LABEL: design.label(index), "error": error}
            values = design.values(index)
            if len(values) < len(design.choices):
                values = self._study.values(index)
            row |= {key: value if is_number(value) else value_text(key, value) for key, value in values.items()}
            if one := self._outcomes.get(index):
                figures = one.episodes, *one.success, one.true_success_rate, one.mean_steps
                row |= zip(_OUTCOME, figures, strict=True)
                row |= zip(_FROM_BEST, self.from_best[index], strict=True)
                row |= zip(_DONE, one.done_steps.values(), strict=True)
                row["verdict"] = one.verdict
            if index in self.from_baseline:
                row |= zip(_FROM_BASELINE, self.from_baseline[index], strict=True)
            yield {name: row.get(name) for name in self.header}

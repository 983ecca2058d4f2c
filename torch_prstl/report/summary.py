"""What runs and sweeps both report: the rows of episodes.csv, and summary.json over one cell or many."""

import logging
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from torch_prstl.report.calibration import Calibration
from torch_prstl.report.intervals import Estimate, pooled_rate
from torch_prstl.report.timing import Timing
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.provenance import VERSIONED, Code, differences
from torch_prstl.sweeps.storage.record import format_of
from torch_prstl.sweeps.storage.results import COLUMNS, DONE_STEP, FIRST_SIGHTING, Results

EXPLAINING_COLUMNS = ("failed_part", "failed_step", "code")
_MOST_FAILURES_SHOWN = 8
_LOG = logging.getLogger(__name__)


def timing_columns(targets: Iterable[str]) -> list[str]:
    return [DONE_STEP, *dict.fromkeys(FIRST_SIGHTING + target for target in targets)]


def episode_rows(results: Results, columns: Sequence[str], timings: Sequence[str]) -> Iterator[tuple[object, ...]]:
    """Each episode's number, its `columns`, its `EXPLAINING_COLUMNS` and its `timings`."""
    milestones = [results.milestone(name) for name in timings]
    for number, (parts, code) in enumerate(zip(results.failed_parts, results.flown_by, strict=True)):
        failure = ("; ".join(dict.fromkeys(parts)), results.columns["steps"][number]) if parts else ("", "")
        figures = [results.columns[name][number] for name in columns]
        yield number, *figures, *failure, code, *(steps[number] for steps in milestones)


def warning_facts(warnings: Sequence[str], most: int | None = None) -> dict[str, str]:
    shown = warnings[:most]
    more = [f"and {len(warnings) - len(shown):,} more: see summary.json"] * (len(shown) < len(warnings))
    return {"warnings": "\n".join([*shown, *more])} if warnings else {}


class Summary:
    def __init__(self) -> None:
        self._cells: list[tuple[int, int]] = []  # the seed and the episodes of each
        self._totals: Counter[str] = Counter()
        self._times = dict.fromkeys(("seconds", "planning_seconds", "compile_seconds"), 0.0)
        self._failures: Counter[str] = Counter()
        self._flown_by: Counter[str] = Counter()
        self._timings: defaultdict[str, Timing] = defaultdict(Timing)  # by column
        self._codes: dict[str, Code] = {}
        self._devices: set[str] = set()
        self._compiled, self._first_scores = False, 0.0
        self._calibration: Calibration | None = None

    def add(self, results: Results, seed: int) -> None:
        self._cells.append((seed, results.episodes))
        self._totals.update({name: results.total(name) for name in COLUMNS})
        self._times["seconds"] += results.seconds
        self._times["planning_seconds"] += sum(results.sums["planning_seconds"])
        self._times["compile_seconds"] += results.compile_seconds
        self._failures.update(results.failures())
        self._flown_by.update(results.flown_by)
        for column in dict.fromkeys([DONE_STEP, *results.milestones]):
            self._timings[column].add(results.milestone(column))
        self._codes |= results.codes
        self._devices.update(results.devices)
        self._compiled |= results.compiled
        self._first_scores += float(results.mean_curve("satisfaction")[0]) * results.episodes
        if calibration := Calibration.of(results):
            self._calibration = self._calibration + calibration if self._calibration else calibration

    @property
    def episodes(self) -> int:
        return self._flown_by.total()

    def rate(self, column: str = "success") -> Estimate:
        return pooled_rate(self._totals[column], self._cells)

    def timings(self) -> dict[str, Timing]:
        """By their columns of episodes.csv. There are none if some episodes were stored without them."""
        return dict(self._timings) if self._timings[DONE_STEP].is_known else {}

    def data(self, study: Study) -> dict[str, Any]:
        """Needs at least one episode."""
        plans, codes, success = self._totals["plans"], self._codes.values(), self.rate()
        versions = {name: dict.fromkeys(code[name] for code in codes if name in code) for name in VERSIONED}
        scores = {}
        if calibration := self._calibration:
            scores = {"first_score": self._first_scores / self.episodes, "calibration_error": calibration.error}
        return {
            "format_version": format_of(study),
            "episodes": self.episodes,
            "success_rate": success.value,
            "success_interval": success[1:],
            "mean_steps": self._totals["steps"] / self.episodes,
            **{column: timing.data() for column, timing in self.timings().items()},
            "failed_parts": dict(self._failures.most_common()),
            **scores,
            **{name: self._totals[name] for name in ("plans", "candidates", "recoveries")},
            "plans_per_second": plans / self._times["seconds"] if plans else 0.0,
            **self._times,
            "compiled": self._compiled,
            "device": ", ".join(sorted(self._devices)),
            "versions": {name: ", ".join(found) for name, found in versions.items() if found},
            "code": {name: {"episodes": self._flown_by[name], **code} for name, code in self._codes.items()},
        }

    def facts(self) -> dict[str, str]:
        """For the closing table: why episodes failed, and whether the code changed between them."""
        facts, causes = {}, self._failures.most_common()
        if causes:
            lines = [f"{count:>{len(f'{causes[0][1]:,}')},} × {part}" for part, count in causes[:_MOST_FAILURES_SHOWN]]
            facts["failed by"] = "\n".join(lines + ["and others: see summary.json"] * (len(causes) > len(lines)))
        if changes := differences(self._codes.values()):
            _LOG.warning("these results mix episodes of different code (%s)", "; ".join(changes))
            facts["flown by"] = ", ".join(f"{count:,} by code {name}" for name, count in self._flown_by.items())
        return facts

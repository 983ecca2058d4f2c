"""The files and the closing table of a sweep. Cells are read one at a time."""

from collections.abc import Iterator, Mapping

import numpy as np

from torch_prstl.report.calibration import Calibration
from torch_prstl.report.cell_table import CellTable, Outcome
from torch_prstl.report.intervals import Estimate
from torch_prstl.report.outputs import Outputs, set_aside
from torch_prstl.report.pictures.charts import draw_calibration, draw_sweep
from torch_prstl.report.rate_table import RateTable
from torch_prstl.report.summary import EXPLAINING_COLUMNS, Summary, episode_rows, warning_facts
from torch_prstl.report.tensorboard import CellEvents, Events, event_file
from torch_prstl.runtime.console import print_facts
from torch_prstl.sweeps.config.grid import as_text, cell_name, value_text
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.storage.results import COLUMNS, Results
from torch_prstl.sweeps.storage.store import ResultStore

_MOST_PRINTED = (40, 8)  # rows and columns
_MOST_WARNINGS_PRINTED = 20
_FAILED = Estimate(np.nan, np.nan, np.nan)


class SweepReport:
    def __init__(self, study: Study, store: ResultStore, events: CellEvents) -> None:
        self._study, self._store, self._outputs = study, store, Outputs(store.folder)
        self._events = events
        self._calibrations: dict[str, Calibration] = {}  # by planner, over the cells

    def publish(self, index: int) -> Results:
        """Shows a finished cell in TensorBoard, unless it is there already."""
        results, name = self._store.load(index), cell_name(self._study.grid, index)
        path = event_file(self._store.folder / "tensorboard" / name, results.episodes, results.seconds)
        if not path.exists():
            self._events.of(index, results, name).write(path)
        return results

    def write(self, failures: Mapping[int, str], warnings: list[str]) -> float | None:
        """Returns the success rate over all cells, if any was flown."""
        study, summary = self._study, Summary()
        rows = self._write_episodes([index for index in range(study.size) if index not in failures], summary)
        cells = CellTable(study.grid, rows, failures)
        best, differences = cells.best, cells.differences
        marked = not as_text([study.grid, list(failures.values())]).isascii()
        self._outputs.write_csv("sweep.csv", cells.header, (list(row.values()) for row in cells.rows()), marked=marked)
        if not rows:
            for path in (
                self._store.folder / name for name in ("summary.json", "sweep.md", "sweep.png", "calibration.png")
            ):
                if path.exists():
                    set_aside(path, self._store.folder, "is of an earlier attempt")
            return None
        data = summary.data() | {"cells": study.size, "failed_cells": sorted(failures), "best_cell": best}
        data["warnings"] = warnings
        self._outputs.write_json("summary.json", data)

        table = self._table({index: row.success for index, row in rows.items()})
        self._write_table(table, summary.episodes)
        if len(table.rows) <= _MOST_PRINTED[0] and len(table.columns) <= _MOST_PRINTED[1]:
            print(f"Success rate (95% interval)\n\n{table.markdown()}")
            print(f"Difference from the best cell (95% interval)\n\n{self._table(differences).markdown('difference')}")
        facts = {
            "cells": f"{len(rows):,} of {study.size:,}, with {summary.episodes:,} episodes in all",
            "best cell": f"{cell_name(study.grid, best)}: {rows[best].success}",
            "clearly worse": f"{sum(gap.high < 0 for gap in differences.values()):,} of the {len(rows) - 1:,} others",
            **summary.facts(),
            "plans": f"{data['plans']:,}, or {data['plans_per_second']:,.0f} a second on {data['device']}",
        }
        print_facts(facts | warning_facts(warnings, _MOST_WARNINGS_PRINTED) | {"folder": self._store.folder})
        return summary.rate().value

    def _write_episodes(self, cells: list[int], summary: Summary) -> dict[int, Outcome]:
        rows = {}

        def lines() -> Iterator[tuple[object, ...]]:
            for index in cells:
                results, seed = self.publish(index), self._study.value(index, "seed")
                summary.add(results, seed)
                if calibration := Calibration.of(results):
                    planner = value_text("planner", self._study.planner(index))
                    earlier = self._calibrations.get(planner)
                    self._calibrations[planner] = earlier + calibration if earlier else calibration
                rows[index] = Outcome.of(results, seed)
                yield from ((index, *row) for row in episode_rows(results, COLUMNS))

        self._outputs.write_csv("episodes.csv", ["cell", "episode", *COLUMNS, *EXPLAINING_COLUMNS], lines())
        return rows

    def _table(self, estimates: Mapping[int, Estimate]) -> RateTable:
        axes = {key: [value_text(key, value) for value in values] for key, values in self._study.grid.items()}
        return RateTable.of(axes, np.array([estimates.get(index, _FAILED) for index in range(self._study.size)]))

    def _write_table(self, table: RateTable, episodes: int) -> None:
        chart, events = draw_sweep(table), Events()
        self._outputs.write("sweep.md", table.markdown())
        self._outputs.write("sweep.png", chart)
        events.add_image("sweep/success_rate", chart)
        if self._calibrations:
            calibration = draw_calibration(self._calibrations)
            self._outputs.write("calibration.png", calibration)
            events.add_image("calibration/chart", calibration)
        events.write(event_file(self._store.folder / "tensorboard" / "overview", episodes, chart))

"""The files and the closing table of a sweep. Cells are read one at a time."""

from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from torch_prstl.report.baseline import Baseline
from torch_prstl.report.calibration import Calibration
from torch_prstl.report.intervals import Estimate
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.outputs import Outputs, set_aside
from torch_prstl.report.pictures.charts import draw_calibration
from torch_prstl.report.summary import EXPLAINING_COLUMNS, Summary, episode_rows, timing_columns, warning_facts
from torch_prstl.report.sweep import charts
from torch_prstl.report.sweep.cell_table import CellTable
from torch_prstl.report.sweep.effects import Factor, MainEffect, factors_of, main_effects
from torch_prstl.report.sweep.findings import EFFECT_COLUMNS, Verdicts, baseline_facts, effect_facts, effect_rows
from torch_prstl.report.sweep.rate_table import RateTable
from torch_prstl.report.tensorboard import CellEvents, Events, event_file, remove_renamed_runs
from torch_prstl.runtime.console import print_facts
from torch_prstl.sweeps.batches import Schedule
from torch_prstl.sweeps.config.names import as_text, value_text
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.progress import Progress
from torch_prstl.sweeps.request import CHARTS
from torch_prstl.sweeps.storage.results import COLUMNS, Results

_MOST_PRINTED = (40, 8)  # rows and columns
_MOST_WARNINGS_PRINTED = 20
_FAILED = Estimate(np.nan, np.nan, np.nan)
_TAGS = {"sweep": "sweep/success_rate", "effects": "sweep/main_effects", "pairs": "sweep/pairs"}


class SweepReport:
    def __init__(self, study: Study, schedule: Schedule, progress: Progress, events: CellEvents) -> None:
        self._study = study
        self._design = study.design
        self._schedule = schedule
        self._progress = progress
        self._folder = progress.store.folder
        self._events = events
        self._outputs = Outputs(self._folder)
        self._calibrations: dict[str, Calibration] = {}  # by planner, over the cells

    def publish(self, index: int) -> Results:
        """Shows a finished cell in TensorBoard, unless it is there already."""
        results = self._progress.store.load(index)
        verdict = self._progress.verdict(index)
        name = self._design.name(index)
        contents = results.seconds, self._events.hparams(index, verdict)
        path = event_file(self._folder / "tensorboard" / name, results.episodes, contents)
        if not path.exists():
            self._events.of(index, results, name, verdict).write(path)
        return results

    def write(self, failures: Mapping[int, str], baseline: Baseline | None) -> float | None:
        """Returns the success rate over all cells, if any was flown."""
        study = self._study
        design = self._design
        summary = Summary()
        outcomes = self._write_episodes([index for index in range(study.size) if index not in failures], summary)
        remove_renamed_runs(self._folder / "tensorboard", {index: design.name(index) for index in outcomes})
        cells = CellTable(study, outcomes, failures, baseline)
        marked = not as_text([design.as_written(), list(failures.values())]).isascii()
        self._outputs.write_csv("sweep.csv", cells.header, (list(row.values()) for row in cells.rows()), marked=marked)
        if not outcomes:
            for name in ("summary.json", "sweep.md", "effects.csv", "calibration.png", *CHARTS):
                if (self._folder / name).exists():
                    set_aside(self._folder / name, self._folder, "is of an earlier attempt")
            return None
        verdicts = None if study.require is None else Verdicts(design, outcomes, study.require)
        data = summary.data(study) | {"cells": study.size, "failed_cells": sorted(failures), "best_cell": cells.best}
        data |= (verdicts.data() if verdicts else {}) | {"warnings": self._schedule.warnings}
        self._outputs.write_json("summary.json", data)

        effects = main_effects(factors_of(design, outcomes), outcomes)
        self._outputs.write_csv("effects.csv", EFFECT_COLUMNS, effect_rows(effects), marked=marked)
        table = RateTable.of(*self._laid_out({index: one.success for index, one in outcomes.items()}, outcomes))
        self._outputs.write("sweep.md", table.markdown())
        self._write_charts(self._charts(table, effects, outcomes), summary.episodes)

        self._print_tables(table, cells, baseline)
        facts = {"cells": f"{len(outcomes):,} of {study.size:,}, with {summary.episodes:,} episodes in all"}
        if verdicts:
            most = sum(self._schedule.cells[index].size for index in outcomes)
            facts["cells"] += f", of at most {most:,}"
            facts |= verdicts.facts()
        else:
            worse = sum(gap.high < 0 for gap in cells.from_best.values())
            facts["best cell"] = f"{design.name(cells.best)}: {outcomes[cells.best].success}"
            facts["clearly worse"] = f"{worse:,} of the {len(outcomes) - 1:,} others"
        facts |= baseline_facts(baseline.name, cells.from_baseline, len(outcomes)) if baseline else {}
        facts |= effect_facts(effects) if effects[1:] else {}
        facts |= summary.facts()
        facts["plans"] = f"{data['plans']:,}, or {data['plans_per_second']:,.0f} a second on {data['device']}"
        print_facts(facts | warning_facts(self._schedule.warnings, _MOST_WARNINGS_PRINTED) | {"folder": self._folder})
        return summary.rate().value

    def _write_episodes(self, cells: list[int], summary: Summary) -> dict[int, Outcome]:
        outcomes = {}
        timings = timing_columns(target for one in self._schedule.outlines.values() for target in one.targets)

        def lines() -> Iterator[tuple[object, ...]]:
            for index in cells:
                results = self.publish(index)
                seed = self._study.value(index, "seed")
                summary.add(results, seed)
                if calibration := Calibration.of(results):
                    planner = value_text("planner", self._study.planner(index))
                    earlier = self._calibrations.get(planner)
                    self._calibrations[planner] = earlier + calibration if earlier else calibration
                outcomes[index] = Outcome.of(results, seed, self._progress.verdict(index))
                yield from ((index, *row) for row in episode_rows(results, COLUMNS, timings))

        header = ["cell", "episode", *COLUMNS, *EXPLAINING_COLUMNS, *timings]
        self._outputs.write_csv("episodes.csv", header, lines(), marked=not "".join(timings).isascii())
        return outcomes

    def _laid_out(
        self, estimates: Mapping[int, Estimate], outcomes: Mapping[int, Outcome]
    ) -> tuple[dict[str, list[str]], np.ndarray, list[str]]:
        """The arguments of a `RateTable`, with the verdicts of `outcomes`."""
        design = self._design
        cells = sorted(range(design.size), key=design.position)
        axes = {axis.title: axis.texts() for axis in design.axes}
        verdicts = [(outcomes[cell].verdict or "") if cell in outcomes else "" for cell in cells]
        return axes, np.array([estimates.get(cell, _FAILED) for cell in cells]), verdicts

    def _print_tables(self, rates: RateTable, cells: CellTable, baseline: Baseline | None) -> None:
        if len(rates.rows) > _MOST_PRINTED[0] or len(rates.columns) > _MOST_PRINTED[1]:
            return
        print(f"Success rate (95% interval)\n\n{rates.markdown()}")
        if baseline or self._study.require is None:  # against a required rate, the best cell is beside the point
            name, differences = (baseline.name, cells.from_baseline) if baseline else ("the best cell", cells.from_best)
            table = RateTable.of(*self._laid_out(differences, {}))
            markdown = table.markdown("difference", absent="none" if baseline else "")
            print(f"Difference from {name} (95% interval)\n\n{markdown}")

    def _charts(
        self, table: RateTable, effects: Sequence[MainEffect], outcomes: Mapping[int, Outcome]
    ) -> dict[str, charts.Chart]:
        required = self._study.require
        factors = [effect.factor for effect in effects]
        drawn = {"sweep": self._draw_cells(table, factors, outcomes)}
        if len(factors) > 1:
            drawn["effects"] = charts.draw_effects(effects, required)
            drawn["pairs"] = charts.draw_pairs(factors, outcomes, required)
        return drawn

    def _draw_cells(self, table: RateTable, factors: Sequence[Factor], outcomes: Mapping[int, Outcome]) -> charts.Chart:
        """No axis of a chart holds more than one key."""
        design = self._design
        required = self._study.require
        sizes = [len(axis.points) for axis in design.axes if axis.points[1:]]
        if factors and (design.sample or np.prod(sizes[:-2]) > charts.MOST_PANELS):
            return charts.draw_dots(design, factors, outcomes, required)
        if 1 < np.prod(sizes[:-2]) <= charts.MOST_PANELS:
            rates = {index: one.success for index, one in outcomes.items()}
            return charts.draw_panels(RateTable.panels(*self._laid_out(rates, outcomes)), required)
        return charts.draw_sweep(table, required)

    def _write_charts(self, drawn: Mapping[str, charts.Chart], episodes: int) -> None:
        events = Events()
        for stem, tag in _TAGS.items():
            if stem in drawn:
                self._outputs.write(f"{stem}.png", drawn[stem].png)
                self._outputs.write(f"{stem}.pdf", drawn[stem].pdf)
                events.add_image(tag, drawn[stem].png)
            else:
                self._outputs.remove(f"{stem}.png")
                self._outputs.remove(f"{stem}.pdf")
        if self._calibrations:
            calibration = draw_calibration(self._calibrations)
            self._outputs.write("calibration.png", calibration)
            events.add_image("calibration/chart", calibration)
        events.write(event_file(self._folder / "tensorboard" / "overview", episodes, drawn["sweep"].png))

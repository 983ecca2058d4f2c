"""The files and the closing table of a plain run."""

import json
import logging
from contextlib import suppress
from typing import Any

import torch

from torch_prstl.export.autopilot import file_names, route_files
from torch_prstl.inputs.cautions import gathered, warn
from torch_prstl.models.world import has_false_alarms
from torch_prstl.report.baseline import Baseline
from torch_prstl.report.calibration import Calibration
from torch_prstl.report.curves import share_curves
from torch_prstl.report.outcome import Outcome
from torch_prstl.report.outputs import Outputs
from torch_prstl.report.pictures.charts import draw_calibration, draw_satisfaction
from torch_prstl.report.pictures.episode import Film
from torch_prstl.report.replay import ROUTE_FIGURES, appraise, draw, episode_facts, recover, unjudged
from torch_prstl.report.summary import EXPLAINING_COLUMNS, Summary, episode_rows, timing_columns, warning_facts
from torch_prstl.report.tensorboard import CellEvents, event_file, stored_images
from torch_prstl.runtime.console import print_facts
from torch_prstl.simulation.simulator import blind_routes
from torch_prstl.sweeps.batches import Batch, Outline
from torch_prstl.sweeps.config.study import Study
from torch_prstl.sweeps.provenance import models_differ
from torch_prstl.sweeps.request import Options
from torch_prstl.sweeps.storage.results import COLUMNS, DONE_STEP, FIRST_SIGHTING, Results
from torch_prstl.sweeps.storage.store import ResultStore, StoredEpisode
from torch_prstl.sweeps.worker import PICTURED_EPISODE, Recorded

_STILLS = "episode/steps"
_MOST_SIGHTINGS_SHOWN = 8
_LOG = logging.getLogger(__name__)


class RunReport:
    def __init__(self, study: Study, group: Batch, store: ResultStore, options: Options, device: torch.device) -> None:
        self._study = study
        self._group = group
        self._options = options
        self._device = device
        self._cell = study.cell(0, options.allow_code)
        self._store, self._outputs = store, Outputs(store.folder)

    def write(
        self, events: CellEvents, recorded: Recorded | None, warnings: list[str], baseline: Baseline | None
    ) -> float:
        """`recorded` is the pictured episode, if this process flew it. Returns the success rate."""
        results, summary = self._store.load(0), Summary()
        stored = self._store.episode(0, PICTURED_EPISODE)
        assert stored is not None
        summary.add(results, self._cell.seed)
        data = summary.data(self._study)
        facts: dict[str, object] = {"episodes": f"{results.episodes:,}", "success (95% interval)": summary.rate()}
        data["warnings"] = warnings = list(warnings)
        if baseline:
            gap = baseline.differences({0: Outcome.of(results, self._cell.seed)})[0]
            facts["less the baseline's"] = f"{gap}, against {baseline.name}"
            data |= {"difference_from_baseline": gap.value, "baseline_difference_interval": gap[1:]}
        if "first_score" in data:
            facts["score"] = "{first_score:.3f} at step 0; calibration error {calibration_error:.3f}".format_map(data)
        columns = list(COLUMNS)
        if has_false_alarms(self._cell.mission):
            facts["without false alarms"] = truly = summary.rate("true_success")
            data |= {"true_success_rate": truly.value, "true_success_interval": truly[1:]}
        else:
            columns.remove("true_success")
        timings = timing_columns(self._cell.mission.targets)
        header = ["episode", *columns, *EXPLAINING_COLUMNS, *timings]
        rows = episode_rows(results, columns, timings)
        self._outputs.write_csv("episodes.csv", header, rows, marked=not "".join(timings).isascii())

        earlier = self._earlier_picture(stored)
        if not earlier:
            self._outputs.write_json("summary.json", data)  # the numbers stand even if drawing fails
        appraisal, film = earlier or self._picture(stored, recorded)
        self._outputs.write_json("summary.json", data | {"pictured": appraisal})
        self._write_curves(events, results, film)
        facts |= _timing_facts(summary) | summary.facts() | _effort(data) | episode_facts(appraisal, self._cell.mission)
        if self._options.export:
            with gathered(warn) as of_export:
                facts |= self._export(results.compiled, self._options.return_home)
            warnings += dict.fromkeys(of_export)
            self._outputs.write_json("summary.json", data | {"pictured": appraisal})
        print_facts(facts | warning_facts(warnings) | {"folder": self._store.folder})
        return data["success_rate"]

    def _earlier_picture(self, stored: StoredEpisode) -> tuple[dict[str, Any], Film] | None:
        """Without a logbook, or under edited models, only what was made at the time is true of the episode."""
        if stored.logbook and not models_differ(stored.code, self._group.code):
            return None
        folder = self._store.folder
        with suppress(OSError, ValueError, LookupError, TypeError):
            appraisal = json.loads((folder / "summary.json").read_bytes())["pictured"]
            alike = all(appraisal[name] == stored.columns[name] for name in ("success", "steps"))
            if alike and all(isinstance(appraisal[name], float | None) for name in ROUTE_FIGURES):
                sheet, animation = ((folder / name).read_bytes() for name in ("episode.png", "episode.gif"))
                return appraisal, Film(stored_images(folder / "tensorboard", _STILLS) or {0: sheet}, sheet, animation)
        return None

    def _picture(self, stored: StoredEpisode, recorded: Recorded | None) -> tuple[dict[str, Any], Film | None]:
        cell, number = self._cell, PICTURED_EPISODE
        recorded, alike = (recorded, True) if recorded else recover(cell, number, stored, self._group, self._device)
        if not alike:
            _LOG.warning("episode %d is not drawn: it was stored without its flight, and now goes otherwise", number)
            return unjudged(number, stored), None
        film = draw(cell, number, recorded, self._outputs, "episode")
        if models_differ(stored.code, self._group.code):
            return unjudged(number, stored), film
        return appraise(cell, number, recorded.logbook, self._device), film

    def _write_curves(self, cells: CellEvents, results: Results, film: Film | None) -> None:
        folder = self._store.folder
        mission = self._cell.mission
        shares = share_curves(Outline(mission.formula, tuple(mission.targets)), results)
        chart = draw_satisfaction(results, {curve.title: curve.values for curve in shares})
        self._outputs.write("satisfaction.png", chart)
        events = cells.of(0, results, f"{folder.parent.name}/{folder.name}")
        if film:
            for time, still in film.stills.items():
                events.add_image(_STILLS, still, time)
            events.add_image("episode/animation", film.animation)
        events.add_image("satisfaction/chart", chart)
        if calibration := Calibration.of(results):
            chart = draw_calibration({self._cell.planner.name: calibration})
            self._outputs.write("calibration.png", chart)
            events.add_image("calibration/chart", chart)
        events.write(event_file(folder / "tensorboard", results.episodes, (results.seconds, chart)))

    def _export(self, compile: bool, return_home: bool) -> dict[str, str]:
        cell = self._cell
        told = cell.mission.without(*cell.ignore)
        (poses,) = blind_routes(
            [told], cell.planner, particles=cell.particles, seed=cell.seed, device=self._device, compile=compile
        )
        files = route_files(cell.mission, poses.double().numpy(), return_home)
        withheld = [name for name in file_names(cell.mission) if name not in files]
        for name in withheld:  # those of an earlier export would pass for this one's
            self._outputs.remove(name)
        for name, text in files.items():
            self._outputs.write(name, text)
        if withheld:
            return {"exported": f"nothing to fly, since the route is not safe; to look at: {', '.join(files)}"}
        ending = "with a landing at home" if return_home else "in the air; return_home=true lands it"
        return {"exported": ", ".join(files), "route ends": ending}


def _timing_facts(summary: Summary) -> dict[str, str]:
    timings = summary.timings()
    facts = {"done": str(timings.pop(DONE_STEP))} if timings else {}
    sightings = [f"{column.removeprefix(FIRST_SIGHTING)}: {timing}" for column, timing in timings.items()]
    if len(sightings) > _MOST_SIGHTINGS_SHOWN:
        sightings[_MOST_SIGHTINGS_SHOWN:] = ["and others: see summary.json"]
    return facts | ({"first seen": "\n".join(sightings)} if sightings else {})


def _effort(data: dict[str, Any]) -> dict[str, str]:
    path = f"compiled in {data['compile_seconds']:.1f} s" if data["compiled"] else "not compiled"
    facts = {
        "time to finish": f"{data['mean_steps']:.1f} steps on average",
        "planning time": f"{data['planning_seconds']:.2f} s on {data['device']}, {path}",
        "plans": f"{data['plans']:,}, or {data['plans_per_second']:,.0f} a second",
        "candidates scored": f"{data['candidates']:,}",
    }
    if data["recoveries"]:
        facts["recoveries"] = f"{data['recoveries']:,} looks that no particle explained; try more particles"
    return facts

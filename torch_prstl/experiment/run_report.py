"""The files and the closing table of a plain run."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torch_prstl.experiment.curves import add_details, cell_events
from torch_prstl.experiment.flights import Flights
from torch_prstl.experiment.flyer import PICTURED_EPISODE
from torch_prstl.experiment.options import Options
from torch_prstl.experiment.replay import fly_alone, picture
from torch_prstl.experiment.simulate import blind_route
from torch_prstl.experiment.study import Study
from torch_prstl.experiment.summary import Totals
from torch_prstl.experiment.tally import COLUMNS, Tally, wilson_interval
from torch_prstl.report.autopilot import export_route
from torch_prstl.report.charts import draw_satisfaction
from torch_prstl.report.console import print_facts
from torch_prstl.report.files import write_bytes, write_csv, write_json
from torch_prstl.report.table import with_interval


def report_run(
    study: Study,
    tally: Tally,
    recorded: Flights | None,
    options: Options,
    device: torch.device,
    folder: Path,
) -> float:
    """`recorded` has the pictured episode's frames, unless another process flew it. Returns the success rate."""
    cell = study.cell(0, options.allow_code)
    has_false_alarms = getattr(cell.mission.camera, "false_alarm", 0) > 0
    columns = [name for name in COLUMNS if name != "true_success" or has_false_alarms]
    rows = zip(range(tally.episodes), *(tally.columns[name] for name in columns), strict=True)
    write_csv(folder / "episodes.csv", ["episode", *columns], rows)

    totals = Totals()
    totals.add(tally)
    summary = totals.summary()
    if has_false_alarms:
        summary["true_success_rate"] = tally.mean("true_success")
        summary["true_success_interval"] = wilson_interval(tally.total("true_success"), tally.episodes)
    write_json(folder / "summary.json", summary)  # the numbers stand even if drawing fails

    flights = recorded or fly_alone(cell, PICTURED_EPISODE, device, tally.compiled)
    pictured, film = picture(cell, PICTURED_EPISODE, flights, device, folder / "episode")
    write_json(folder / "summary.json", summary | {"pictured": asdict(pictured)})
    chart = draw_satisfaction(tally.mean_curve("satisfaction"), tally.satisfaction_std(), np.array(tally.singles))
    write_bytes(folder / "satisfaction.png", chart)

    events = cell_events(study, 0, tally, f"{folder.parent.name}/{folder.name}")
    add_details(events, cell.mission, tally)
    for time, still in film.stills.items():
        events.add_image("episode/steps", still, time)
    events.add_image("episode/animation", film.animation)
    events.add_image("satisfaction/chart", chart)
    events.write(folder / "tensorboard")

    facts = _facts(summary, tally) | pictured.facts()
    if options.export:
        route = blind_route(
            cell.mission.without(*cell.ignore),
            cell.planner,
            particles=cell.particles,
            seed=cell.seed,
            device=device,
            compile=tally.compiled,
        )
        files = export_route(cell.mission, route[:, :2].double().cpu().numpy(), folder)
        facts["exported"] = ", ".join(file.name for file in files)
    print_facts(facts | {"folder": folder})
    return tally.mean("success")


def _facts(summary: dict[str, Any], tally: Tally) -> dict[str, str]:
    facts = {"episodes": f"{tally.episodes:,}", "success (95% interval)": with_interval(*tally.success())}
    if "true_success_rate" in summary:
        facts["without false alarms"] = with_interval(summary["true_success_rate"], *summary["true_success_interval"])
    path = f"compiled in {tally.compile_seconds:.1f} s" if tally.compiled else "not compiled"
    facts |= {
        "time to finish": f"{summary['mean_steps']:.1f} steps on average",
        "planning time": f"{summary['planning_seconds']:.2f} s on {summary['device']}, {path}",
        "plans": f"{summary['plans']:,}, or {summary['plans_per_second']:,.0f} a second",
        "candidates scored": f"{summary['candidates']:,}",
    }
    if summary["recoveries"]:
        facts["recoveries"] = f"{summary['recoveries']:,} looks that no particle explained; try more particles"
    return facts

"""Describes a mission, and draws it with a first route."""

import logging
from pathlib import Path

from torch_prstl.belief.filter import prior_points
from torch_prstl.logic.formula import Predicate, atoms
from torch_prstl.logic.structure import forbidden_regions
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import keeps_apart
from torch_prstl.report.feasibility import find_route
from torch_prstl.report.outputs import set_aside
from torch_prstl.report.pictures.canvas import is_drawn_here
from torch_prstl.report.pictures.episode import draw_mission
from torch_prstl.runtime.console import print_facts
from torch_prstl.runtime.files import atomic
from torch_prstl.sweeps.batches import Schedule
from torch_prstl.sweeps.config.study import Study

_PRIOR_POINTS = 20_000
_LOG = logging.getLogger(__name__)


def check(study: Study, schedule: Schedule, allow_code: bool, folder: Path) -> None:
    """Of a sweep, every cell is checked and the first is described. The folder is left free for any later run."""
    cell = study.cell(min(schedule.cells), allow_code)
    mission, route = cell.mission, find_route(cell, allow_code)
    picture = draw_mission(mission, prior_points(mission, _PRIOR_POINTS).numpy(), route.poses.numpy(), route.is_found)
    path = folder / "check.png"
    if path.exists() and not is_drawn_here(path):
        set_aside(path, folder)
    with atomic(path) as file:
        file.write(picture)
    forbidden = forbidden_regions(mission.formula, mission.regions)
    predicates = [str(atom) for atom in atoms(mission.formula) if isinstance(atom, Predicate)]
    parameters = ", ".join(f"{name} = {value:g}" for name, value in mission.parameters.items())
    facts = {
        "formula": mission.formula,
        **({"parameters": parameters} if parameters else {}),
        "horizon": f"{mission.horizon} steps" + (f" of {mission.step_seconds:g} s" if mission.step_seconds else ""),
        **({"drones": _team_facts(mission)} if mission.drones else {}),
        "targets": ", ".join(mission.targets) or "none",
        "regions": ", ".join(name + " (forbidden)" * (name in forbidden) for name in mission.regions) or "none",
        **({"predicates": ", ".join(predicates)} if predicates else {}),
        "route": route.description,
    }
    if study.design:
        facts["cells"] = f"{study.size:,}; groups that share batches: {len(schedule.groups):,}"
    print_facts(facts | {"warnings": "\n".join(schedule.warnings) or "none", "picture": path})
    for warning in schedule.warnings:
        _LOG.warning("%s", warning)
    if schedule.refused:
        index, cause = min(schedule.refused.items())
        raise ValueError(f"{len(schedule.refused):,} cells are refused, first {study.design.name(index)}: {cause}")


def _team_facts(mission: Mission) -> str:
    return ", ".join(mission.drones) + f"; at least {mission.separation:g} m apart" * keeps_apart(mission)

"""The keywords that `Pilot` and `simulate` share, checked before any work."""

from typing import Any, NamedTuple

import torch

from torch_prstl.inputs import limits
from torch_prstl.inputs.errors import require_count
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.workload import check_workload, repays_compiling
from torch_prstl.runtime.device import resolve_device


class Setup(NamedTuple):
    mission: Mission
    planner: PlannerSettings
    particles: int
    device: torch.device
    compile: bool


def checked_setup(
    mission: Any,
    planner: Any,
    episodes: Any,
    particles: Any,
    seed: Any,
    beams: Any,
    lookahead: Any,
    device: Any,
    compile: Any,
    allow_code: bool,
) -> Setup:
    mission = load_mission(mission, allow_code=allow_code)
    settings = PlannerSettings.of(planner, beams, lookahead, allow_code)
    require_count("episodes", episodes, most=limits.MAX_EPISODES)
    require_count("seed", seed, least=None)
    particles = resolution_of(mission).particles if particles == "auto" else particles
    check_workload(mission, settings, particles)
    if compile not in (True, False, "auto"):
        raise ValueError(f"compile: must be True, False or 'auto', not {compile!r}")
    device = resolve_device(device)
    if compile == "auto":
        compile = repays_compiling(mission, settings, int(particles), int(episodes), device.type)
    return Setup(mission, settings, int(particles), device, bool(compile))

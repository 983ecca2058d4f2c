"""Flies a batch of episodes from Python, with no config and no folder."""

import logging
from collections.abc import Sequence
from contextlib import nullcontext
from typing import Any, Literal

import torch

from torch_prstl.interface.flights import Flights
from torch_prstl.interface.setup import checked_setup
from torch_prstl.planning.advice import advise
from torch_prstl.planning.settings import DEFAULT_PLANNER
from torch_prstl.planning.setup import Setup
from torch_prstl.planning.workload import footprint_of, require_memory
from torch_prstl.runtime.console import progress_bar
from torch_prstl.runtime.device import as_current
from torch_prstl.runtime.graph_pool import GraphPool, sharing
from torch_prstl.runtime.memory import fitting_episodes
from torch_prstl.runtime.tensors import pieces, zip_tensors
from torch_prstl.simulation import simulator
from torch_prstl.simulation.logbook import Logbooks

_QUIET_SECONDS = 2.0
_LOG = logging.getLogger(__name__)


def simulate(
    mission: Any,
    planner: Any = DEFAULT_PLANNER,
    episodes: int = 256,
    particles: int | Literal["auto"] = "auto",
    seed: int = 0,
    *,
    beams: int = 10,
    lookahead: int | None = None,
    device: str | torch.device = "auto",
    compile: bool | str = "auto",
    allow_code: bool = False,
    ignore: Sequence[str] = (),
    progress: bool = True,
) -> Flights:
    """Fly the episodes that the command flies with the same settings. The keywords are those of `Pilot`.

    The pilot is not told of the effects in `ignore`. With `progress`, work of more than two seconds shows a bar.

    >>> simulate("search", "greedy", episodes=2, particles=64).poses.shape
    torch.Size([2, 91, 3])
    """
    setup = checked_setup(mission, planner, episodes, particles, seed, beams, lookahead, device, compile, allow_code)
    mission, ignore = setup.mission, [ignore] if isinstance(ignore, str) else list(ignore)
    mission.without(*ignore)  # refuses an unknown effect
    require_memory(mission, setup.particles, 1, setup.device)
    for warning in advise(mission):
        _LOG.warning("%s", warning)
    most = fitting_episodes(setup.device, footprint_of(mission, setup.planner, setup.particles, int(episodes)), 1)
    options: dict[str, Any] = {"particles": setup.particles, "device": setup.device, "compile": setup.compile}
    kept = []
    graphs = GraphPool()
    worked_out: Setup = {}
    with progress_bar(int(episodes), _QUIET_SECONDS) if progress else nullcontext(lambda _: None) as advance:
        for numbers in pieces(torch.arange(episodes), most):
            batch = [simulator.Episode(mission, int(seed), number) for number in numbers.tolist()]
            options["setups"] = [worked_out] * len(batch)
            with as_current(setup.device), sharing(graphs):
                flown = simulator.simulate(batch, setup.planner, ignore=ignore, on_step=advance, **options)
            kept.append(
                (flown.success, flown.steps, Logbooks(flown.controls, flown.seen, flown.satisfaction, flown.poses))
            )
    return Flights(mission, int(seed), *zip_tensors(torch.cat, kept))

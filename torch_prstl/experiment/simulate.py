"""The simulator: it hides the targets and flies a batch of episodes to their ends."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.experiment.flight_log import FlightLog
from torch_prstl.experiment.flights import Flights
from torch_prstl.mission.schema import Mission
from torch_prstl.models.batch import join
from torch_prstl.models.hidden import HiddenWorld
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.settings import PlannerSettings


class Episode(NamedTuple):
    mission: Mission
    seed: int
    number: int


@torch.no_grad()
def simulate(
    episodes: Sequence[Episode],
    planner: PlannerSettings,
    *,
    particles: int,
    device: torch.device,
    compile: bool,
    ignore: Sequence[str] = (),
    record: Sequence[int] = (),
    on_step: Callable[[int, int], None] | None = None,
) -> Flights:
    """Fly episodes whose missions share a `batch_key`. The pilot is not told of the effects in `ignore`."""
    began = time.perf_counter()
    missions, seeds, numbers = zip(*episodes, strict=True)
    keys = episode_keys(seeds, numbers, device)
    hidden = HiddenWorld(missions, keys)
    distinct = {id(mission): mission for mission in missions}
    told = {key: mission.without(*ignore) if ignore else mission for key, mission in distinct.items()}
    controller = Controller([told[id(mission)] for mission in missions], keys, planner, particles, compile)
    log = FlightLog(controller, record)
    for now in range(controller.task.horizon + 1):
        flying = ~controller.finished
        reported, genuine = (part[..., 0] for part in hidden.look())
        pose = join(hidden.agent)[:, 0]
        clock = time.perf_counter() - controller.compiler.seconds
        controller.observe(pose, reported, torch.ones_like(reported))
        control = controller.plan(~controller.finished, record)
        unfinished = int((~controller.finished).sum())
        log.planning_seconds[now] = time.perf_counter() - controller.compiler.seconds - clock
        log.add(flying, genuine, control, hidden)
        if on_step is not None:
            on_step(now, unfinished)
        if unfinished == 0:
            break
        hidden.move(control)
    return log.close(time.perf_counter() - began)


@torch.no_grad()
def blind_route(
    mission: Mission, planner: PlannerSettings, *, particles: int, seed: int, device: torch.device, compile: bool
) -> Float[Tensor, "point state"]:
    """The poses flown, in the steady wind, while nothing is seen: to the horizon, unless that alone succeeds."""
    controller = Controller([mission], episode_keys([seed], [0], device), planner, particles, compile)
    poses = [controller.progress.pose.clone()]
    nothing = torch.zeros(1, len(mission.targets), dtype=torch.bool, device=device)
    for _ in range(mission.formula.horizon):
        controller.observe(poses[-1], nothing, ~nothing)
        if controller.progress.succeeded:
            break
        control = controller.plan(~controller.progress.succeeded)
        poses.append(join(controller.world.advance(poses[-1].unbind(1), control)))
    return torch.cat(poses).cpu()

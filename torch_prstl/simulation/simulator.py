"""The simulator: it hides the targets and flies a batch of episodes to their ends."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.estimation.tracker import Reports
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller, simulated_keys
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.setup import Setup
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.recorder import Recorder
from torch_prstl.simulation.recording import Recording
from torch_prstl.simulation.rehearsed import RehearsedController
from torch_prstl.simulation.stage import Stage


class Episode(NamedTuple):
    mission: Mission
    seed: int
    number: int


class Simulator:
    """Episodes whose missions share a `batch_key`, a step at a time.

    The pilot is not told of the effects in `ignore`. The rows in `record` get frames for pictures. `setups` are as for
    a `Controller`.
    """

    @torch.no_grad()
    def __init__(
        self,
        episodes: Sequence[Episode],
        planner: PlannerSettings,
        *,
        particles: int,
        device: torch.device,
        compile: bool,
        ignore: Sequence[str] = (),
        record: Sequence[int] = (),
        setups: Sequence[Setup] = (),
    ) -> None:
        self._began, self._record = time.perf_counter(), record
        missions, seeds, numbers = zip(*episodes, strict=True)
        keys = episode_keys(seeds, numbers, device)
        distinct = {id(mission): mission for mission in missions}
        told = {key: mission.without(*ignore) if ignore else mission for key, mission in distinct.items()}
        parts = [part.formula for part in mission_parts(missions[0].formula)]
        known = [told[id(one)] for one in missions]
        own_keys = simulated_keys(planner, keys)
        self.controller = RehearsedController(known, own_keys, planner, particles, compile, parts, setups)
        self._stage = Stage(HiddenWorld(missions, keys), self.controller)
        self._recorder = Recorder(self.controller, self._stage, record)
        self._control = torch.zeros_like(self.controller.progress.flying, dtype=torch.long)

    def clock(self) -> float:
        """Seconds since the start, without compilation."""
        return time.perf_counter() - self._began - self.controller.compiler.seconds

    @torch.no_grad()
    def step(self) -> int:
        """Look, plan and move. Returns the number of episodes that go on, which is 0 at the horizon."""
        controller, stage, replayer, began = (
            self.controller,
            self._stage,
            self.controller.compiler.replayer,
            self.clock(),
        )
        pose, reports, flying, genuine = replayer.run(stage.sense)
        self._control.copy_(controller.step(pose, reports, flying, False, self._record))
        self._recorder.add(genuine, self._control, self.clock() - began)
        if controller.unfinished:
            replayer.run(stage.hidden.step, self._control, changes=stage.hidden.tensors)
        return controller.unfinished

    def recording(self) -> Recording:
        return self._recorder.close(self.clock())


def simulate(
    episodes: Sequence[Episode],
    planner: PlannerSettings,
    *,
    on_step: Callable[[float], None] = lambda done: None,
    **options: Any,
) -> Recording:
    """Fly a `Simulator`, made with `options`, to its end. `on_step` hears of each advance, in episodes."""
    simulator = Simulator(episodes, planner, **options)
    steps, left = simulator.controller.task.horizon + 1, float(len(episodes))
    for now in range(steps):
        before, left = left, simulator.step() * (1 - now / steps)
        on_step(before - left)
        if not left:
            break
    return simulator.recording()


@torch.no_grad()
def blind_flights(
    missions: Sequence[Mission],
    planner: PlannerSettings,
    *,
    particles: int,
    seed: int,
    device: torch.device,
    compile: bool,
) -> tuple[Float[Tensor, "mission point drone state"], Int[Tensor, "mission step drone"]]:
    """The poses and controls, in the steady wind, while nothing is seen: to the horizon, or until all succeed."""
    count = len(missions)
    keys = simulated_keys(planner, episode_keys([seed] * count, [0] * count, device))
    controller = Controller(missions, keys, planner, particles, compile)
    poses, controls = [controller.progress.pose.clone()], torch.zeros_like(controller.intent)
    nothing = poses[0].new_zeros(*poses[0].shape[:2], len(controller.mission.targets), dtype=torch.bool)
    for now in range(controller.task.horizon):
        controller.observe(poses[-1], Reports(nothing, ~nothing))
        if controller.progress.succeeded.all():
            break
        controls[:, now] = controller.plan(~controller.progress.succeeded)
        poses.append(controller.team.advance(poses[-1], controls[:, now]))
    return torch.stack(poses, 1).cpu(), controls[:, : len(poses) - 1].cpu()


def blind_routes(
    missions: Sequence[Mission], planner: PlannerSettings, **options: Any
) -> Float[Tensor, "mission point drone state"]:
    """The poses of `blind_flights`."""
    return blind_flights(missions, planner, **options)[0]

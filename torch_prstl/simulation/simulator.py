"""The simulator: it hides the targets and flies a batch of episodes to their ends."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.runtime.tensors import join
from torch_prstl.simulation.flights import Flights
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.recorder import Recorder


class Episode(NamedTuple):
    mission: Mission
    seed: int
    number: int


class Simulator:
    """Episodes whose missions share a `batch_key`, a step at a time.

    The pilot is not told of the effects in `ignore`. The rows in `record` get frames for pictures.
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
    ) -> None:
        self._began, self._record = time.perf_counter(), record
        missions, seeds, numbers = zip(*episodes, strict=True)
        keys = episode_keys(seeds, numbers, device)
        self._hidden = HiddenWorld(missions, keys)
        distinct = {id(mission): mission for mission in missions}
        told = {key: mission.without(*ignore) if ignore else mission for key, mission in distinct.items()}
        parts = [part.formula for part in mission_parts(missions[0].formula)]
        self.controller = Controller([told[id(one)] for one in missions], keys, planner, particles, compile, parts)
        self._recorder = Recorder(self.controller, record)

    def clock(self) -> float:
        """Seconds since the start, without compilation."""
        return time.perf_counter() - self._began - self.controller.compiler.seconds

    @torch.no_grad()
    def step(self) -> int:
        """Look, plan and move. Returns the number of episodes that go on, which is 0 at the horizon."""
        controller, hidden = self.controller, self._hidden
        flying = ~controller.finished
        reported, genuine = (part[..., 0] for part in hidden.look())
        began = self.clock()
        controller.observe(join(hidden.agent)[:, 0], reported, torch.ones_like(reported))
        control = controller.plan(~controller.finished, self._record)
        unfinished = int((~controller.finished).sum())
        self._recorder.add(flying, genuine, control, hidden, self.clock() - began)
        if unfinished:
            hidden.move(control)
        return unfinished

    def flights(self) -> Flights:
        return self._recorder.close(self.clock())


def simulate(
    episodes: Sequence[Episode],
    planner: PlannerSettings,
    *,
    on_step: Callable[[int, int], None] = lambda time, unfinished: None,
    **options: Any,
) -> Flights:
    """Fly a `Simulator`, made with `options`, to its end."""
    simulator = Simulator(episodes, planner, **options)
    for now in range(simulator.controller.task.horizon + 1):
        unfinished = simulator.step()
        on_step(now, unfinished)
        if not unfinished:
            break
    return simulator.flights()


@torch.no_grad()
def first_route(
    mission: Mission, planner: PlannerSettings, *, particles: int, device: torch.device
) -> tuple[Float[Tensor, "point state"], float]:
    """The poses that the pilot means to fly from the start while nothing is seen, and its score for them."""
    controller = Controller([mission], episode_keys([0], [0], device), planner, particles, compile=False)
    poses = [controller.progress.pose.clone()]
    nothing = torch.zeros(1, controller.task.targets, dtype=torch.bool, device=device)
    controller.observe(poses[0], nothing, ~nothing)
    controller.plan(~controller.finished, [0])
    for control in controller.routes[0][0].tolist() if controller.routes else ():
        if control >= 0:
            poses.append(join(controller.world.advance(poses[-1].unbind(1), controller.keys.new_tensor([control]))))
    return torch.cat(poses).cpu(), float(controller.score())


@torch.no_grad()
def blind_routes(
    missions: Sequence[Mission],
    planner: PlannerSettings,
    *,
    particles: int,
    seed: int,
    device: torch.device,
    compile: bool,
) -> Float[Tensor, "mission point state"]:
    """The poses flown, in the steady wind, while nothing is seen: to the horizon, or until all have succeeded."""
    count = len(missions)
    controller = Controller(missions, episode_keys([seed] * count, [0] * count, device), planner, particles, compile)
    poses = [controller.progress.pose.clone()]
    nothing = torch.zeros(count, controller.task.targets, dtype=torch.bool, device=device)
    for _ in range(controller.task.horizon):
        controller.observe(poses[-1], nothing, ~nothing)
        if controller.progress.succeeded.all():
            break
        control = controller.plan(~controller.progress.succeeded)
        poses.append(join(controller.world.advance(poses[-1].unbind(1), control)))
    return torch.stack(poses, 1).cpu()

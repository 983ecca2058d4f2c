"""Timed flights of this package's planners and of the NumPy yardstick, in the same simulator."""

import resource
import sys
import time
from dataclasses import dataclass, field

import torch
from numpy_planner import NumpyPilot

from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.judge import judge
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.simulator import Episode, Simulator


@dataclass
class Timing:
    steps: list[float] = field(default_factory=list)  # seconds for each step in which there was a plan
    plans: int = 0
    candidates: int = 0
    whole: bool = True  # every episode was flown to its end

    @property
    def rate(self) -> float:
        return self.plans / sum(self.steps)

    @property
    def microseconds(self) -> float:
        return 1e6 * sum(self.steps) / self.candidates


def fly(
    mission: Mission,
    planner: PlannerSettings,
    numbers: range,
    device: torch.device,
    compile: bool,
    particles: int = 1024,
    seconds: float = float("inf"),
    most_steps: int | None = None,
) -> Timing:
    """Times the whole loop, simulator included and compilation left out, until the end or a limit."""
    episodes = [Episode(mission, 0, number) for number in numbers]
    simulator = Simulator(episodes, planner, particles=particles, device=device, compile=compile)
    controller, timing = simulator.controller, Timing()
    while sum(timing.steps) < seconds and len(timing.steps) != most_steps:
        began = simulator.clock()
        if not simulator.step():
            break
        timing.steps.append(simulator.clock() - began)
    if compile and not controller.compiler.ran:
        raise SystemExit("torch.compile is not usable here")
    timing.plans, timing.candidates = int(controller.progress.plans.sum()), int(controller.progress.candidates.sum())
    timing.whole = bool(controller.finished.all())
    return timing


def fly_numpy(mission: Mission, episodes: int) -> Timing:
    """Only the yardstick's own steps are timed."""
    timing, length = Timing(), mission.horizon + 1
    for number in range(episodes):
        hidden = HiddenWorld([mission], episode_keys([0], [number], torch.device("cpu")))
        pilot, past = NumpyPilot(mission, number), torch.zeros(1, len(mission.targets), length)
        for now in range(length):
            past[..., now] = seen = hidden.look()[0][:, 0, :, 0]
            if any(judge(mission, past, now)):
                break
            began = time.perf_counter()
            control = pilot.step(hidden.pose[0, 0].double().numpy(), seen[0].numpy())
            timing.steps.append(time.perf_counter() - began)
            hidden.move(torch.tensor([[control]]))
        timing.candidates += pilot.candidates
    timing.plans = len(timing.steps)
    return timing


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

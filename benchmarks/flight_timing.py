"""Timed flights of this package's planners and of the NumPy yardstick, in the same simulator."""

import resource
import sys
import time
from dataclasses import dataclass, field

import numpy as np
import torch
from numpy_planner import NumpyPilot

from torch_prstl.estimation.monitor import judge
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.simulator import Episode, Simulator


@dataclass
class Timing:
    before: float = 0.0  # seconds for setting up
    steps: list[float] = field(default_factory=list)  # and for each step in which there was a plan
    candidates: int = 0

    @property
    def seconds(self) -> float:
        return self.before + sum(self.steps)


def fly(
    mission: Mission, planner: str, numbers: range, device: torch.device, compile: bool, particles: int = 1024
) -> Timing:
    """Times the whole loop, simulator included and compilation left out."""
    episodes = [Episode(mission, 0, number) for number in numbers]
    simulator = Simulator(episodes, PlannerSettings(planner), particles=particles, device=device, compile=compile)
    times = [simulator.clock()]
    while simulator.step():
        times.append(simulator.clock())
    if compile and not simulator.controller.compiler.ran:
        raise SystemExit("torch.compile is not usable here")
    return Timing(times[0], np.diff(times).tolist(), int(simulator.controller.progress.candidates.sum()))


def fly_numpy(mission: Mission, episodes: int, first: int = 0) -> Timing:
    """Only the yardstick's own steps are timed."""
    timing, length = Timing(), mission.horizon + 1
    for number in range(first, first + episodes):
        hidden = HiddenWorld([mission], episode_keys([0], [number], torch.device("cpu")))
        pilot, past = NumpyPilot(mission, number), torch.zeros(1, len(mission.targets), length)
        for now in range(length):
            past[..., now] = seen = hidden.observation.reported[:, 0, :, 0]
            if any(judge(mission, past, now)):
                break
            began = time.perf_counter()
            control = pilot.step(hidden.pose[0, 0].double().numpy(), seen[0].numpy())
            timing.steps.append(time.perf_counter() - began)
            hidden.step(torch.tensor([[control]]))
        timing.candidates += pilot.candidates
    return timing


def peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device) / 2**20
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)

"""Two agents of one's own, each on three missions of regions alone. Run: python examples/own_agents.py"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import torch_prstl as prstl

# Nothing, then the eight directions of the compass.
PUSHES = torch.tensor([[0.0, 0.0], *([math.cos(k * math.pi / 4), math.sin(k * math.pi / 4)] for k in range(8))])


@dataclass(frozen=True)
class Holonomic:
    """Its state is x and y. It stays, or moves at its speed in any direction."""

    start: tuple[float, ...] = (1.0, 1.0)
    speed: float = 0.5
    controls = len(PUSHES)

    def step(self, state: Tensor, control: Tensor) -> Tensor:
        return state + self.speed * PUSHES.to(state.device)[control]


@dataclass(frozen=True)
class DoubleIntegrator:
    """Its state is x, y and their velocities. A control is an acceleration."""

    start: tuple[float, ...] = (1.0, 1.0, 0.0, 0.0)
    thrust: float = 0.1
    controls = len(PUSHES)

    def step(self, state: Tensor, control: Tensor) -> Tensor:
        push = self.thrust * PUSHES.to(state.device)[control]
        return state + torch.cat([state[..., 2:] + push / 2, push], -1)


def box(west: float, east: float, south: float, north: float) -> dict:
    return {"kind": "box", "x": [west, east], "y": [south, north]}


TASKS = {
    "reach and avoid": ("F[0,30] goal & G[0,30] !rock", {"goal": box(7, 8, 8, 9), "rock": box(3, 6, 3, 7)}),
    "narrow passage": (
        "F[0,40] goal & G[0,40] (field & !south & !north)",
        {"goal": box(8, 9, 1, 2), "south": box(4, 6, -1, 7), "north": box(4, 6, 7.4, 11), "field": box(0, 10, 0, 10)},
    ),
    "dwell": ("F[0,25] G[0,10] pad & F[0,50] dock", {"pad": box(7, 7.6, 7, 7.6), "dock": box(1, 2, 8, 9)}),
}


def mission(agent: Holonomic | DoubleIntegrator, task: str) -> dict:
    formula, regions = TASKS[task]
    return {"formula": formula, "area": {"x": [0, 10], "y": [0, 10]}, "agent": agent, "regions": regions}


def fly(agent: Holonomic | DoubleIntegrator, task: str) -> tuple[bool, Tensor]:
    """Whether the mission succeeded, and the states flown."""
    pilot, states = prstl.Pilot(mission(agent, task), device="cpu"), [torch.tensor([agent.start])]
    control = pilot.step(states[0], {})
    while not pilot.finished:
        states.append(agent.step(states[-1], control))
        control = pilot.step(states[-1], {})
    return bool(pilot.succeeded), torch.cat(states)


if __name__ == "__main__":
    for agent in (Holonomic(), DoubleIntegrator()):
        for task in TASKS:
            succeeded, states = fly(agent, task)
            print(f"{type(agent).__name__}, {task}: {'completed' if succeeded else 'failed'} at step {len(states) - 1}")

"""A drone whose battery does not last the way to the hiker, unless it recharges. Run: python examples/battery.py"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

import torch_prstl as prstl

CHARGER = {"kind": "circle", "center": [30, 60], "radius": 6}


@dataclass(frozen=True)
class Drone:
    """It flies on at 4 m a step and then turns. Over the charger its battery is full at once."""

    drain: float = 0.03
    coordinates = ("x", "y", "heading", "battery")
    start = (10.0, 10.0, math.pi / 4, 1.0)
    controls = 3

    def step(self, state: Tensor, control: Tensor) -> Tensor:
        x, y, heading, battery = state.unbind(-1)
        x, y = x + 4 * heading.cos(), y + 4 * heading.sin()
        charges = (x - CHARGER["center"][0]).hypot(y - CHARGER["center"][1]) <= CHARGER["radius"]
        turned = heading + (control - 1) * (math.pi / 6)
        return torch.stack([x, y, turned, torch.where(charges, 1.0, battery - self.drain)], -1)


MISSION = {
    "formula": "battery >= 0.2 U hiker",
    "horizon": 50,
    "area": {"x": [0, 130], "y": [0, 130]},
    "agent": Drone(),
    "camera": {"range": 15, "fov_deg": 60, "alpha": 0.9, "falloff": 800},
    "targets": {"hiker": {"prior": {"kind": "gaussian", "mean": [100, 100], "std": 5}}},
    "regions": {"charger": CHARGER},
}

if __name__ == "__main__":
    flights = prstl.simulate(MISSION, episodes=64)
    print(flights, f"lowest battery {flights.poses[..., 3].min():.2f}")
    flights.plot().savefig("battery.png")

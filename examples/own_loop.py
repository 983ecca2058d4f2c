"""Drive a Pilot from your own loop: a vehicle that strays, a camera that drops frames, and a restart in mid-air.

Run: python examples/own_loop.py
"""

import math
import random
import tempfile
from pathlib import Path

import torch_prstl as prstl


class Vehicle:
    """Stands in for your autopilot and your detector."""

    def __init__(self, seed: int) -> None:
        self.rng = random.Random(seed)
        self.pose = [30.0, 10.0, math.radians(70)]
        self.people = {"tom": (78.0, 66.0), "jerry": (22.0, 71.0)}

    def fly(self, speed: float, turn_deg: float) -> None:
        x, y, heading = self.pose
        x += speed * math.cos(heading) + self.rng.gauss(0, 0.5)
        y += speed * math.sin(heading) + self.rng.gauss(0, 0.5)
        self.pose = [x, y, heading + math.radians(turn_deg + self.rng.gauss(0, 3))]

    def look(self) -> dict[str, bool] | None:
        """None if the frame was dropped, which is not the same as seeing nobody."""
        if self.rng.random() < 0.1:
            return None
        return {name: self._in_view(*at) and self.rng.random() < 0.7 for name, at in self.people.items()}

    def _in_view(self, x: float, y: float) -> bool:
        dx, dy = x - self.pose[0], y - self.pose[1]
        bearing = math.remainder(math.atan2(dy, dx) - self.pose[2], math.tau)
        return math.hypot(dx, dy) <= 20 and abs(bearing) <= math.radians(30)


def fly(folder: Path) -> bool:
    mission = prstl.load_mission("search")
    pilot, vehicle = prstl.Pilot(mission), Vehicle(seed=0)
    while not pilot.finished:
        if pilot.time == 10:
            pilot.save(folder / "pilot.npz")
            pilot = prstl.Pilot.load(folder / "pilot.npz", mission)
        seen = vehicle.look()
        control = int(pilot.step(vehicle.pose, seen))
        found = "no picture" if seen is None else ", ".join(name for name in seen if seen[name])
        print(f"t = {pilot.time - 1:2}  score {float(pilot.probability):.3f}  {found}")
        vehicle.fly(mission.agent.speed, mission.agent.turns_deg[control])
    return bool(pilot.succeeded)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        print("success" if fly(Path(scratch)) else "failure")

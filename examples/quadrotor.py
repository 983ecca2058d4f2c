"""The Pilot flies `retrieve` on RotorPy's quadrotor: rigid-body dynamics, rotor drag, gusts and a geometric controller.

Run: pip install rotorpy; python examples/quadrotor.py [FLIGHTS]

The autopilot's setpoint moves along the legs that the pilot commands. The quadrotor lags, rounds the corners and is
blown about, and the pilot is given its true pose. Regions are judged on the true path, at the controller's rate.
"""

import logging
import math
import sys
from typing import Any, NamedTuple

import numpy as np
import torch
from rotorpy.controllers.quadrotor_control import SE3Control
from rotorpy.vehicles.hummingbird_params import quad_params
from rotorpy.vehicles.multirotor import Multirotor
from scipy.spatial.transform import Rotation

import torch_prstl as prstl

STEP_SECONDS, TICKS = 2.0, 200  # so 3 m/s, controlled at 100 Hz
MARGIN, DEADLINE, WIND = 1.5, 0.1, 2.0  # metres, seconds, and the standard deviation in metres a second


class Flight(NamedTuple):
    success: bool
    breach: bool
    errors: list[float]  # the distance from the setpoint at each tick


class Quadrotor:
    def __init__(self, start: list[float], rng: np.random.Generator) -> None:
        self.setpoint, self.heading, self.rng = np.array([*start[:2], 20.0]), start[2], rng
        hover = math.sqrt(quad_params["mass"] * 9.81 / 4 / quad_params["k_eta"])
        self.state = {
            "x": self.setpoint.copy(),
            "q": Rotation.from_euler("z", self.heading).as_quat(),
            "rotor_speeds": np.full(4, hover),
        } | {name: np.zeros(3) for name in ("v", "w", "wind")}
        self.vehicle, self.controller = Multirotor(quad_params, self.state), SE3Control(quad_params)
        self.errors: list[float] = []

    @property
    def pose(self) -> np.ndarray:
        return np.array([*self.state["x"][:2], Rotation.from_quat(self.state["q"]).as_euler("zyx")[0]])

    def fly(self, length: float, turn_deg: float) -> np.ndarray:
        """One leg along the present heading, while it yaws to the next. Gives the path."""
        velocity = length / STEP_SECONDS * np.array([math.cos(self.heading), math.sin(self.heading), 0])
        self.state["wind"], path = self.rng.normal(0, WIND, 3) * [1, 1, 0], []
        wanted = dict.fromkeys(("x_ddot", "x_dddot", "x_ddddot"), np.zeros(3))
        wanted |= {"x_dot": velocity, "yaw_dot": math.radians(turn_deg) / STEP_SECONDS}
        for _ in range(TICKS):
            self.heading += math.radians(turn_deg) / TICKS
            command = self.controller.update(0, self.state, wanted | {"x": self.setpoint, "yaw": self.heading})
            self.state = self.vehicle.step(self.state, command, STEP_SECONDS / TICKS)
            self.setpoint = self.setpoint + velocity * STEP_SECONDS / TICKS
            self.errors.append(math.dist(self.state["x"][:2], self.setpoint[:2]))
            path.append(self.state["x"][:2])
        return np.array(path)


def sees(camera: Any, pose: np.ndarray, place: np.ndarray, rng: np.random.Generator) -> bool:
    way = complex(*place - pose[:2]) * np.exp(-1j * pose[2])
    in_view = abs(way) <= camera.range and abs(np.angle(way, deg=True)) <= camera.fov_deg / 2
    return bool(in_view and rng.random() < camera.alpha * math.exp(-(abs(way) ** 2) / camera.falloff))


def fly(seed: int, deadline: float | None = DEADLINE) -> Flight:
    mission = prstl.load_mission(prstl.load_mission("retrieve").to_dict() | {"margin": MARGIN})
    pilot, rng, start = prstl.Pilot(mission, compile=False), np.random.default_rng(seed), mission.agent.start
    base, tower = mission.regions["base"], np.array(mission.regions["tower"].points)
    people = {}
    for name in mission.targets:  # before its first look, the pilot's particles are a sample of the prior
        particles = pilot.belief(name)[0][0]
        people[name] = particles[rng.integers(len(particles)), :2].numpy().astype(float)
    drone = Quadrotor([start.x, start.y, math.radians(start.heading_deg)], rng)
    path, trace = drone.pose[None, :2], []
    for time in range(mission.horizon + 1):
        seen = {name: sees(mission.camera, drone.pose, place, rng) for name, place in people.items()}
        in_tower = ((path >= tower.min(0)) & (path <= tower.max(0))).all(1)
        at_base = np.linalg.norm(path - base.center, axis=1) <= base.radius
        trace.append(seen | {"tower": bool(in_tower.any()), "base": bool(at_base.any())})
        control = int(pilot.step(drone.pose, seen, deadline=deadline if time else None))
        if pilot.finished:
            break
        path = drone.fly(*mission.agent.moves[control])
        if way := rng.integers(9):  # a random walk stays, or takes one of eight directions
            angle = way * math.tau / 8
            people["first"] += mission.targets["first"].motion.speed * np.array([math.cos(angle), math.sin(angle)])
    signals = {name: torch.tensor([step[name] for step in trace]) for name in trace[0]}
    return Flight(bool(prstl.probability(mission.formula, signals)[0]), bool(signals["tower"].any()), drone.errors)


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    flights = [fly(seed) for seed in range(int(sys.argv[1]) if sys.argv[1:] else 50)]
    successes, breaches, errors = zip(*flights, strict=True)
    errors = np.concatenate(errors)
    print(f"success {np.mean(successes):.2f} in {len(flights)} flights; breaches {sum(breaches)}")
    print(f"tracking error: {np.sqrt(np.mean(errors**2)):.2f} m root mean square, {errors.max():.2f} m at most")

"""Small missions, and ways to fly them, for the tests of models and planners."""

import math

import torch
from mission_files import mission_data

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Batch
from torch_prstl.planning.tour.config import TourConfig
from torch_prstl.planning.tour.prepare import prepare
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.simulation.simulator import Episode, blind_routes, simulate

CPU = torch.device("cpu")


def mission(formula="F[0,9] tom", changes=None, **sections):
    return prstl.load_mission(mission_data(changes, formula=formula, **sections))


def target(x, y, std=2, speed=None):
    motion = {"kind": "random_walk", "speed": speed} if speed else {"kind": "static"}
    return {"prior": {"kind": "gaussian", "mean": [x, y], "std": std}, "motion": motion}


def start(x, y, heading_deg):
    return {"agent.start": {"x": x, "y": y, "heading_deg": heading_deg}}


def circle(x, y, radius=5):
    return {"kind": "circle", "center": [x, y], "radius": radius}


def box(west, south, east, north):
    return polygon((west, south), (east, south), (east, north), (west, north))


def polygon(*points, outside=False):
    return {"kind": "polygon", "points": [list(point) for point in points], "outside": outside}


def start_pose(flown):
    return [flown.agent.start.x, flown.agent.start.y, math.radians(flown.agent.start.heading_deg)]


def problem_of(*missions, particles=8, changes=None):
    return prepare(
        Batch(missions, [{} for _ in missions], particles, CPU, Compiler(False)), TourConfig().changed(changes or {})
    )[0]


def tune(monkeypatch, changes):
    """Every default planner that is made from now on has these changes to its config."""
    config = TourConfig().changed(changes)
    monkeypatch.setattr("torch_prstl.planning.tour.planner.prepare", lambda batch, _: prepare(batch, config))


def incumbent_of(pilot, drone=0):
    return pilot._controller.policy.plans.incumbents[drone]


def fly(flown, planner="tour", episodes=4, particles=128, beams=10, lookahead=None, compile=False, **options):
    numbers = range(episodes) if isinstance(episodes, int) else episodes
    settings = PlannerSettings(planner, beams, lookahead)
    options = {"device": CPU, **options}
    return simulate([Episode(flown, 0, k) for k in numbers], settings, particles=particles, compile=compile, **options)


def route(flown, planner="tour", particles=256):
    poses = blind_routes([flown], PlannerSettings(planner), particles=particles, seed=0, device=CPU, compile=False)
    return flown.as_shown(poses[0], 1)

"""Small team missions, and a plain check of how close their drones came."""

import itertools

import numpy as np
from mission_files import mission_data

import torch_prstl as prstl

NAMES = ("alpha", "bravo", "charlie")


def drone(x, y, heading_deg=90, **keys):
    return {"start": {"x": x, "y": y, "heading_deg": heading_deg}, "speed": 6, "turns_deg": [0, 45, -45], **keys}


def team_data(formula="F[0,9] tom", drones=None, **sections):
    agents = dict(zip(NAMES, drones or (drone(40, 10), drone(60, 10)), strict=False))
    data = mission_data(**{"formula": formula, "agents": agents, "separation": 5} | sections)
    del data["agent"]
    return data


def team(*arguments, **sections):
    return prstl.load_mission(team_data(*arguments, **sections))


def least_gap(poses):
    """Of [time, drone, state], sampled finely along each leg."""
    places, shares = np.asarray(poses, float)[..., :2], np.linspace(0, 1, 201)[:, None, None, None]
    fine = places[:-1] + shares * (places[1:] - places[:-1])
    pairs = itertools.combinations(range(places.shape[1]), 2)
    return min(np.linalg.norm(fine[..., one, :] - fine[..., other, :], axis=-1).min() for one, other in pairs)


def least_gap_of(flights):
    return min(least_gap(poses[: steps + 1]) for poses, steps in zip(flights.poses, flights.steps, strict=True))

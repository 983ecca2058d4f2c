"""The pilot in a real control loop. The clock counts the depths searched, so nothing depends on the machine's speed."""

import runpy
from pathlib import Path

import numpy as np
import pytest
import torch
from flying import circle, fly, mission, start, start_pose, target
from teams import drone, least_gap_of, team

import torch_prstl as prstl

PROJECT = Path(__file__).parents[3]
LOOP = runpy.run_path(str(PROJECT / "benchmarks/control_loop.py"))
pytestmark = pytest.mark.usefixtures("unchecked_shapes")


@pytest.mark.parametrize("seed", [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 16))])
def test_no_deadline_lost_picture_dropout_or_error_leads_to_a_breach(seed, clock):
    rng = np.random.default_rng(seed)
    errand, depths = LOOP["mission_of"](rng, 1 + seed % 3, 1.0), (0, 6, 12, 20)[seed % 4]
    assert not LOOP["fly"](errand, seed, rng.uniform(0.01, 0.05), depths, particles=64, beams=4).breach


def drift(errand, clock, error, steps=12):
    """The depths searched after the first step, when the pilot is told of a pose that is off by `error`."""
    pilot, pose = prstl.Pilot(errand, particles=64), torch.tensor(start_pose(errand))
    for time in range(steps):
        control = pilot.step(pose + torch.tensor([error, 0, 0]) * (time > 0), dict.fromkeys(errand.targets, False))
        clock.depths *= time > 0
        pose = pilot._controller.team.advance(pose[None, None], control[None])[0, 0]
    return clock.depths


def test_an_error_within_the_margin_causes_no_search_and_one_far_beyond_it_does(clock):
    sections = {"targets": {}, "regions": {"pond": circle(40, 40, 9), "pad": circle(60, 90)}, "margin": 1}
    errand = mission("F[0,30] pad & G[0,30] !pond", **sections)
    assert [drift(errand, clock, error) > 0 for error in (0, 0.03, 0.9, 4)] == [False, False, False, True]


@pytest.mark.slow
def test_a_small_error_costs_no_more_than_a_large_one_on_a_long_flight(clock):
    regions = {"pond": circle(40, 40, 9), "pad": circle(60, 90)}
    errand = mission("F[0,30] pad & G[0,300] !pond", targets={}, regions=regions)
    small, large = (drift(errand, clock, error) for error in (0.03, 2))
    assert small <= large < 150


@pytest.mark.parametrize("planner", ["tour", "paper"])
@pytest.mark.parametrize(("margin", "is_clear"), [(0, False), (3, True)])
def test_routes_keep_the_margin_from_forbidden_ground(planner, margin, is_clear):
    sections = {"targets": {"tom": target(50, 85)}, "regions": {"pond": circle(41, 40, 8)}, "margin": margin}
    flights = fly(mission("F[0,12] tom & G[0,12] !pond", start(50, 10, 90), **sections), planner, episodes=1)
    places = flights.poses[0, : flights.steps[0] + 1, 0, :2].numpy() - [41, 40]
    assert (LOOP["gap"](places[:-1], places[1:]).min() >= 8 + 3) == is_clear


@pytest.mark.parametrize(("margin", "is_clear"), [(0, False), (2, True)])
def test_drones_keep_both_their_margins_from_each_other(margin, is_clear):
    sections = {"targets": {}, "regions": {"east": circle(90, 50), "west": circle(10, 50)}, "margin": margin}
    errand = team("F[0,16] east@alpha & F[0,16] west@bravo", [drone(20, 47, 0), drone(80, 53, 180)], **sections)
    flights = fly(errand, episodes=1)
    assert flights.success.all() and (least_gap_of(flights) >= 5 + 2 * 2) == is_clear


@pytest.mark.slow
def test_the_quadrotor_example_tracks_within_its_margin_and_succeeds():
    example = runpy.run_path(str(PROJECT / "examples/quadrotor.py"))
    success, breach, errors = example["fly"](0, deadline=None)
    assert success and not breach and 0.1 < max(errors) < example["MARGIN"]

import cmath
import itertools
import math
import random
from types import SimpleNamespace

import pytest
import torch
from flying import box, circle, fly, mission, route, start, target

import torch_prstl as prstl

TURNS = [0, math.pi / 4, -math.pi / 4]


def poses(count, low, high):
    rng = random.Random(0)
    return [(rng.uniform(low, high), rng.uniform(low, high), rng.uniform(-3, 3)) for _ in range(count)]


def first_controls(flown, planner, starts):
    pilot = prstl.Pilot(flown, planner, len(starts), particles=32)
    return pilot.step(starts, None).tolist(), pilot


def leg(pose, *turns):
    """The place and heading after each of `turns`."""
    place, heading = complex(*pose[:2]), pose[2]
    for turn in turns:
        place, heading = place + cmath.rect(6, heading), heading + turn
    return place, heading


def test_random_controls_are_equally_likely_and_fresh_at_each_step():
    controls = fly(mission("F[2,2] tom"), "random", 900, particles=2).controls[..., 0]
    assert (3 * controls[:, 0] + controls[:, 1]).bincount().tolist() == pytest.approx([100] * 9, abs=30)


def test_a_baseline_scores_the_run_so_far():
    pilot = prstl.Pilot(mission("G[0,1] !tom & F[0,5] tom"), "random", particles=2)
    scores = []
    for seen in (False, False, False, True):
        pilot.step([70, 60, 1], {"tom": seen})
        scores.append((float(pilot.probability), bool(pilot.hopeless)))
    assert scores == [(0, False)] * 3 + [(1, False)]


def test_greedy_takes_the_look_with_most_to_gain_less_what_it_risks():
    flown = mission("F[0,9] tom & G[0,9] !guard", targets={"tom": target(47, 50, 9), "guard": target(58, 54, 9)})
    starts = poses(40, 35, 65)
    controls, pilot = first_controls(flown, "greedy", starts)
    tom, guard = (torch.view_as_complex(pilot.belief(name)[0]) for name in flown.targets)

    def chance(points, place, heading):
        offset = (points - place) * cmath.rect(1, -heading)
        in_view = (offset.abs() <= 20) & (offset.angle().abs() <= math.pi / 6)
        return float((0.9 * (-offset.abs().square() / 800).exp() * in_view).mean())

    for row, pose in enumerate(starts):
        gains = [chance(tom[row], *leg(pose, turn)) - chance(guard[row], *leg(pose, turn)) for turn in TURNS]
        assert gains[controls[row]] > max(gains) - 1e-4


@pytest.mark.parametrize(
    ("formula", "control"), [("F[0,40] left & F[0,40] right", 1), ("F[9,40] left & F[0,40] right", 2)]
)
def test_greedy_heads_for_the_goal_that_it_can_have_soonest(formula, control):
    flown = mission(formula, targets={"left": target(50, 90)}, regions={"right": circle(50, 0)})
    assert first_controls(flown, "greedy", [(44, 50, 0)])[0] == [control]


@pytest.mark.parametrize("planner", ["greedy", "lawnmower"])
@pytest.mark.parametrize(("window", "avoids"), [("[2,2]", True), ("[1,1]", True), ("[3,9]", False)])
def test_a_baseline_keeps_out_of_what_is_banned_in_the_next_two_steps(planner, window, avoids):
    sections = {"targets": {"tom": target(95, 50)}, "regions": {"pole": circle(22, 50, 2)}}
    flown = mission(f"F[0,30] tom & G{window} !pole", **sections)
    assert (first_controls(flown, planner, [(10, 50, 0)])[0] != [0]) == avoids


@pytest.mark.parametrize(
    ("x", "y", "camera", "lanes"),
    [
        (-30, 25, {}, [30, -50, 70, -90, 70, -50, 30, -50]),
        (140, 99, {}, [-90, 70, -50, 30, -50, 70]),
        (0, 65, {}, [70, -50, 30, -50]),
        (0, 45, {}, [50, -70, 90, -70]),
        (0, -5, {"camera.range": 23}, [30, -50, 70]),
        (0, 140, {"camera.fov_deg": 360}, [80, -40, 80]),
        (0, 30, {"camera.fov_deg": 360, "camera.range": 50, "camera.falloff": math.inf}, [60, -60, 60]),
    ],
)
def test_the_lawnmower_flies_lanes_a_swath_apart_to_the_far_side_and_back(x, y, camera, lanes, unchecked_shapes):
    # Each lane is its y, negative if it is flown westward.
    agent = {**start(x, y, 90), "agent.speed": 12, "agent.turns_deg": list(range(-180, 180, 2))}
    flown = mission(f"F[0,{19 * len(lanes)}] tom", {**agent, **camera}, area={"x": [-40, 160], "y": [20, 100]})
    places = route(flown, "lawnmower", particles=2)[:, :2].tolist()
    crossings = [math.copysign(b[1], b[0] - a[0]) for a, b in itertools.pairwise(places) if (a[0] < 60) != (b[0] < 60)]
    assert crossings[: len(lanes)] == pytest.approx(lanes, abs=1)
    along = torch.tensor(places)[:, 0]
    assert -52 < along.min() < -28
    assert 148 < along.max() < 172


def test_a_step_is_no_risk_if_some_step_after_it_stays_clear():
    rail = SimpleNamespace(start=(0,), controls=2, step=lambda x, control: x + 2 * control[..., None] - 1)
    blind = SimpleNamespace(likelihood=lambda agent, target: 0 * target[..., 0])
    regions = {"goal": circle(9, 0, 1), "wall": box(1.5, -1, 5, 1)}
    flown = mission("F[0,20] goal & G[0,5] !wall", agent=rail, camera=blind, targets={}, regions=regions)
    assert first_controls(flown, "lawnmower", [[0.0], [1.0]])[0] == [1, 0]

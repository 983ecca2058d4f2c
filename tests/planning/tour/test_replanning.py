"""When a pilot replans, on how many scenarios, and what it keeps of each plan."""

import math

import pytest
import torch
from flying import CPU, circle, incumbent_of, mission, start, start_pose, target
from teams import drone, team

import torch_prstl as prstl
from torch_prstl.models.team import build_team, start_poses

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

SURE = {"camera": {"range": 30, "fov_deg": 360, "alpha": 1, "falloff": math.inf}}


def planned(flown, seen=None):
    pilot = prstl.Pilot(flown, particles=32, beams=1)
    return pilot, pilot.step(flown.as_shown(start_poses([flown]), 1), seen)


@pytest.mark.parametrize(
    ("formula", "people", "shape"),
    [
        ("G[0,20] t0", 1, (256, 20, False)),
        ("G[0,20] distance(t0) > 3", 1, (256, 20, True)),
        ("G[0,20] t0 & P<0.1 [F[0,20] t1]", 2, (1024, 20, False)),
        ("G[0,400] (t0 | t1 | t2 | t3 | t4 | t5 | t6 | t7)", 8, (192, 256, False)),  # within 400,000 pairs
    ],
)
def test_the_scenarios_suit_the_mission(formula, people, shape):
    flown = mission(formula, targets={f"t{at}": target(50, 50) for at in range(people)})
    scenarios = prstl.Pilot(flown, particles=8)._controller.policy.scenarios
    assert scenarios.shape(0) == shape
    assert scenarios.shape(flown.horizon - 5).steps == 5


@pytest.mark.parametrize(
    ("formula", "alpha", "due"), [("G[1,20] a", 1, 8), ("G[1,6] a", 1, 3), ("G[1,20] a", 0.97, 1), ("G[1,1] a", 1, 1)]
)
def test_a_sure_route_is_kept_longer_but_for_no_more_than_half_its_length(formula, alpha, due):
    pilot, _ = planned(
        mission(formula, SURE | {"camera.alpha": alpha, "camera.range": 900}, targets={"a": target(9, 9)})
    )
    assert int(incumbent_of(pilot).due) == due


def test_a_mission_that_no_scenario_completes_is_not_called_hopeless():
    pilot, _ = planned(mission("G[1,4] a", targets={"a": target(95, 95)}))
    assert float(pilot.probability) == pytest.approx(1e-3)


def test_a_team_is_hopeless_if_one_of_its_drones_cannot_meet_the_constraint():
    flown = team("G[1,4] a & F[0,4] far@alpha", targets={"a": target(50, 30)}, regions={"far": circle(5, 95)})
    assert float(planned(flown)[0].probability) == 0


@pytest.mark.parametrize(("formula", "score"), [("F[0,6] a", 0), ("F[0,6] a | G[0,6] !rock", 1)])
def test_a_team_with_no_drone_left_scores_what_its_flight_so_far_does(formula, score):
    flown = team(formula, targets={"a": target(50, 40)}, regions={"rock": circle(5, 95)})
    pilot, control = planned(flown)
    pose = build_team([flown], CPU).advance(start_poses([flown]), control)
    pilot.step(pose, None, flying=[[False, False]])
    assert float(pilot.probability) == score


def test_the_estimate_of_the_disturbance_is_half_the_latest_error_and_then_fades():
    flown = mission("F[0,14] goal", start(5, 50, 0), targets={}, regions={"goal": circle(70, 50)})
    pilot, models, pose = prstl.Pilot(flown, beams=1), build_team([flown], CPU), torch.tensor([[start_pose(flown)]])
    estimates = []
    for push in (0, 0.4, 0, 0, 5, 0):
        pose[0, 0, 1] += push
        pose = models.advance(pose, pilot.step(pose[0], None)[None])
        estimates.append(float(incumbent_of(pilot).disturbance))
    assert estimates == pytest.approx([0, 0.2, 0.18, 0.162, 0.6, 0.54], abs=1e-4)  # at most a tenth of a step


def test_a_camera_without_pictures_is_counted_out_until_it_has_one_again():
    flown = team("F[0,12] a", [drone(40, 10), drone(60, 10)], targets={"a": target(50, 70)})
    pilot, models = prstl.Pilot(flown, particles=32, beams=1), build_team([flown], CPU)
    pose, blind = start_poses([flown]), []
    for looked in (True, False, False, False, True):
        control = pilot.step(pose, {"a": [[False, False]]}, [[True, looked]])
        pose, policy = models.advance(pose, control), pilot._controller.policy
        blind.append(policy.plans.team.blind(policy.problem.config)[0, :, 0].tolist())
    assert blind == [[False, False]] * 3 + [[False, True], [False, False]]


@pytest.mark.parametrize(("alpha", "is_rough"), [(1, False), (0.9, True)])
def test_a_score_is_rough_only_if_its_route_may_need_replanning(alpha, is_rough):
    flown = mission("G[1,6] a", SURE | {"camera.alpha": alpha, "camera.range": 900}, targets={"a": target(9, 9)})
    assert bool(planned(flown)[0]._controller.is_rough) is is_rough

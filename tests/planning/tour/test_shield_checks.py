"""What the shield finds along straight routes, which go east from x = 0 at 6 m a step."""

import math
from types import SimpleNamespace

import pytest
import torch
from flying import box, circle, mission, start
from scipy.stats import norm
from teams import drone, team

import torch_prstl as prstl
from torch_prstl.planning.tour.shield import _first_by

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

REGIONS = {"wall": box(27, 60, 39, 90), "goal": circle(48, 50, 3)}


def alone(formula, **changes):
    return mission(formula, start(0, 50, 0) | changes, targets={}, regions=REGIONS)


def situation(flown, starts, disturbance=0.0):
    """The policy, and a request for drones at these (x, y, heading)."""
    policy = prstl.Pilot(flown, beams=1)._controller.policy
    zero = torch.zeros(1, dtype=torch.long)
    return policy, SimpleNamespace(
        rows=zero,
        variant=zero,
        agents=tuple(torch.tensor([one], dtype=torch.float).unbind(1) for one in starts),
        flying=torch.ones(1, len(starts), dtype=torch.bool),
        disturbance=torch.tensor([disturbance]),
        past=torch.zeros(1, len(flown.signals.names), 1),
        time=0,
    )


def checked(flown, *starts, steps=10, disturbance=0.0):
    policy, request = situation(flown, starts, disturbance)
    controls = torch.zeros(1, 1, flown.horizon, dtype=torch.long)
    controls[..., steps:] = -1
    tracks = [policy.shield._track(one, request, controls) for one in policy.drones]
    return policy.shield._check(request, policy.shield._scene(request), tracks)


def test_a_breach_is_timed_and_a_broken_stay_is_told_apart_from_it():
    flown = alone("G[0,10] !wall & G[3,10] goal")
    for y, steps, breach, kept in ((65, 10, 4, 2), (50, 10, math.inf, 2), (65, 2, math.inf, math.inf)):
        check = checked(flown, (0, y, 0), steps=steps)
        assert (float(check.steps_to_breach), float(check.kept_steps)) == (breach, kept)


@pytest.mark.parametrize(("y", "steps", "verdict"), [(50, 10, (0, 1)), (45, 10, (1, 0)), (50, 6, (0, 0))])
def test_a_route_meets_its_goal_or_misses_it_or_ends_too_soon_to_say(y, steps, verdict):
    check = checked(alone("F[0,9] goal", horizon=10), (0, y, 0), steps=steps)
    assert (check.failed, check.complete) == verdict


def test_legs_within_the_margin_count_less_the_later_they_are():
    flown = alone("G[0,10] !wall", margin=1)
    assert float(checked(flown, (0, 59.5, 0)).intrusion) == pytest.approx(0.8**4 + 0.8**5 + 0.8**6)
    assert float(checked(flown, (0, 58.5, 0)).intrusion) == 0


def test_the_risk_is_the_chance_that_four_steps_of_error_cross_the_edge():
    flown = mission("G[0,10] !wall", start(0, 50, 0), targets={}, regions={"wall": REGIONS["wall"]})
    risk = checked(flown, (0, 59.5, 0), disturbance=0.4).risk
    assert float(risk) == pytest.approx(3 * norm.cdf(-0.5 / 0.8), abs=0.03)


def test_two_drones_that_meet_head_on_break_their_separation():
    flown = team("G[0,10] !wall", [drone(0, 20, 0), drone(60, 20, 180)], targets={}, regions=REGIONS)
    met, passed = (checked(flown, (0, 20, 0), (60, y, math.pi)) for y in (24, 26))
    assert (float(met.steps_to_breach), bool(met.apart)) == (4, False)
    assert (float(passed.steps_to_breach), bool(passed.apart)) == (math.inf, True)


@pytest.mark.parametrize(
    ("y", "within_margin", "passes"), [(50, False, True), (59.5, False, False), (59.5, True, True), (61, True, False)]
)
def test_a_drifted_drone_needs_room_to_spare_only_beyond_its_margin(y, within_margin, passes):
    policy, request = situation(alone("G[0,10] !wall", margin=1), [(0, y, 0)])
    policy.plans.incumbents[0].controls.zero_()
    assert policy.shield.passes(request, policy.plans, torch.tensor([within_margin])).tolist() == [passes]


def test_options_are_ranked_by_one_key_after_another():
    keys = torch.tensor([[1, 0, 0, 0], [0, 2, 1, 1], [0, 0, 5, 4]])[:, None]
    assert _first_by(*keys).tolist() == [3]

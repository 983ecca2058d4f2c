"""The clock here is a count of the depths searched, so nothing depends on the machine's speed."""

import math

import pytest
import torch
from flying import circle, mission, start_pose, target
from teams import drone, least_gap, team

import torch_prstl as prstl
from torch_prstl.runtime import compiler

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
PEOPLE = {"a": target(35, 30, 4), "b": target(70, 70, 6)}


def flown(pilot, clock, limits, steps=24):
    """The poses, and the depths searched at each step. `a` is seen at step 2."""
    controller, costs = pilot._controller, []
    poses = [controller.progress.pose.clone()]
    for time in range(steps):
        before, pose = clock.depths, pilot.mission.as_shown(poses[-1], 1)
        control = pilot.step(pose, {"a": time == 2, "b": False}, deadline=limits(time))
        costs.append(clock.depths - before)
        poses.append(controller.team.advance(poses[-1], control.view(1, -1)))
    return torch.cat(poses), costs


@pytest.mark.parametrize("planner", ["tour", "paper"])
def test_a_search_stops_in_time_and_still_heads_for_the_target(planner, clock, caplog):
    errand = mission("F[0,9] a & F[0,24] b", targets=PEOPLE)
    _, free = flown(prstl.Pilot(errand, planner, particles=64), clock, lambda _: None, 4)
    poses, costs = flown(prstl.Pilot(errand, planner, particles=64), clock, lambda _: 7)
    assert max(costs) <= 7 and max(costs) < max(free)
    assert (poses[:, 0, :2] - torch.tensor([70, 70])).norm(dim=1).min() < 20
    assert caplog.text.count("cut a search short") == 1


@pytest.mark.parametrize("limit", [0, 8])
def test_a_route_that_keeps_its_promise_is_not_given_up_for_one_that_was_cut_short(limit, clock):
    regions = {"pond": circle(55, 50, 14), "pad": circle(85, 30)}
    errand = mission("F[0,9] a & F[0,24] b & F[0,24] pad & G[0,24] !pond", targets=PEOPLE, regions=regions)
    pilot = prstl.Pilot(errand, particles=64)
    _, costs = flown(pilot, clock, lambda time: limit if time else None, 25)
    pond, pad = pilot._controller.progress.past[0, 2:].amax(1)
    assert (pond, pad) == (0, 1) and 0 < max(costs[1:]) <= max(limit, 1)


def test_a_team_in_a_hurry_keeps_apart(clock):
    errand = team("F[0,9] a & F[0,24] b", [drone(30, 10), drone(40, 10)], targets=PEOPLE, separation=8)
    assert least_gap(flown(prstl.Pilot(errand, particles=64), clock, lambda time: 0 if time else None)[0]) >= 8


def test_an_ample_deadline_changes_nothing_and_never_waits_for_the_compiler(clock, monkeypatch):
    errand = mission("F[0,9] a & F[0,24] b", targets=PEOPLE)
    free, _ = flown(prstl.Pilot(errand, particles=64), clock, lambda _: None, 6)
    monkeypatch.setattr(compiler.Compiler, "_first", lambda *_, **__: pytest.fail("it compiled"))
    assert torch.equal(flown(prstl.Pilot(errand, particles=64, compile=True), clock, lambda _: 999, 6)[0], free)


@pytest.mark.parametrize("value", ["1", math.nan, True])
def test_a_deadline_that_is_no_number_is_refused(value):
    pilot = prstl.Pilot(mission(), "random", particles=8)
    with pytest.raises(ValueError, match="deadline: must be the seconds"):
        pilot.step(start_pose(mission()), None, deadline=value)
    assert pilot.time == 0

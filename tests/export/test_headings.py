"""The exported items, flown again as PX4 and as ArduCopter read them."""

import json
import math

import numpy as np
import pyproj
import pytest
import torch
from mission_files import ORIGIN, SITE, local, mission_data
from pymavlink import mavwp

import torch_prstl as prstl
from torch_prstl.export.autopilot import route_files
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.team import build_team, start_poses
from torch_prstl.simulation.hidden import HiddenWorld

pytestmark = pytest.mark.usefixtures("unchecked_shapes")

WAYPOINT, LAND, TAKEOFF, DELAY, SPEED, ROI = 16, 21, 22, 93, 178, 201
AUTOPILOTS = ("PX4", "ArduCopter")
GEOD = pyproj.Geod(ellps="WGS84")


def items_in(files, name, folder=None):
    if name == "route.plan":
        items = json.loads(files[name])["mission"]["items"]
        return [(one["command"], [math.nan if value is None else value for value in one["params"]]) for one in items]
    (folder / name).write_text(files[name])
    loader = mavwp.MAVWPLoader()
    loader.load(str(folder / name))
    return [(w.command, [w.param1, w.param2, w.param3, w.param4, w.x, w.y, w.z]) for w in loader.wpoints[1:]]


def flown(items, autopilot, times):
    """x, y and heading at these times, for a vehicle that turns and changes speed at once."""
    place, heading, clock, speed, roi, stages = local(items[0][1][4:6]), 0.0, 0.0, None, None, []
    for command, params in items[1:]:
        assert command in (WAYPOINT, LAND, DELAY, SPEED, ROI)  # what both accept
        start, durations = place, []
        if command == SPEED:
            speed = params[1]
        elif command == ROI and autopilot == "PX4":
            assert params[0] == 0  # any other mode would override the yaw
        elif command == ROI:
            roi = local(params[4:6])
        elif command == DELAY:
            durations = [params[0]]
        elif command == WAYPOINT:
            place = local(params[4:6])
            length = math.dist(start, place)
            durations = [length and length / speed, params[0] if autopilot == "PX4" else int(params[0])]
            if autopilot == "PX4" and not math.isnan(params[3]):
                heading = math.radians(90 - params[3])
            elif length:
                heading = math.atan2(*(place - start)[::-1])
        for duration in durations:
            stages.append((clock, clock + duration, start, place, heading, roi))
            clock, start = clock + duration, place
    poses = []
    for time in times:
        begun, end, start, place, heading, roi = next((one for one in stages if one[1] >= time - 0.01), stages[-1])
        at = start + (place - start) * min((time - begun) / (end - begun or 1), 1)
        poses.append((*at, heading if roi is None else math.atan2(*(roi - at)[::-1])))
    return np.array(poses), clock


def hovering(**sections):
    agent = {"start": {"x": 50, "y": 20, "heading_deg": 90}, "speeds": [0, 6], "turns_deg": [0, 60, -60]}
    parts = [{"weight": 1, "mean": mean, "std": 3} for mean in ([38, 45], [62, 45], [50, 52])]
    targets = {"tom": {"prior": {"kind": "mixture", "parts": parts}}}
    camera = {"range": 20, "fov_deg": 60, "alpha": 0.7, "falloff": math.inf}
    own = {"formula": "F[0,11] tom", "agent": agent, "targets": targets, "camera": camera, "step_seconds": 1.5}
    return prstl.load_mission(mission_data(origin=ORIGIN, **own | sections))


CONTROLS = [3, 3, 3, 1, 0, 2, 2, 0, 0, 3, 4]  # ahead; look left, and right; and on


def poses_of(mission):
    team, poses = build_team([mission], torch.device("cpu")), [start_poses([mission])]
    for control in CONTROLS:
        poses.append(team.advance(poses[-1], torch.tensor([[control]])))
    return torch.cat(poses).numpy()


def chance(mission, poses):
    poses = torch.tensor(poses, dtype=torch.float32).view(-1, 1, 1, 3)
    world = HiddenWorld([mission], episode_keys([0], [0], torch.device("cpu")), 20_000, keeps_trace=True)
    world.put(poses[0], poses[0])
    for pose in poses[1:]:
        world.step_to(pose)
    return float(world.trace[0, :, :, 0].any(0).float().mean())


@pytest.mark.parametrize("name", ["route.plan", "route.waypoints"])
@pytest.mark.parametrize("autopilot", AUTOPILOTS)
@pytest.mark.parametrize(("seconds", "wind"), [(1.5, [0, 0]), (0.4, [0, 0]), (2, [1.5, -0.5])])
def test_every_pose_is_flown_at_its_time(autopilot, name, seconds, wind, tmp_path):
    mission = hovering(step_seconds=seconds, wind={"steady": wind})
    poses = poses_of(mission)
    found, end = flown(items_in(route_files(mission, poses), name, tmp_path), autopilot, seconds * np.arange(12))
    assert end == pytest.approx(11 * seconds, abs=0.01)
    np.testing.assert_allclose(found[:, :2], poses[:, 0, :2], atol=0.02)
    np.testing.assert_allclose(np.exp(1j * found[:, 2]), np.exp(1j * poses[:, 0, 2]), atol=0.01)


@pytest.mark.parametrize("autopilot", AUTOPILOTS)
def test_a_hovering_mission_keeps_its_chance(autopilot):
    mission = hovering()
    planned = float(prstl.route_probability(mission, [CONTROLS])[0])
    items, times = items_in(route_files(mission, poses_of(mission)), "route.plan"), 1.5 * np.arange(12)
    without = [(command, [*params[:3], math.nan, *params[4:]]) for command, params in items if command != ROI]
    kept, lost = (chance(mission, flown(some, autopilot, times)[0]) for some in (items, without))
    assert kept == pytest.approx(planned, abs=0.01) and lost < planned - 0.2


def test_a_camera_that_sees_all_round_leaves_the_yaw_to_the_autopilot(tmp_path):
    mission = hovering(camera={"range": 20, "fov_deg": 360, "alpha": 0.7, "falloff": 800})
    files = route_files(mission, poses_of(mission), True)
    for name in ("route.plan", "route.waypoints"):
        items = items_in(files, name, tmp_path)
        assert all(math.isnan(params[3]) for command, params in items if command in (TAKEOFF, WAYPOINT, LAND))
        assert ROI not in dict(items)


def test_a_heading_that_only_the_formula_tests_is_exported():
    mission = hovering(formula="F[0,11] heading_deg > 140", targets={})
    assert 300 in [params[3] for _, params in items_in(route_files(mission, poses_of(mission)), "route.plan")]


def test_without_step_seconds_a_turn_on_the_spot_is_given_time_and_a_wait_is_warned_of(caplog):
    mission = hovering(step_seconds=None)
    items = items_in(route_files(mission, poses_of(mission)), "route.plan")
    assert [(params[0], params[3]) for command, params in items if command == WAYPOINT and params[0]] == [
        (2, 300),
        (2, 0),
        (2, 60),
    ]
    assert "add step_seconds" in caplog.text


def test_a_wait_too_long_for_arducopter_to_store_goes_on_as_a_delay():
    items = items_in(route_files(hovering(step_seconds=7000), np.zeros((11, 1, 3))), "route.plan")
    assert [(command, params[0]) for command, params in items[-2:]] == [(WAYPOINT, 65535), (DELAY, 4465)]


@pytest.mark.parametrize("autopilot", AUTOPILOTS)
def test_the_way_home_is_flown_nose_first(autopilot):
    mission = hovering()
    items = items_in(route_files(mission, poses_of(mission), True), "route.plan")
    ((x, y, heading),), _ = flown(items, autopilot, [11 * 1.5 + 2])
    assert heading % math.tau == pytest.approx(math.atan2(20 - y, 50 - x) % math.tau, abs=0.01)


def test_the_yaw_is_from_true_north_far_from_the_origin():
    mission = prstl.load_mission(mission_data(**SITE | {"origin": ORIGIN | {"lat": 75}}))
    _, (_, roi), (_, waypoint) = items_in(route_files(mission, np.array([[[30_000.0, 0, 1]]])), "route.plan")
    bearing = GEOD.inv(waypoint[5], waypoint[4], roi[5], roi[4])[0]
    assert waypoint[3] == pytest.approx(bearing, abs=0.02) and abs(bearing - (90 - math.degrees(1))) > 0.9

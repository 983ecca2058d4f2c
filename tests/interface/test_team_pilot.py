import math
from types import SimpleNamespace

import pytest
import torch
from flying import target
from teams import drone, team

import torch_prstl as prstl
from torch_prstl.envs import MissionEnv

pytestmark = pytest.mark.usefixtures("unchecked_shapes")
START = torch.tensor([[[40, 10, math.pi / 2], [60, 10, math.pi / 2]]])
TOM, NOTHING = {"tom": target(50, 25, 6)}, {"tom": [[False, False]]}


def moved(pose, control):
    x, y, heading = pose.unbind(-1)
    turned = heading + torch.tensor([0, 1, -1])[control] * math.pi / 4
    return torch.stack([x + 6 * heading.cos(), y + 6 * heading.sin(), turned], -1)


def steps(pilot, pose, count, **keys):
    """The poses flown while nothing is seen."""
    poses = [pose]
    for _ in range(count):
        poses.append(moved(poses[-1], pilot.step(poses[-1], dict.fromkeys(pilot.mission.targets, False), **keys)))
    return torch.cat(poses)


@pytest.mark.parametrize(("seen", "side"), [([True, False], -1), ([False, True], 1)])
def test_a_sighting_by_either_drone_moves_the_shared_belief(seen, side):
    pilot = prstl.Pilot(team("F[3,9] tom", targets=TOM), "random")
    assert pilot.step(START, {"tom": [seen]}).shape == (1, 2)
    points, weights = pilot.belief("tom")
    assert side * ((points[0, :, 0] * weights[0]).sum() - 50) > 3


def test_a_drone_without_a_picture_says_nothing():
    pilot = prstl.Pilot(team(targets=TOM), "random")
    pilot.step(START, {"tom": [[False, True]]}, looked=[[True, False]])
    points, weights = pilot.belief("tom")
    assert not pilot.succeeded and (points[0, :, 0] * weights[0]).sum() > 50.5


def test_a_mate_turns_to_the_target_of_a_drone_that_has_dropped_out():
    mission = team("F[0,40] west & F[0,40] east", targets={"west": target(10, 40), "east": target(90, 40)})
    pilot = prstl.Pilot(mission, particles=64)
    pose = moved(START, pilot.step(START, {"west": [[True, False]], "east": False}))
    poses = steps(pilot, pose, 12, flying=[[True, False]])
    assert poses[:, 0, 0].max() > 70 and (pilot.plan[0, :, 1] == -1).all()


@pytest.mark.parametrize(("looks", "is_counted"), [([1, 1, 1, 1], True), ([1, 0, 0, 0], False), ([0, 0, 0, 1], True)])
def test_a_camera_that_sends_no_pictures_is_not_counted_on_until_it_does(looks, is_counted):
    mission = team("F[0,13] west & F[0,13] east", targets={"west": target(10, 60), "east": target(90, 60)})
    pilot, pose = prstl.Pilot(mission, particles=64), START
    for looked in looks:
        pose = steps(pilot, pose, 1, looked=[[1, looked]])[-1:]
    assert pilot.probability > 0.7 if is_counted else pilot.probability < 0.1


@pytest.mark.parametrize("planner", ["tour", "paper", "spiral"])
def test_a_saved_team_goes_on_as_if_it_had_not_stopped(planner, tmp_path):
    mission = team("F[0,12] tom & F[0,12] y > 40", [drone(40, 10), drone(60, 10)], targets={"tom": target(50, 40, 9)})
    pilot = prstl.Pilot(mission, planner, particles=64)
    pose = steps(pilot, START, 3)[-1:]
    pilot.save(tmp_path / "team")
    twin = prstl.Pilot.load(tmp_path / "team", mission)
    assert torch.equal(twin.plan, pilot.plan)
    assert torch.equal(steps(twin, pose, 6), steps(pilot, pose, 6))
    assert twin.probability == pilot.probability


def test_the_forecast_is_the_share_of_flights_that_succeed():
    camera = {"range": 99, "fov_deg": 360, "alpha": 0.1, "falloff": 1e9}
    pilot = prstl.Pilot(team("F[0,3] tom", targets=TOM, camera=camera), particles=16)
    pilot.step(START, NOTHING)
    assert pilot.forecast(400) == pytest.approx(1 - 0.9**6, abs=0.06)


def test_coming_too_close_fails_the_episode_and_says_so(caplog):
    pilot = prstl.Pilot(team(), "random", particles=16)
    pilot.step(START, NOTHING)
    pilot.step(START.flip(1), NOTHING)
    assert pilot.finished and not pilot.succeeded and "closer than the mission's separation" in caplog.text


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"pose": START[:, 0]}, r"\[1, 2, 3\] \(episodes, drones, state\)"),
        ({"seen": {"tom": [True, False, True]}}, r"\[1, 2\] \(episodes, drones\)"),
        ({"pose": START * torch.tensor([[1], [math.nan]])}, "bravo in episode 0 .* give flying="),
    ],
)
def test_bad_input_is_named_and_changes_nothing(keys, cause):
    pilot = prstl.Pilot(team(), "random", particles=16)
    with pytest.raises(ValueError, match=cause):
        pilot.step(**{"pose": START, "seen": NOTHING} | keys)
    assert pilot.time == 0


def test_an_own_planner_and_the_environment_steer_each_drone():
    mission = team(drones=[drone(40, 10), drone(60, 10, speed=3, turns_deg=[0, 90])], targets={"tom": target(0, 99)})

    def act(view):
        assert view.controls == (3, 2)
        assert view.advance(torch.zeros(1, 3), torch.tensor([0]), "bravo").tolist() == [[3, 0, 0]]
        return [[2, 1]]

    expected = torch.tensor([[[40, 16, math.pi / 4], [60, 13, math.pi]]])
    torch.testing.assert_close(prstl.simulate(mission, SimpleNamespace(act=act), 1, 16).poses[:, 1].abs(), expected)
    env = MissionEnv(mission, particles=16)
    observed, _ = env.reset(seed=0)
    assert env.single_action_space.nvec.tolist() == [3, 2] and observed in env.observation_space
    torch.testing.assert_close(torch.tensor(env.step([[2, 1]])[4]["pose"]).abs(), expected)

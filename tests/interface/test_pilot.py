import logging
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from flying import box, circle, mission, start, start_pose, target

import torch_prstl as prstl

NOTHING = {"tom": False}


def hunt():
    return mission("F[0,20] tom", targets={"tom": target(60, 50, 8, speed=1)})


def drive(pilot, pose, steps):
    """The poses flown, in float64, while nothing is seen."""
    agent, poses = pilot.mission.agent, [pose]
    for _ in range(steps):
        x, y, heading = poses[-1]
        turn = agent.turns_deg[int(pilot.step(poses[-1], dict.fromkeys(pilot.mission.targets, False)))]
        poses.append(
            [x + agent.speed * math.cos(heading), y + agent.speed * math.sin(heading), heading + math.radians(turn)]
        )
    return poses


@pytest.mark.parametrize("planner", ["tour", "paper", "greedy", "lawnmower", "random"])
def test_takes_numpy_batches_and_gives_valid_controls_past_the_end(planner):
    flown = mission("F[0,3] tom")
    pilot = prstl.Pilot(flown, planner=planner, episodes=3, particles=16)
    for step in range(6):
        control = pilot.step(np.tile(start_pose(flown), (3, 1)), {"tom": np.array([step == 1, False, False])})
        assert (control.dtype, control.shape) == (torch.long, (3,))
        assert ((control >= 0) & (control < 3)).all()
        assert ((pilot.probability >= 0) & (pilot.probability <= 1)).all()
    assert pilot.probability.tolist() == [1, 0, 0]
    assert pilot.finished.all()


@pytest.mark.parametrize("planner", ["tour", "paper"])
def test_plans_from_the_pose_that_it_is_given(planner):
    pilot = prstl.Pilot(hunt(), planner, particles=128)
    pilot.step([30, 10, 1], NOTHING)
    assert [int(pilot.step([20, 50, heading], NOTHING)) for heading in (math.pi / 2, -math.pi / 2)] == [2, 1]


def test_headings_a_whole_turn_apart_are_the_same():
    pilots = [prstl.Pilot(hunt(), particles=128) for _ in range(2)]
    for step in range(4):
        controls = [
            pilot.step([30 + 6 * step, 50, math.radians(heading)], NOTHING)
            for pilot, heading in zip(pilots, (350, -10), strict=True)
        ]
        assert controls[0] == controls[1]
        assert pilots[0].probability == pilots[1].probability


@pytest.mark.parametrize(
    ("pose", "seen", "message"),
    [
        ([math.nan, 0, 0], NOTHING, "finite"),
        ([0, 0, math.inf], NOTHING, "finite"),
        ([0, 0], NOTHING, r"shape \[1, 3\]"),
        ("here", NOTHING, "array of numbers"),
        ([0, 0, 0], {"tim": False}, "exactly the targets"),
        ([0, 0, 0], {"tom": [0.5]}, "true or false"),
        ([0, 0, 0], {"tom": [True, False]}, r"shape \[1\]"),
        ([0, 0, 0], [False], "must map"),
    ],
)
def test_bad_input_is_refused_and_the_state_kept(pose, seen, message):
    upset, calm = (prstl.Pilot(hunt(), particles=32, lookahead=2) for _ in range(2))
    with pytest.raises(ValueError, match=message):
        upset.step(pose, seen)
    assert drive(upset, [45, 45, 0], 2) == drive(calm, [45, 45, 0], 2)
    assert (upset.time, upset.probability) == (calm.time, calm.probability)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"planner": "papr"}, "no planner 'papr'"),
        ({"episodes": 0}, "episodes"),
        ({"particles": 10**9}, "particles: .* past the limit"),
        ({"particles": 4_000_000, "beams": 10_000}, "lower particles"),
        ({"episodes": 5_000_000, "particles": 1_000_000}, "lower episodes"),
        ({"beams": 0}, "planner.beams"),
        ({"seed": 0.5}, "seed"),
        ({"planner": "exhaustive"}, "lookahead to at most 9"),
        ({"device": "cuda:99"}, "cuda:99"),
        ({"compile": "yes"}, "compile"),
    ],
)
def test_bad_settings_are_named(options, message, unchecked_shapes):
    with pytest.raises(ValueError, match=message):
        prstl.Pilot(hunt(), **options)


@pytest.mark.parametrize("planner", ["tour", "paper", "lawnmower"])
def test_a_restored_pilot_flies_on_as_if_never_stopped(planner, tmp_path, unchecked_shapes):
    pilot = prstl.Pilot(hunt(), planner, particles=64, seed=3, beams=4)
    pose = drive(pilot, [30, 10, 1], 7)[-1]
    pilot.save(tmp_path / "state")
    restored = prstl.Pilot.load(tmp_path / "state", hunt())
    assert drive(restored, pose, 6) == drive(pilot, pose, 6)
    assert all(map(torch.equal, restored.belief("tom"), pilot.belief("tom")))


def test_a_wrong_or_damaged_save_is_refused(tmp_path):
    path = tmp_path / "state.npz"
    prstl.Pilot(hunt(), particles=16).save(path)
    with pytest.raises(ValueError, match="different mission"):
        prstl.Pilot.load(path, mission())
    path.write_bytes(path.read_bytes()[:-100])
    with pytest.raises(ValueError, match=r"state\.npz: cannot restore"):
        prstl.Pilot.load(path, hunt())


@pytest.mark.parametrize("goal", [circle(900, 50), circle(55, 50, 3)], ids=["too far", "within the forbidden region"])
def test_a_hopeless_pilot_says_so_and_keeps_out(goal, caplog, unchecked_shapes):
    regions = {"goal": goal, "wall": box(45, 20, 65, 80)}
    flown = mission("F[0,10] goal & G[0,25] !wall", start(20, 50, 0), targets={}, regions=regions)
    pilot = prstl.Pilot(flown)
    with caplog.at_level(logging.WARNING):
        poses = drive(pilot, start_pose(flown), 1)
    assert pilot.hopeless.all()
    assert pilot.probability < 1e-6
    assert "no route" in caplog.text
    poses += drive(pilot, poses[-1], 24)
    assert not any(45 <= x <= 65 and 20 <= y <= 80 for x, y, _ in poses)


def test_a_pilot_saved_in_format_1_still_opens():
    pilot = prstl.Pilot.load(Path(__file__).parents[1] / "stored" / "pilot_1.npz", hunt())
    points, weights = pilot.belief("tom")
    assert pilot.time == 3
    assert (weights[0] @ points[0]).tolist() == pytest.approx([60, 50], abs=3)
    pilot.step([45, 45, 0], {"tom": True})
    assert pilot.succeeded.all()


def test_it_opens_with_a_warning_if_its_map_may_have_been_misread_at_the_time(tmp_path, caplog):
    (tmp_path / "points.csv").write_text("x,y,POA\n60,50,1\n")
    data, file = hunt().to_dict(), Path(__file__).parents[1] / "stored" / "pilot_1.npz"
    data["targets"]["tom"]["prior"] = {"kind": "uniform"}
    with pytest.raises(ValueError, match="a different mission"):
        prstl.Pilot.load(file, data)
    data["targets"]["tom"]["prior"] = {"kind": "map", "path": tmp_path / "points.csv"}
    assert prstl.Pilot.load(file, data).time == 3
    assert "cannot be checked that this is the same mission" in caplog.text


def test_the_defaults_are_those_of_the_manual():
    plain, spelt = prstl.Pilot(hunt()), prstl.Pilot(hunt(), "tour", 1, 1024, 0, beams=10, compile=False)
    assert plain.probability.isnan().all()
    assert plain.step([30, 10, 1], NOTHING) == spelt.step([30, 10, 1], NOTHING)
    assert plain.probability == spelt.probability
    assert torch.equal(plain.belief("tom")[0], spelt.belief("tom")[0])


def test_a_pilot_under_pmin_reports_the_chance_of_what_it_avoids():
    pilot = prstl.Pilot(mission("Pmin [F[0,1] tom]"), "random", 2, 8)
    for _ in range(2):
        pilot.step([[70, 60, 1]] * 2, {"tom": [True, False]})
    assert (pilot.probability.tolist(), pilot.succeeded.tolist()) == ([1, 0], [False, True])


def test_a_notice_comes_once_and_names_the_first_episode_concerned(caplog):
    pilot = prstl.Pilot(mission("G[0,5] !tom"), "random", 3, 64)
    for seen in ([0, 0, 0], [0, 1, 1], [1, 1, 1]):
        pilot.step([[70, 60, 1]] * 3, {"tom": seen})
    assert caplog.messages == ["Step 1, episode 1: no route can be found that satisfies the mission."]


def test_a_sighting_without_a_picture_is_no_sighting():
    pilot = prstl.Pilot(hunt(), "random", 2, 8)
    pilot.step([[50, 50, 0]] * 2, {"tom": True}, looked=[False, True])
    assert pilot.succeeded.tolist() == [False, True]


def test_each_target_has_its_own_belief():
    pilot = prstl.Pilot(mission(targets={"tom": target(20, 30), "ann": target(70, 60)}), particles=64)
    assert pilot.belief("ann")[0][0].mean(0).tolist() == pytest.approx([70, 60], abs=0.2)
    with pytest.raises(ValueError, match="no target 'bob'"):
        pilot.belief("bob")


def test_a_save_of_a_newer_format_is_refused(tmp_path):
    prstl.Pilot(hunt(), particles=8).save(tmp_path / "now.npz")
    with np.load(tmp_path / "now.npz") as archive:
        header = str(archive["header"]).replace('"format_version": ', '"format_version": 1')
        np.savez(tmp_path / "later.npz", **{**archive, "header": header})
    with pytest.raises(ValueError, match="upgrade"):
        prstl.Pilot.load(tmp_path / "later.npz", hunt())


@pytest.mark.parametrize(
    ("degrees", "rounded"), [(350, -10), (-190, 170), (180, -180), (0.7 / 1024, 1 / 1024), (0.4 / 1024, 0)]
)
def test_headings_are_wrapped_and_rounded_to_a_1024th_of_a_degree(degrees, rounded):
    pilot = prstl.Pilot(hunt(), "random", particles=8)
    pilot.step([3, 4, math.radians(degrees)], None)
    assert pilot._controller.progress.pose[0, 0].tolist() == pytest.approx([3, 4, math.radians(rounded)])


def test_the_episode_with_a_bad_pose_is_named():
    with pytest.raises(ValueError, match="episode 1 is at"):
        prstl.Pilot(hunt(), "random", 3, 8).step([[0, 0, 0], [1e39, 0, 0], [math.nan, 0, 0]], None)


@pytest.mark.parametrize(("score", "hopeless"), [(0.9e-7, True), (1.1e-7, False)])
def test_the_tour_is_hopeless_below_one_chance_in_ten_million(score, hopeless):
    pilot = prstl.Pilot(hunt(), particles=8)
    pilot._controller.progress.conjuncts.fill_(math.log(score))
    assert pilot.hopeless.tolist() == [hopeless]


@pytest.mark.parametrize(
    ("compile", "episodes", "compiles"),
    [(True, 1, True), (False, 1200, False), ("auto", 1, False), ("auto", 1200, True)],
)
def test_auto_compiles_only_a_large_job(compile, episodes, compiles):
    pilot = prstl.Pilot(hunt(), "paper", episodes, 16, beams=200, compile=compile)
    assert pilot._controller.compiler.enabled == compiles

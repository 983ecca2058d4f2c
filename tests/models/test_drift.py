"""Particles and hidden targets that follow a forecast."""

import numpy as np
import pytest
import torch
from mission_files import mission_data
from running import Still

import torch_prstl as prstl
from torch_prstl.cli.command import main
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.team import batch_key
from torch_prstl.simulation.hidden import HiddenWorld

# Two members cross at step 5, and a third leaves the area.
PATHS = np.array([[[10, 50], [90, 50]], [[50, 10], [50, 90]], [[90, 90], [130, 90]]])


def at(step):
    return torch.tensor(PATHS[:, 0] + step / 10 * (PATHS[:, 1] - PATHS[:, 0])).float()


@pytest.fixture
def adrift(tmp_path):
    rows = [f"{member},{100 * end},{x},{y}" for member, path in enumerate(PATHS) for end, (x, y) in enumerate(path)]
    (tmp_path / "drift.csv").write_text("\n".join(["id,seconds,x,y", *rows]))

    def load(changes=None, formula="G[0,5] F[0,5] tom"):
        prior = {"targets.tom.prior": {"kind": "forecast", "path": tmp_path / "drift.csv"}}
        return prstl.load_mission(mission_data(prior | (changes or {}), formula=formula, step_seconds=10))

    return load


class Trio:
    def sample(self, noise):
        return noise[..., :3] * 50


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"targets.tom.cover": {"share": 0.5, "steps": 2}, "targets.ann.prior.kind": "uniform"},
        {"targets.ann": {"prior": Trio(), "motion": Still()}},
    ],
)
def test_a_hidden_target_keeps_to_one_trajectory_and_the_others_stay(adrift, changes):
    hidden = HiddenWorld([adrift(changes)], episode_keys([0], [0], torch.device("cpu")), 300)
    first = torch.stack(hidden.state.targets[:2], -1)[0]
    members = torch.cdist(first[0], at(0)).argmin(1)
    assert members.bincount().min() > 70
    for step in range(1, 13):
        hidden.step_to(hidden.pose)
        now = torch.stack(hidden.state.targets[:2], -1)[0]
        torch.testing.assert_close(now[0], at(min(step, 10))[members])
        assert torch.equal(now[1:], first[1:])


def test_two_targets_follow_forecasts_of_their_own(adrift, tmp_path):
    (tmp_path / "other.csv").write_text("id,seconds,x,y\n1,0,0,0\n1,30,30,0\n1,100,30,70\n")
    mission = adrift({"targets.ann.prior": {"kind": "forecast", "path": tmp_path / "other.csv"}})
    hidden = HiddenWorld([mission], episode_keys([0], [0], torch.device("cpu")))
    for _ in range(5):
        hidden.step_to(hidden.pose)
    assert [float(part[0, 1]) for part in hidden.state.targets[:2]] == pytest.approx([30, 20])


def test_the_filter_weighs_whole_trajectories(adrift, tmp_path):
    mission = adrift({"camera.fov_deg": 360, "camera.falloff": float("inf"), "camera.range": 9}, "F[9,10] tom")
    pilot = prstl.Pilot(mission, particles=300, planner="random")
    pilot.step([10, 50, 0], {"tom": False})  # which leaves the first member a tenth of its weight
    for step in range(1, 9):
        pilot.step([50, 50, 0], {"tom": step == 5}, looked=step == 5)
        pilot.save(tmp_path / "pilot.npz")
        pilot = prstl.Pilot.load(tmp_path / "pilot.npz", mission)
    points, weights = pilot.belief("tom")
    gaps = torch.cdist(points[0, :, :2], at(8))
    assert gaps.amin(1).max() < 0.1
    assert (weights[0] @ (gaps < 1).float()).tolist() == pytest.approx([1 / 11, 10 / 11, 0], abs=0.01)


def test_a_predicate_on_a_drifting_target_is_planned_for(adrift, rehearsals, unchecked_shapes):
    flights = prstl.simulate(adrift(formula="F[0,10] distance(tom) < 20"), episodes=128, particles=96)
    assert flights.success_rate == pytest.approx(2 / 3, abs=0.1)  # the third member is out of reach
    assert float(flights.scores[0, 0]) == pytest.approx(2 / 3, abs=0.05)


@pytest.mark.slow
def test_following_the_forecast_beats_searching_its_snapshot(tmp_path, unchecked_shapes, without_pictures):
    assert main(["+sweep=drift", "episodes=32", "particles=128", f"hydra.run.dir={tmp_path}"]) == 0
    following, snapshot = (row["success_rate"] for row in prstl.load_sweep(tmp_path))
    assert following > 0.75 and snapshot < 0.6


def test_only_missions_with_the_same_trajectories_share_a_batch(adrift):
    keys = [batch_key(adrift(changes)) for changes in ({}, {"camera.alpha": 0.5}, {"step_seconds": 5})]
    assert keys[0] == keys[1] != keys[2]

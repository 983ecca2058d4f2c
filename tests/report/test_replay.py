"""A replay shows what was flown, whatever the planner would do today."""

import numpy as np
import pytest
import torch
from flying import CPU, fly
from PIL import Image
from running import MISSION, Slider, facts, keep_moments, resume, rows, run

import torch_prstl as prstl
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.stepwise.paper import PaperPlanner
from torch_prstl.simulation.simulator import Episode, simulate
from torch_prstl.sweeps import provenance

SECTIONS = {"formula": "F[3,6] tom & G[0,6] !pond", "wind": {"steady": [1, 0], "gust": 0.5}}
GRID = {"mission.camera.alpha": [0.9, 0.3]}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("replay") / "out"
    assert run(folder, "seed=3", "ignore=wind", "shards=3", grid=GRID, **SECTIONS) == 0
    return folder


@pytest.fixture(scope="module")
def flights():
    mission = prstl.load_mission(MISSION | SECTIONS | {"camera": MISSION["camera"] | {"alpha": 0.3}})
    episodes = [Episode(mission, 3, number) for number in range(6)]
    options = {"particles": 32, "device": CPU, "compile": False, "ignore": ["wind"], "record": range(6)}
    return simulate(episodes, PlannerSettings("paper"), **options)


def always_left(monkeypatch):
    def plan(self, situation, time, plan=PaperPlanner.plan):
        found = plan(self, situation, time)
        found.routes[:, 0, 0] = 1
        return found

    monkeypatch.setattr(PaperPlanner, "plan", plan)


@pytest.mark.parametrize(("change", "number"), [("nothing", 4), ("rounding", 3), ("code", 5)])
def test_a_replay_is_the_flight(folder, flights, monkeypatch, capsys, change, number):
    drawn, end = keep_moments(monkeypatch), int(flights.steps[number])
    if change != "nothing":
        always_left(monkeypatch)
    if change == "code":
        monkeypatch.setattr(provenance, "package_digest", lambda: "another")
    assert resume(folder, "cell=1", f"replay={number}") == 0
    (moments,), said = drawn, capsys.readouterr()
    np.testing.assert_allclose(moments[-1].poses, flights.poses[number, : end + 1], atol=1e-4)
    np.testing.assert_array_equal(moments[-1].seen, flights.seen[number, ..., : end + 1])
    turned_left = (flights.controls[number, :end, 0] == 1).tolist()
    assert not all(turned_left)
    for moment, frame, left in zip(moments, flights.frames[number], [*turned_left, False], strict=True):
        for name in ("targets", "particles", "weights"):
            np.testing.assert_allclose(getattr(moment, name), getattr(frame, name), atol=1e-4)
        if change == "nothing" or (change == "rounding" and left):
            np.testing.assert_allclose(moment.candidates, frame.candidates, atol=1e-4)
        else:
            assert not len(moment.candidates[0])
    assert moments[2].caption.endswith(f"{flights.satisfaction[number, 2]:.2f}")
    assert ("flown by other code (source: " in said.err) == (change == "code")
    won = bool(flights.success[number])
    assert facts(said.out)[f"episode {number}"] == [f"{'succeeded' if won else 'failed'} at step {end}"]
    assert facts(said.out).get("failed by", [""]) == [rows(folder / "episodes.csv")[6 + number]["failed_part"]]
    assert Image.open(folder / f"replays/cell_1_episode_{number}.gif").n_frames == end + 1


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [(["replay=4"], "add cell="), (["replay=4", "cell=2"], "from 0 to 1"), (["replay=6", "cell=0"], "from 0 to 5")],
)
def test_a_replay_of_what_is_not_there_is_refused(folder, capsys, arguments, remedy):
    assert resume(folder, *arguments) == 1
    assert remedy in capsys.readouterr().err


def test_the_route_of_an_agent_of_the_users_own_outlasts_its_editing(tmp_path, monkeypatch, capsys):
    models = {"agent": {"_target_": "running.Slider"}, "camera": {"_target_": "running.Blind"}}
    assert run(tmp_path / "out", "allow_code=true", "planner=random", grid={"seed": [0]}, **models) == 0
    assert resume(tmp_path / "out", "replay=1") == 1
    assert "allow_code" in capsys.readouterr().err
    drawn = keep_moments(monkeypatch)
    monkeypatch.setattr(Slider, "step", lambda self, state, control: state - torch.ones(1)[control, None])
    monkeypatch.setattr(Slider, "controls", 1)
    monkeypatch.setattr(provenance, "files_digest", lambda files: "another")
    assert resume(tmp_path / "out", "replay=1", "allow_code=true") == 0
    assert drawn[0][-1].poses[:, 0].tolist() == [[5 + time] * 2 for time in range(5)]


def test_an_episode_that_is_not_stored_yet_is_flown(tmp_path, monkeypatch, capsys):
    drawn = keep_moments(monkeypatch)
    assert run(tmp_path / "out", "replay=3") == 0
    assert "so it was flown now" in capsys.readouterr().err
    alone = fly(prstl.load_mission(MISSION), "paper", [3], particles=32)
    np.testing.assert_array_equal(drawn[0][-1].poses, alone.poses[0, : alone.steps[0] + 1])
    assert Image.open(tmp_path / "out/replays/episode_3.gif").n_frames == alone.steps[0] + 1

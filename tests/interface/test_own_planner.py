import json
from types import SimpleNamespace

import pytest
import torch
from flying import mission, start_pose
from running import MISSION, SMALL, Counter, column, command, resume, run, summary

import torch_prstl as prstl
from torch_prstl.cli.command import main

pytestmark = pytest.mark.usefixtures("unchecked_shapes", "without_pictures")
POSE, NOTHING = [start_pose(mission())] * 2, {"tom": False}


def planner(act):
    return SimpleNamespace(act=act)


def test_the_view_holds_the_pilots_knowledge_and_its_models():
    views = []
    pilot = prstl.Pilot(
        mission("F[0,9] tom & G[0,9] x > 0"), planner(lambda view: views.append(view) or [[2, 1], [0, -1]]), 2, 16
    )
    assert pilot.step(POSE, {"tom": [False, True]}).tolist() == [2, 0]
    assert pilot.plan[:, :3].tolist() == [[2, 1, -1], [0, -1, -1]]
    (view,) = views
    assert (view.time, view.controls, view.finished.tolist()) == (0, 3, [False, False])
    assert {name: signal.tolist() for name, signal in view.signals.items()} == {"tom": [[0], [1]], "x > 0": [[1], [1]]}
    torch.testing.assert_close(view.belief("tom"), pilot.belief("tom"))
    ahead = view.advance(torch.zeros(2, 1, 3), torch.arange(3)[None])
    torch.testing.assert_close(ahead[1], torch.tensor([[6, 0, 0], [6, 0, torch.pi / 4], [6, 0, -torch.pi / 4]]))
    chances = view.likelihood(ahead[:, :, None], torch.tensor([[[[16.0, 0], [0, 0]]]]))
    torch.testing.assert_close(chances[1], torch.tensor([[0.9 * torch.e ** (-100 / 800), 0], [0, 0], [0, 0]]))
    assert len(torch.cat([view.random(3), view.random(3)]).unique()) == 12


def test_an_own_planner_meets_the_same_targets_in_any_batch(monkeypatch):
    dice = planner(lambda view: view.random(view.controls).argmax(1).byte())
    whole, other = (prstl.simulate(MISSION, one, 6, 16) for one in (dice, "random"))
    assert torch.equal(whole.targets["tom"][:, 0], other.targets["tom"][:, 0])
    monkeypatch.setattr("torch_prstl.interface.batch.fitting_episodes", lambda *_: 2)
    assert torch.equal(prstl.simulate(MISSION, dice, 6, 16).controls, whole.controls)


def test_its_memory_is_saved_and_copied_for_a_forecast(tmp_path):
    pilot = prstl.Pilot(mission(), Counter(), 2, 16)
    assert pilot.step(POSE, NOTHING).tolist() == [1, 1]
    pilot.forecast(3)
    pilot.save(tmp_path / "pilot")
    with pytest.raises(ValueError, match=r"running\.Counter; pass that object"):
        prstl.Pilot.load(tmp_path / "pilot", mission())
    for one in (pilot, prstl.Pilot.load(tmp_path / "pilot", mission(), planner=Counter())):
        assert one.step(POSE, NOTHING).tolist() == [2, 2]


@pytest.mark.parametrize(
    ("act", "cause"),
    [
        (lambda view: [0], "shape"),
        (lambda view: view.advance(view.pose, -1), "view.advance"),
        (lambda view: view.memory.update(note=view.pose.bfloat16()) or [0, 0], "bfloat16"),
        (lambda view: None, "array of numbers"),
        (lambda view: [0, 3], "from 0 to 2"),
        (lambda view: [0, -1], "from 0 to 2"),
        (lambda view: [0, 0.5], "from 0 to 2"),
        (lambda view: view.memory.update(note="text") or [0, 0], "must be a tensor"),
    ],
)
def test_a_bad_answer_is_named(act, cause):
    with pytest.raises(ValueError, match=cause):
        prstl.Pilot(mission(), planner(act), 2, 16).step(POSE, NOTHING)


def test_naming_code_needs_leave(tmp_path, capsys):
    for named in ("running.Counter", {"_target_": "running.Counter"}):
        with pytest.raises(ValueError, match="allow_code"):
            prstl.Pilot(mission(), named)
    assert run(tmp_path / "run", "planner=running.Counter") == 1
    assert "set allow_code to true" in capsys.readouterr().err


def without_planner(arguments):
    return [one for one in arguments if one != SMALL[-1]]


@pytest.mark.parametrize(
    "keys",
    [
        ["planner=running.Counter", "planner.stride=2"],
        ["+planner._target_=running.Counter", "+planner.stride=2"],
        ["planner={_target_:running.Counter,beams:2}"],
    ],
)
def test_the_command_flies_it_however_it_is_named(tmp_path, keys):
    folder = tmp_path / "run"
    assert main([*without_planner(command(folder)), *keys, "allow_code=true"]) == 0
    flights = prstl.load_run(folder)
    assert flights.controls[flights.steps.argmax(), :3].tolist() == [2, 1, 0]
    assert "model running.Counter" in json.dumps(summary(folder)["code"])


def test_a_sweep_sets_it_beside_the_built_in_planners_and_resumes(tmp_path):
    folder, own = tmp_path / "run", {"_target_": "running.Counter", "stride": 3}
    grid = {"planner": ["greedy", own], "mission.camera.alpha": [0.5, 1]}
    assert main([*without_planner(command(folder, grid=grid)), "allow_code=true"]) == 0
    assert resume(folder, "episodes=8", "allow_code=true") == 0
    assert column(folder / "sweep.csv", "planner", str)[1:3] == ["greedy", "running.Counter(stride=3)"]
    alone = prstl.simulate(MISSION | {"camera": MISSION["camera"] | {"alpha": 1}}, Counter(3), 8, 32)
    assert prstl.load_run(folder, 3).steps.tolist() == alone.steps.tolist()

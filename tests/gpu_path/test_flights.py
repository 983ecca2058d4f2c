"""Whole flights and commands on the stand-in GPU. Its arithmetic is the CPU's, so they must come out the same."""

import json

import pytest
import stand_in
import torch
from features import MISSIONS, chase
from flying import fly
from running import MISSION, write_yaml

import torch_prstl as prstl
from torch_prstl.cli import command, gpu_report
from torch_prstl.envs import MissionEnv
from torch_prstl.planning.settings import PLANNERS

pytestmark = [pytest.mark.cuda_build, pytest.mark.compiles]


@pytest.fixture(autouse=True)
def no_fallback(caplog):
    yield
    assert not [record.message for record in caplog.get_records("call") if "not usable" in record.message]


@pytest.mark.parametrize("name", MISSIONS)
def test_every_planner_flies_as_on_the_cpu(name):
    flown = MISSIONS[name]()
    options = {planner: {"particles": 32, "lookahead": 3 if planner == "exhaustive" else None} for planner in PLANNERS}
    expected = {planner: fly(flown, planner, **keys) for planner, keys in options.items()}
    device = stand_in.start()
    for planner, keys in options.items():
        for compile in (False, True):
            flights = fly(flown, planner, device=device, compile=compile, record=[0], **keys)
            assert stand_in.differences(flights, expected[planner]) == [], (planner, compile)


def test_a_pilot_saved_on_a_gpu_goes_on_there_and_rehearses(tmp_path):
    flights, chances = fly(chase(), episodes=3, particles=32), []
    stand_in.start()
    for device in ("cpu", "cuda"):
        pilot = prstl.Pilot(chase(), episodes=3, particles=32, device=device, compile=device == "cuda")
        for now in range(6):
            pilot.step(flights.poses[:, now, 0].to(device), {"tom": flights.seen[:, 0, 0, now]})
            if now == 2:
                pilot.save(tmp_path / "pilot.npz")
                pilot = prstl.Pilot.load(tmp_path / "pilot.npz", chase(), device=device)
        chances.append((pilot.plan.tolist(), pilot.probability.tolist(), pilot.forecast(8).tolist()))
    assert chances[0] == chances[1]


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
def test_the_environment_shows_what_it_does_on_the_cpu(mode):
    stand_in.start()
    options = {"particles": 32, "autoreset_mode": mode}
    envs = [MissionEnv(chase(), 3, device=device, compile=device == "cuda", **options) for device in ("cpu", "cuda")]
    assert envs[0].reset(seed=0)[0].tolist() == envs[1].reset(seed=0)[0].tolist()
    for _ in range(20):
        on_cpu, on_gpu = (env.step([0, 1, 2]) for env in envs)
        assert [part.tolist() for part in on_cpu[:3]] == [part.tolist() for part in on_gpu[:3]]


@pytest.mark.parametrize("mission", [["+mission=retrieve"], ["+mission=lost_person", "mission.formula=F[0,24] person"]])
def test_the_command_reports_what_it_does_on_the_cpu(mission, tmp_path):
    stand_in.start()
    keys, summaries = [*mission, "episodes=3", "particles=64", "planner.lookahead=8"], []
    for device, compile in (("cpu", False), ("cuda", True)):
        assert (
            command.main([*keys, f"device={device}", f"compile={compile}", f"hydra.run.dir={tmp_path / device}"]) == 0
        )
        summary = json.loads((tmp_path / device / "summary.json").read_text())
        summaries.append([summary[key] for key in ("success_rate", "plans", "candidates")])
    assert summaries[0] == summaries[1]


def test_the_check_of_a_gpu_passes_a_sound_one_and_fails_one_that_sees_double(monkeypatch, capsys, tmp_path):
    stand_in.start()
    file = write_yaml(tmp_path / "mission.yaml", MISSION)
    monkeypatch.setattr(gpu_report, "CASES", [(chase(), "random"), (str(file), "tour")])
    assert gpu_report.main(["--episodes", "8"]) == 0
    assert "device: cuda (stand-in), compute capability 8.0, 24 GB" in capsys.readouterr().out
    root = torch.Tensor.sqrt
    monkeypatch.setattr(stand_in.Resident, "sqrt", lambda tensor: 2 * root(tensor), raising=False)
    assert gpu_report.main(["--episodes", "8"]) == 1

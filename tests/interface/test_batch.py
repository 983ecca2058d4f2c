import io
import re

import naive
import pandas as pd
import pytest
import torch
from flying import CPU, circle, mission, target
from running import MISSION, STORED, Slider, column, contents, run, wilson

import torch_prstl as prstl
from torch_prstl.interface import batch
from torch_prstl.models.world import build_world
from torch_prstl.runtime.tensors import join

pytestmark = pytest.mark.usefixtures("unchecked_shapes", "without_pictures")
SMALL = {"planner": "paper", "episodes": 6, "particles": 32, "device": "cpu"}
FORMULA = "F (tom & O[0,3] pond) & G (distance(tom) > 6 & x < 60) | G[2,4] H heading > 1"


def everything():
    changes = {"agent.speed": None, "agent.speeds": [0, 6], "camera.locates": 1, "camera.false_alarm": 0.05}
    return mission(FORMULA, changes, horizon=8, targets={"tom": target(40, 35, 6, 1)}, regions={"pond": circle(32, 18)})


@pytest.mark.parametrize("planner", ["tour", "paper", "exhaustive", "greedy", "lawnmower", "spiral", "random"])
def test_every_planners_flights_agree_with_the_models_and_the_naive_semantics(planner):
    flown = everything()
    flights = prstl.simulate(flown, planner, 6, 32, beams=3, lookahead=3, device="cpu")
    assert flights.controls.shape == flights.scores.shape == flights.poses.shape[:2] == (6, 9)
    x, y, heading = flights.poses.unbind(-1)
    moved = join(build_world([flown] * 6, CPU).advance((x, y, heading), flights.controls.clamp(min=0)))
    is_flown = flights.controls[:, :-1] >= 0
    assert torch.equal(is_flown.sum(1), flights.steps)
    torch.testing.assert_close(moved[:, :-1][is_flown], flights.poses[:, 1:][is_flown])
    distance = (flights.targets["tom"] - torch.stack([x, y], -1)).norm(dim=-1)
    signals = {"x": x, "heading": heading, "distance(tom)": distance, **flights.signals}
    truths = [naive.value(flown.formula, {k: v[row].tolist() for k, v in signals.items()}, 0) for row in range(6)]
    assert flights.success.tolist() == truths == prstl.probability(FORMULA, flights.signals)[:, 0].tolist()
    assert flights.scores[:, -1].tolist() == truths
    assert ((flights.scores >= 0) & (flights.scores <= 1)).all()


def test_python_flies_what_the_command_does_and_a_stored_run_loads_as_it(tmp_path, monkeypatch):
    sections = {"wind": {"gust": 0.3}, "formula": "F[0,4] tom & G[0,2] !pond | F[0,4] distance(tom) < 3"}
    assert run(tmp_path / "run", "seed=3", **sections) == 0
    monkeypatch.setattr(batch, "fitting_episodes", lambda *_: 4)
    before = contents(tmp_path)
    flown, stored = prstl.simulate(MISSION | sections, seed=3, **SMALL), prstl.load_run(tmp_path / "run")
    assert flown.success.tolist() == column(tmp_path / "run/episodes.csv", "success")
    assert 0 < flown.success_rate == stored.success_rate < 1
    assert flown.success_interval == pytest.approx(wilson(int(flown.success.sum()), 6))
    for name in ("success", "steps", "controls", "poses", "signals", "targets"):
        torch.testing.assert_close(getattr(stored, name), getattr(flown, name))
    torch.testing.assert_close(stored.scores, flown.scores, atol=1e-3, rtol=0)
    assert contents(tmp_path) == before


def test_a_sweep_loads_as_its_csv_even_if_unfinished(tmp_path):
    folder = tmp_path / "run"
    assert run(folder, grid={"mission.camera.alpha": [0.2, 0.9, 7]}) == 1
    table, written = pd.DataFrame(prstl.load_sweep(folder)), pd.read_csv(folder / "sweep.csv")
    pd.testing.assert_frame_equal(table.drop(columns="error"), written.drop(columns="error"))
    assert prstl.load_run(folder, 1).success_rate == table.success_rate[1]
    next(folder.glob("results/0_*")).unlink()
    assert [row["error"][:14] for row in prstl.load_sweep(folder)] == ["6 episodes are", "", "it was refused"]
    for cell, cause in ((None, "give cell="), (0, "not flown yet"), (3, "no cell 3")):
        with pytest.raises(ValueError, match=cause):
            prstl.load_run(folder, cell)
    with pytest.raises(ValueError, match="not the folder of a run"):
        prstl.load_sweep(folder / "results")


def test_a_multirun_loads_as_a_row_for_each_job(tmp_path):
    assert run(tmp_path / "run", "-m", "seed=4,5") == 0
    table = prstl.load_sweep(tmp_path / "run")
    assert [(row["job"], row["seed"], row["episodes"]) for row in table] == [("0", 4, 6), ("1", 5, 6)]


def test_a_run_of_own_models_loads_only_with_leave_to_run_them(tmp_path):
    own = {"agent": {"_target_": "running.Slider"}, "camera": MISSION["camera"] | {"fov_deg": 360}}
    assert run(tmp_path / "run", "allow_code=true", **own) == 0
    with pytest.raises(prstl.MissionError, match="allow_code"):
        prstl.load_run(tmp_path / "run")
    assert prstl.load_run(tmp_path / "run", allow_code=True).poses[0, 1].tolist() == [part + 1 for part in Slider.start]


def test_a_folder_of_format_1_loads_what_it_kept():
    folder = STORED / "run_format_1_finished"
    flights = prstl.load_run(folder)
    assert flights.steps.tolist() == column(folder / "episodes.csv", "steps")
    with pytest.raises(ValueError, match="format 1"):
        flights.plot()
    assert [row["episodes"] for row in prstl.load_sweep(STORED / "sweep_format_1")][:2] == [4, 4]


def test_a_plot_has_the_route_the_score_and_a_bar_for_each_true_signal():
    flights = prstl.simulate(everything(), "greedy", 2, 32)
    figure, end = flights.plot(torch.tensor(1)), int(flights.steps[1]) + 1
    chart, score, signals = figure.axes
    assert any(line.get_xydata().tolist() == flights.poses[1, :end, :2].tolist() for line in chart.lines)
    assert score.lines[0].get_ydata().tolist() == flights.scores[1, :end].tolist()
    assert [label.get_text() for label in signals.get_yticklabels()] == list(flights.signals)
    assert [len(bars.get_paths()) for bars in signals.collections] == [one[1].sum() for one in flights.signals.values()]
    figure.savefig(io.BytesIO())
    with pytest.raises(ValueError, match="no episode 2"):
        flights.plot(2)


@pytest.mark.parametrize(
    ("seconds", "progress", "shown"), [(60.0, True, False), (0.0, True, True), (0.0, False, False)]
)
def test_only_long_work_shows_a_bar(seconds, progress, shown, monkeypatch, capsys):
    monkeypatch.setattr(batch, "_QUIET_SECONDS", seconds)
    prstl.simulate(MISSION, progress=progress, **SMALL)
    assert bool(re.search("Episodes to fly: 6 .*100%", capsys.readouterr().err)) == shown


@pytest.mark.parametrize(
    "bad", [{"episodes": 0}, {"planner": "toor"}, {"planner": len}, {"ignore": "rain"}, {"compile": "yes"}]
)
def test_bad_keywords_are_refused_before_any_work(bad, monkeypatch):
    monkeypatch.setattr(batch.simulator, "simulate", None)
    with pytest.raises(ValueError, match=r"episodes|planner|effect|compile"):
        prstl.simulate(MISSION, **(SMALL | bad))


def test_a_belief_that_does_not_fit_is_refused(monkeypatch):
    monkeypatch.setattr("torch_prstl.planning.workload.free_bytes", lambda device: 1000)
    with pytest.raises(ValueError, match="lower episodes or particles"):
        prstl.simulate(MISSION, **SMALL)

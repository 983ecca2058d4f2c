import math
import re
from contextlib import nullcontext
from itertools import accumulate

import pytest
from running import MISSION, facts, run, summary, watch_batches

from torch_prstl.cli.command import main
from torch_prstl.report.pictures import episode


def test_a_mission_without_targets_that_ends_at_once(tmp_path):
    assert run(tmp_path / "out", formula="!pond", targets={}) == 0
    assert summary(tmp_path / "out")["success_rate"] == 1
    assert math.isfinite(summary(tmp_path / "out")["plans_per_second"])


@pytest.mark.parametrize(
    ("formula", "said", "title"),
    [
        ("F[0,9] pond", "found, of 7 steps", "Priors, regions and the first route"),
        ("F[0,5] pond", "none found", "No route found"),
    ],
)
def test_check_says_whether_it_found_a_route_and_draws_it(formula, said, title, tmp_path, monkeypatch, capsys):
    figures = []
    monkeypatch.setattr(episode, "png", lambda figure: figures.append(figure.axes[0]) or b"")
    assert run(tmp_path / "out", "check=true", formula=formula, targets={}) == 0
    assert facts(capsys.readouterr().out)["route"][0].startswith(said)
    route = next(line.get_xydata() for line in figures[0].lines if len(line.get_xdata()) > 5)
    assert (figures[0].get_title(), route[0].tolist()) == (title, [10, 10])
    assert (math.dist(route[-1], (50, 10)) <= 5) == said.startswith("found")


@pytest.mark.parametrize(
    ("formula", "said"),
    [
        ("G[0,10] tom", r"found, of 10 steps; flown blind, its true probability is 0\.(89|90)\d ± 0\.002"),  # 0.99¹¹
        ("F[0,5] tom & G[0,5] !tom", r"found, .* meets the regions and deadlines; flown blind, it succeeds in 0 of .*"),
        ("tom & F[0,5] pond", "none found that meets the regions and deadlines, even if every sighting goes well; .*"),
    ],
)
def test_check_says_that_no_route_exists_only_if_no_luck_would_help(formula, said, tmp_path, capsys):
    sections = {
        "agent": {"start": {"x": 10, "y": 10, "heading_deg": 0}, "speeds": [0, 2], "turns_deg": [0]},
        "camera": {"range": 30, "fov_deg": 360, "alpha": 0.99, "falloff": math.inf},
        "targets": {"tom": {"prior": {"kind": "gaussian", "mean": [10, 10], "std": 1}}},
    }
    assert run(tmp_path / "out", "check=true", formula=formula, **sections) == 0
    assert re.fullmatch(said, facts(capsys.readouterr().out)["route"][0])


def test_check_describes_and_warns_without_flying(tmp_path, monkeypatch, capsys):
    sizes = watch_batches(monkeypatch)
    targets = MISSION["targets"] | {"猫": MISSION["targets"]["tom"]}
    assert (
        run(tmp_path / "out", "check=true", formula="eventually[0:4] tom and always[0,6] not pond", targets=targets)
        == 0
    )
    said = capsys.readouterr()
    found = facts(said.out)
    assert re.fullmatch(
        r"found, of 6 steps; flown blind, its true probability is 0\.[3-6]\d\d ± 0\.00\d", *found.pop("route")
    )
    assert found == {
        "formula": ["F[0,4] tom & G[0,6] !pond"],
        "horizon": ["6 steps"],
        "targets": ["tom, 猫"],
        "regions": ["pond (forbidden)"],
        "warnings": ["The formula never mentions the target 猫, so the planner pays it no heed."],
        "picture": [str(tmp_path / "out/check.png")],
    }
    assert said.err.count("warning:") == 1
    assert "猫" in said.err
    assert not sizes
    assert [path.name for path in (tmp_path / "out").iterdir()] == ["check.png"]


def test_runs_in_one_second_get_their_own_folders(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert [main(["mission=search", "check=true", "mission.horizon=2"]) for _ in range(2)] == [0, 0]
    assert len(list(tmp_path.glob("runs/*/check.png"))) == 2


def test_a_check_of_a_sweep_counts_its_groups_and_names_a_refused_cell(tmp_path, capsys):
    assert run(tmp_path / "out", "check=true", grid={"particles": [8, 16], "mission.camera.alpha": [0.5, 7, 1]}) == 1
    said = capsys.readouterr()
    assert facts(said.out)["cells"] == ["6; groups that share batches: 2"]
    assert "2 cells are refused, first 1_particles=8,alpha=7: " in said.err


def test_a_check_of_a_sweep_describes_its_first_cell(tmp_path, capsys):
    assert run(tmp_path / "out", "check=true", grid={"mission.formula": ["F[0,2] tom", "F[0,3] tom"]}) == 0
    assert facts(capsys.readouterr().out)["formula"] == ["F[0,2] tom"]


def test_the_progress_bar_counts_unfinished_episodes_by_their_steps(
    tmp_path, monkeypatch, without_pictures, unchecked_shapes
):
    moves = []
    monkeypatch.setattr("torch_prstl.sweeps.runner.progress_bar", lambda total: nullcontext(moves.append))
    assert run(tmp_path / "out", "episodes=5", formula="F[4,4] tom") == 0
    assert list(accumulate(moves)) == pytest.approx([0, 1, 2, 3, 5, 5])


def test_the_traceback_is_there_for_the_asking(tmp_path, monkeypatch):
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    with pytest.raises(ValueError, match="episodes"):
        run(tmp_path / "out", "episodes=0")

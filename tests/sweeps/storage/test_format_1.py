"""The folders in tests/stored were written by the release 578e51c, and are never made again."""

import json
import shutil

import numpy as np
import pytest
import torch
import yaml
from running import (
    MISSION,
    STORED,
    column,
    curve,
    events,
    resume,
    rows,
    run,
    study_of,
    summary,
    watch_batches,
    write_yaml,
)

from torch_prstl.planning.stepwise.paper import PaperPlanner
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.storage.format_1 import Format1Study

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")


@pytest.fixture
def stored(tmp_path):
    return lambda name: shutil.copytree(STORED / name, tmp_path / "out")


def assert_as_released(folder, released):
    """In the released table's columns, and as far as it goes."""
    old = rows(STORED / released / "episodes.csv")
    new = [row for row in rows(folder / "episodes.csv") if row.get("cell") in (None, "0", "2")]
    assert [{name: row[name] for name in old[0]} for row in new if int(row["episode"]) < 8] == old


def change_the_planner(monkeypatch):
    def plan(self, situation, time, plan=PaperPlanner.plan):
        found = plan(self, situation, time)
        return found._replace(routes=torch.ones_like(found.routes), candidates=found.candidates + 1)

    monkeypatch.setattr(PaperPlanner, "plan", plan)


def test_a_finished_run_keeps_its_figures_and_pictures_whatever_the_planner_does_now(stored, monkeypatch):
    change_the_planner(monkeypatch)
    folder, sizes = stored("run_format_1_finished"), watch_batches(monkeypatch)
    old, old_board, picture = summary(folder), events(folder / "tensorboard"), (folder / "episode.gif").read_bytes()
    assert resume(folder) == 0
    new, board = summary(folder), events(folder / "tensorboard")
    assert not sizes
    assert new.pop("success_interval") == pytest.approx(old.pop("success_interval"))
    assert {key: new[key] for key in old} == old | {"format_version": 2}
    assert new["failed_parts"] == {"not recorded": 6}
    assert_as_released(folder, "run_format_1_finished")
    for tag in old_board.Tags()["scalars"]:
        assert curve(board, tag) == curve(old_board, tag)
    assert (folder / "episode.gif").read_bytes() == picture == board.Images("episode/animation")[0].encoded_image_string
    stills = (
        [(image.step, image.encoded_image_string) for image in one.Images("episode/steps")]
        for one in (board, old_board)
    )
    assert next(stills) == next(stills)
    assert json.loads((folder / "kept/summary.json").read_text())["format_version"] == 1


def test_a_half_flown_run_ends_as_it_would_have_and_takes_more_episodes(stored, monkeypatch, capsys):
    folder, sizes = stored("run_format_1_half"), watch_batches(monkeypatch)
    assert resume(folder, "episodes=10") == 0
    assert sizes == [6]
    assert_as_released(folder, "run_format_1_finished")
    assert summary(folder)["pictured"] == pytest.approx(summary(STORED / "run_format_1_finished")["pictured"])
    assert "the code has changed" in capsys.readouterr().err
    sources = {name: code["source"] for name, code in summary(folder)["code"].items()}
    older = [sources[name] == "not recorded" for name in column(folder / "episodes.csv", "code", str)]
    assert older == [False] * 4 + [True] * 4 + [False] * 2
    failed = [row["failed_part"] for row in rows(folder / "episodes.csv")[:4] + rows(folder / "episodes.csv")[8:]]
    at_least = sum(not part for part in failed) / 6  # the curve of a part is over the episodes that have one
    assert at_least <= curve(events(folder / "tensorboard"), "conjunct/1.1: G[0,1] F[0,3] tom")[-1] <= 1


@pytest.mark.parametrize(("name", "flown"), [("sweep_format_1_finished", 16), ("sweep_format_1_half", 28)])
def test_a_sweep_goes_on_by_its_own_rules_and_its_refused_cells_can_be_mended(stored, monkeypatch, capsys, name, flown):
    folder, sizes = stored(name), watch_batches(monkeypatch)
    assert [resume(folder, "allow_code=true") for _ in range(2)] == [0, 0]
    assert sum(sizes) == flown
    assert_as_released(folder, "sweep_format_1_finished")
    assert "2 cells, first 0_wind=null,motion=_speed_2, were begun with settings" in capsys.readouterr().err


def test_a_sweep_opens_and_an_episode_without_a_logbook_is_flown_again(stored, monkeypatch, capsys):
    folder = stored("sweep_format_1")
    assert resume(folder, "seed=1") == 1
    assert resume(folder) == 0
    assert column(folder / "sweep.csv", "success_rate", float) == [0, 0.75]
    capsys.readouterr()
    assert resume(folder, "cell=1", "replay=2") == 0
    assert capsys.readouterr().err == ""
    change_the_planner(monkeypatch)
    assert resume(folder, "cell=1", "replay=2") == 0
    assert "goes otherwise than it did" in capsys.readouterr().err


def test_the_summary_never_tells_of_another_flight_than_the_stored_one(stored, monkeypatch, capsys):
    folder = stored("run_format_1_half")
    (folder / "results/0_4-8.json").unlink()
    shutil.copytree(STORED / "run_format_1_finished/results", folder / "results", dirs_exist_ok=True)
    change_the_planner(monkeypatch)
    assert resume(folder) == 0
    assert "episode 0 is not drawn" in capsys.readouterr().err
    unjudged = dict.fromkeys(["route_probability", "route_standard_error", "paper_score"])
    assert summary(folder)["pictured"] == {"episode": 0, "success": False, "steps": 4, **unjudged}


def test_a_run_opens_under_its_original_command(stored, monkeypatch):
    folder, sizes = stored("run_format_1"), watch_batches(monkeypatch)
    changes = "formula=F[0,3] tom", "targets.jerry=null", "targets.tom.prior.mean=[38,30]"
    assert run(folder, "mission=search", "episodes=4", *(f"mission.{change}" for change in changes)) == 0
    assert (sizes, summary(folder)["success_rate"]) == ([], 0.75)


def test_a_sweep_with_false_labels_opens_under_its_original_command(stored, monkeypatch, capsys):
    folder, sizes = stored("sweep_format_1_finished"), watch_batches(monkeypatch)
    record = yaml.safe_load((folder / "study.yaml").read_text())
    sweep = write_yaml(folder.parent / "sweep.yaml", {"grid": record["grid"], "settings": record["settings"]})
    assert resume(folder, f"sweep={sweep}", "allow_code=true", "episodes=9") == 0
    assert "were begun with settings or files other than the sweep's own" in capsys.readouterr().err
    assert sum(sizes) == 20
    assert_as_released(folder, "sweep_format_1_finished")


@pytest.mark.parametrize("beside_mission", [False, True])
def test_a_map_beside_the_mission_still_comes_first_with_a_warning(tmp_path, beside_mission):
    (tmp_path / "sweeps").mkdir()
    np.save(tmp_path / "sweeps/map.npy", np.ones((1, 2)))
    if beside_mission:
        np.save(tmp_path / "map.npy", np.ones((1, 3)))
    study = study_of({"mission": str(write_yaml(tmp_path / "mission.yaml", MISSION))})
    grid = {"mission.targets.tom.prior": [{"kind": "map", "path": "map.npy"}]}
    study = Format1Study(
        **vars(study) | {"design": Design(grid), "paths": {"map.npy": str(tmp_path / "sweeps/map.npy")}}
    )
    assert len(study.cell(0, allow_code=False).mission.targets["tom"].prior.cells.mass) == 2 + beside_mission
    assert study.warn_of_false_labels() == beside_mission

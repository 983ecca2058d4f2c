"""A folder is one study's. That study may gain episodes, and cells that were refused may be mended."""

import shutil

import numpy as np
import pytest
import yaml
from running import (
    MISSION,
    column,
    command,
    contents,
    curve,
    events,
    hparams,
    resume,
    rows,
    run,
    study_of,
    summary,
    tables,
    watch_batches,
    write_yaml,
)

from torch_prstl.cli import request
from torch_prstl.cli.command import main
from torch_prstl.sweeps.batches import make_schedule
from torch_prstl.sweeps.config.sweep_file import read_sweep
from torch_prstl.sweeps.storage import claim
from torch_prstl.sweeps.storage.record import MultirunRecord, write_record

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

GRID = {"mission.camera.alpha": [0.3, 0.9]}


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    folder = tmp_path_factory.mktemp("finished") / "out"
    assert run(folder, grid=GRID) == 0
    return folder


@pytest.fixture
def folder(finished, tmp_path):
    return shutil.copytree(finished, tmp_path / "out")


@pytest.mark.parametrize(
    ("arguments", "files", "cause"),
    [
        (["seed=1"], {}, "seed is 0 there"),
        (["seed=1", "episodes=9", "shards=2"], {}, "seed is 0 there"),
        (["episodes=5"], {}, "6 episodes are stored there"),
        (["mission.camera.range=9"], {}, "mission.camera.range is not set there"),
        (["-m"], {}, "it is no multirun"),
        (["check=true"], {"formula": "F[0,3] tom"}, "the mission, a file that it names"),
        ([], {"grid": {"mission.camera.alpha": [0.3]}}, "alpha is [0.3, 0.9] there"),
        ([], {"grid": {"mission.camera.alpha": [0.3, "0.9"]}}, "alpha is [0.3, 0.9] there"),
    ],
)
def test_the_folder_of_another_config_is_left_alone(finished, capsys, arguments, files, cause):
    before = contents(finished)
    assert run(finished, *arguments, **{"grid": GRID} | files) == 1
    message = capsys.readouterr().err
    assert "different config" in message
    assert cause in message
    assert contents(finished) == before


def rival_claims(folder, **typed):
    mission = str(folder.parent / "mission.yaml")
    study = study_of({"mission": mission, "episodes": 6, **typed}, read_sweep(str(folder.parent / "grid.yaml")))
    claim.claim(folder, study, make_schedule(study, allow_code=False), allow_code=False)


RIVALS = {
    "another seed": lambda folder: rival_claims(folder, seed=1),
    "more episodes": lambda folder: rival_claims(folder, episodes=9),
    "a multirun": lambda folder: write_record(folder, MultirunRecord({"seed": "0,1"})),
}


@pytest.mark.parametrize("rival", ["another seed", "a multirun"])
def test_of_two_commands_that_both_find_the_folder_free_one_wins(tmp_path, monkeypatch, capsys, rival):
    def rival_comes_first(*arguments):
        monkeypatch.setattr(claim, "write_record", write_record)
        RIVALS[rival](tmp_path / "out")
        won.update(contents(tmp_path / "out"))
        return write_record(*arguments)

    won = {}
    monkeypatch.setattr(claim, "write_record", rival_comes_first)
    assert run(tmp_path / "out", grid=GRID) == 1
    assert "different config" in capsys.readouterr().err
    assert contents(tmp_path / "out") == won


def test_a_command_whose_folder_is_given_more_episodes_meanwhile_writes_no_tables(tmp_path, monkeypatch, capsys):
    sizes = watch_batches(monkeypatch, lambda _: RIVALS["more episodes"](tmp_path / "out"))
    assert run(tmp_path / "out", grid=GRID) == 1
    assert "has taken this folder over" in capsys.readouterr().err
    assert not list(tmp_path.glob("out/*.csv"))
    assert resume(tmp_path / "out") == 0
    assert (sizes, summary(tmp_path / "out")["episodes"]) == ([12, 6], 18)


def test_a_sweep_given_more_episodes_flies_only_the_new_ones(folder, tmp_path, monkeypatch):
    assert run(tmp_path / "fresh", "episodes=20", grid=GRID) == 0
    first_record, sizes = (folder / "study.yaml").read_bytes(), watch_batches(monkeypatch)
    assert [resume(folder, "episodes=9"), run(folder, "episodes=20", grid=GRID)] == [0, 0]
    (folder / "study.yaml").write_bytes(first_record)  # as if killed between a revision and its copy
    assert resume(folder) == 0
    assert sizes == [6, 22]
    assert tables(folder) == tables(tmp_path / "fresh")
    cell = folder / "tensorboard/1_alpha=0.9"
    assert curve(events(cell), "summary/success_rate") == pytest.approx(
        column(folder / "sweep.csv", "success_rate", float)[1:]
    )
    assert (hparams(cell)["episodes"].number_value, len(list(cell.iterdir()))) == (20, 1)
    assert not (folder / "kept").exists()


def test_a_mistyped_number_of_episodes_can_be_taken_back(folder, finished, monkeypatch):
    with monkeypatch.context() as patch:
        watch_batches(patch, lambda _: 1 / 0)
        assert resume(folder, "episodes=40") == 1
    assert {path.name for path in folder.glob("kept/*")} == {
        "summary.json",
        "sweep.md",
        "effects.csv",
        "sweep.png",
        "sweep.pdf",
        "calibration.png",
    }
    assert not (folder / "summary.json").exists()
    assert [resume(folder, "episodes=5"), resume(folder, "episodes=6")] == [1, 0]
    assert tables(folder) == tables(finished)


@pytest.mark.parametrize(
    ("first", "later"), [("wind.gust=3", "wind={}"), ("agent.turns_deg.1=20", "agent.turns_deg=[0,90,-45]")]
)
def test_a_key_typed_on_resuming_is_never_lost_beneath_an_earlier_one(tmp_path, capsys, first, later):
    assert run(tmp_path / "out", f"mission.{first}", grid=GRID) == 0
    assert [resume(tmp_path / "out", f"mission.{change}") for change in (first, later)] == [0, 1]
    assert "different config" in capsys.readouterr().err


def test_a_cell_that_failed_with_nothing_stored_can_be_corrected(tmp_path, monkeypatch):
    sizes = watch_batches(monkeypatch, lambda episodes: 1 / min(episode.mission.camera.alpha for episode in episodes))
    assert run(tmp_path / "out", grid={"mission.camera.alpha": [0.3, 0]}) == 1
    assert run(tmp_path / "out", grid={"mission.camera.alpha": [0.5, 0.9]}) == 1
    assert run(tmp_path / "out", grid=GRID) == 0
    assert sizes == [6, 6]


def test_the_original_command_tells_a_moved_folder_where_its_files_are(tmp_path):
    (tmp_path / "old").mkdir()
    np.save(tmp_path / "old/late.npy", np.ones((2, 2)))
    assert run(tmp_path / "old/out", grid=PRIORS) == 0
    folder = (tmp_path / "old").rename(tmp_path / "new") / "out"
    assert [resume(folder), run(folder, grid=PRIORS), resume(folder)] == [1, 0, 0]


def test_a_run_given_more_episodes_keeps_its_first(tmp_path, monkeypatch):
    assert run(tmp_path / "out") == 0
    first, pictured = rows(tmp_path / "out/episodes.csv"), summary(tmp_path / "out")["pictured"]
    sizes = watch_batches(monkeypatch)
    assert resume(tmp_path / "out", "episodes=10") == 0
    assert (sizes, summary(tmp_path / "out")["episodes"], summary(tmp_path / "out")["pictured"]) == ([4], 10, pictured)
    assert rows(tmp_path / "out/episodes.csv")[:6] == first
    assert list(first[0]) == [
        *("episode", "success", "steps", "plans", "candidates", "recoveries", "failed_part", "failed_step", "code"),
        *("done_step", "first_sighting_tom"),
    ]


PRIORS = {"mission.targets.tom.prior": [{"kind": "uniform"}, {"kind": "map", "path": "late.npy"}]}
REMEDIES = {
    "a map is added": (PRIORS, lambda out: np.save(out.parent / "late.npy", np.ones((2, 2))) or resume(out)),
    "code is allowed": (
        {"mission.camera": [{"alpha": 1}, {"_target_": "running.Blind"}]},
        lambda out: resume(out, "allow_code=true"),
    ),
    "a value is corrected": ({"mission.camera.alpha": [0.3, 9]}, lambda out: run(out, grid=GRID)),
    "a mission is corrected": (
        {"mission": ["mission.yaml", "other.yaml"]},
        lambda out: write_yaml(out.parent / "other.yaml", MISSION) and resume(out),
    ),
}


@pytest.mark.parametrize("remedy", REMEDIES)
def test_a_refused_cell_is_flown_once_it_is_corrected(tmp_path, monkeypatch, remedy):
    write_yaml(tmp_path / "other.yaml", MISSION | {"formula": "F[0,4] tim"})
    grid, correct_and_resume = REMEDIES[remedy]
    assert run(tmp_path / "out", grid=grid) == 1
    sizes = watch_batches(monkeypatch)
    assert correct_and_resume(tmp_path / "out") == 0
    assert (sizes, column(tmp_path / "out/sweep.csv", "episodes")) == ([6], [6, 6])


def test_a_mended_cell_is_then_held_to_what_it_flew(tmp_path, capsys):
    folder, late = tmp_path / "out", tmp_path / "late.npy"
    assert run(folder, grid=PRIORS) == 1
    assert REMEDIES["a map is added"][1](folder) == 0
    before = contents(folder)
    np.save(late, np.ones((3, 3)))
    assert resume(folder) == 1
    assert "a file that it names" in capsys.readouterr().err
    late.unlink()
    assert resume(folder) == 1
    assert "which can no longer be built" in capsys.readouterr().err
    assert contents(folder) == before


def test_a_map_that_is_edited_during_a_run_is_not_flown(tmp_path, monkeypatch):
    np.save(tmp_path / "late.npy", np.ones((2, 2)))
    sizes = watch_batches(monkeypatch, lambda _: np.save(tmp_path / "late.npy", np.ones((3, 3))))
    assert run(tmp_path / "out", grid={"particles": [8, 16], **PRIORS}) == 1
    assert sizes == [12, 6]
    assert ["has changed" in error for error in column(tmp_path / "out/sweep.csv", "error", str)] == [0, 0, 0, 1]


ALIASES = "a0: &a0 [x, x]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}, *a{n}]\n" for n in range(40))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("format_version: 2", "format_version: 4", "upgrade torch_prstl"),
        ("format_version: 2\n", f"format_version: 2\n{ALIASES}", "aliases included"),
        ("revision: 0", "revision: " + "[" * 5000, "nested past the limit"),
        ("  seed: 0\n", "", "damaged"),
        ("[0.3, 0.9]", "[0.3, 0.9, 1]", "damaged"),
        ("[0.3, 0.9]", "ab", "damaged"),
    ],
    ids=["newer", "aliases", "nesting", "a setting", "a cell", "no list"],
)
def test_a_record_that_cannot_be_used_is_refused(folder, capsys, old, new, message):
    record = folder / "study.yaml"
    record.write_text(record.read_text().replace(old, new))
    assert resume(folder) == 1
    assert message in capsys.readouterr().err


def test_a_run_begun_when_the_default_was_1024_particles_goes_on_with_them(tmp_path, monkeypatch):
    wide = {"area": {"x": [0, 900], "y": [0, 900]}, "targets": {"tom": {"prior": {"kind": "uniform"}}}}
    arguments = [word for word in command(tmp_path / "out", "planner=random", **wide) if "particles=" not in word]
    make_study = request.make_study
    with monkeypatch.context() as patch:
        patch.setattr(request, "make_study", lambda defaults, *rest: make_study(defaults | {"particles": 1024}, *rest))
        main(arguments)
    main([*arguments, "episodes=8"])
    assert yaml.safe_load((tmp_path / "out/config.yaml").read_text())["particles"] == 1024
    assert summary(tmp_path / "out")["episodes"] == 8

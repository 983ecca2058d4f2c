"""Listed cells and samples, and folders that take further cells."""

import shutil

import numpy as np
import pytest
import yaml
from running import MISSION, STORED, contents, hparams, resume, rows, run, study_of, watch_batches

import torch_prstl as prstl
from torch_prstl.sweeps.config.sample import Sample
from torch_prstl.sweeps.config.sweep_file import read_sweep

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

ALPHA, RANGE, FOV, SPEED = (
    f"mission.{key}" for key in ("camera.alpha", "camera.range", "camera.fov_deg", "agent.speed")
)
CAMERAS = [{"label": "cheap", RANGE: 12, FOV: 120}, {"label": "dear", RANGE: 30}]
SWEEP = {"grid": {ALPHA: [0.5]}, "cells": CAMERAS, "sample": {"count": 2, "ranges": {SPEED: [3, 9]}}}


def flown_alone(row):
    camera = {"alpha": row[ALPHA], "range": row[RANGE], "fov_deg": row[FOV] or 60, "falloff": 800}
    mission = MISSION | {"camera": camera, "agent": MISSION["agent"] | {"speed": row[SPEED]}}
    return prstl.simulate(mission, "paper", 6, 32, compile=False)


@pytest.fixture
def folder(tmp_path):
    assert run(tmp_path / "out", sweep=SWEEP) == 0
    return tmp_path / "out"


def test_a_folder_takes_more_of_each_design_and_every_cell_flies_what_its_row_says(folder, monkeypatch):
    first, stored = prstl.load_sweep(folder), contents(folder / "results")
    assert [(row["label"], row[RANGE], row[FOV]) for row in first] == [("cheap", 12, 120)] * 2 + [
        ("dear", 30, None)
    ] * 2
    cameras = [{"label": "fair", RANGE: 20}, *CAMERAS[::-1]]
    larger = {"grid": {ALPHA: [0.9, 0.5]}, "cells": cameras, "sample": SWEEP["sample"] | {"count": 3}}
    sizes = watch_batches(monkeypatch)
    assert [run(folder, "shards=2", sweep=larger), resume(folder)] == [0, 0]
    assert sizes == [42, 42]
    assert contents(folder / "results").items() >= stored.items()
    table, keys = prstl.load_sweep(folder), ("cell", "label", ALPHA, RANGE, SPEED, "success_rate", "mean_steps")
    assert [[row[key] for key in keys] for row in table[:4]] == [[row[key] for key in keys] for row in first]
    assert len({(row[ALPHA], row["label"], row[SPEED]) for row in table}) == 18
    for row in (table[1], table[4], table[17]):
        assert prstl.load_run(folder, row["cell"]).poses.tolist() == flown_alone(row).poses.tolist()

    runs = sorted(path.name for path in folder.glob("tensorboard/[0-9]*"))
    assert runs == [f"{row['cell']:02}_{row['label']},alpha={row[ALPHA]},speed={row[SPEED]}" for row in table]
    assert hparams(folder / "tensorboard" / runs[0])["label"].string_value == "cheap"
    # The Markdown table is in the order of the sweep file, whatever the cells' numbers.
    entries = [
        entry.split()[0]
        for line in (folder / "sweep.md").read_text().splitlines()[2:]
        for entry in line.split("|")[2:-1]
    ]
    speeds = [table[0][SPEED], table[1][SPEED], table[6][SPEED]]
    rates = {(row[ALPHA], row["label"], row[SPEED]): f"{row['success_rate']:.3f}" for row in table}
    assert entries == [rates[alpha, one["label"], speed] for alpha in (0.9, 0.5) for one in cameras for speed in speeds]


def test_a_folder_gives_up_no_cell(folder, capsys):
    before = contents(folder)
    changes = [
        ({"grid": {ALPHA: [0.6, 0.7]}}, "values may be added, but not taken away"),
        ({"grid": {ALPHA: [0.5], "mission.wind.gust": [0, 1]}}, "mission.wind.gust is not swept there"),
        ({"cells": CAMERAS[:1]}, "it has the cell 2_dear"),
        ({"sample": SWEEP["sample"] | {"seed": 1, "count": 4}}, "it has the cell 0_cheap"),
    ]
    for change, cause in changes:
        assert run(folder, sweep=SWEEP | change) == 1
        assert cause in capsys.readouterr().err
    assert contents(folder) == before


def test_a_folder_of_an_earlier_release_takes_a_further_value(tmp_path, monkeypatch):
    folder = shutil.copytree(STORED / "sweep_format_2", tmp_path / "out")
    record, old = yaml.safe_load((folder / "study.yaml").read_text()), rows(folder / "episodes.csv")
    ((key, values),) = record["grid"].items()
    settings = record["settings"] | {"mission": record["missions"][record["settings"]["mission"]]["data"]}
    sizes = watch_batches(monkeypatch)
    table = prstl.run_sweep({"settings": settings, "grid": {key: [values[0] / 2, *values]}}, folder)
    assert (sizes, [row[key] for row in table]) == ([8], [*values, values[0] / 2])
    new = rows(folder / "episodes.csv")
    assert [{name: row[name] for name in old[0]} for row in new[:16]] == old
    assert [row["done_step"] == "" for row in new] == [True] * 16 + [False] * 8
    assert [row["done_step_p50"] for row in table[:2]] == [None, None]


@pytest.mark.parametrize("seed", [0, 7])
def test_a_sample_fills_its_ranges_evenly_and_a_larger_one_continues_it(seed):
    ranges = {"a": [4, 9], "b": [-1, 1], "c": [15, 30]}
    points = Sample(256, seed, ranges, whole=["c"]).points()
    a, b, c = np.transpose([list(point.values()) for point in points])
    assert (np.histogram2d(a, b, 16, [[4, 9], [-1, 1]])[0] == 1).all()
    assert np.unique(c, return_counts=True)[1].tolist() == [16] * 16
    assert (c.min(), c.max()) == (15, 30)
    assert Sample(100, seed, ranges, whole=["c"]).points() == points[:100]
    assert Sample(4, seed + 1, ranges, whole=["c"]).points() != points[:4]


def test_the_points_of_a_stored_sample_never_change():
    # A folder stores the seed, and not the points. The first is Python's first draw for that seed.
    assert [point["a"] for point in Sample(3, 0, {"a": [0, 1]}).points()] == [0.84442, 0.34442, 0.09442]


def test_only_counts_and_the_ends_of_windows_are_sampled_as_whole_numbers(tmp_path):
    mission = MISSION | {"formula": "F[0,wait] tom & G[0,9] (x < edge)", "parameters": {"wait": 4, "edge": 50}}
    ranges = {key: [2, 9] for key in ("mission.parameters.wait", "mission.parameters.edge", "planner.beams", SPEED)}
    study = study_of({}, read_sweep({"settings": {"mission": mission}, "sample": {"count": 8, "ranges": ranges}}))
    assert [type(value) for value in study.design.values(5).values()] == [int, float, int, float]
    assert (
        study.cell(5, allow_code=False).mission.parameters["wait"] == study.design.values(5)["mission.parameters.wait"]
    )


def test_a_whole_mission_in_the_settings_is_merged_over_one_that_is_named():
    sweep = read_sweep({"settings": {"mission": MISSION}, "grid": {"seed": [0]}})
    alone, merged = (study_of(typed, sweep).cell(0, allow_code=False).mission for typed in ({}, {"mission": "search"}))
    assert alone == prstl.load_mission(MISSION)
    assert (merged.formula, list(merged.targets)) == (alone.formula, ["tom", "jerry"])


def test_a_listed_cell_leaves_its_other_keys_to_the_command_line(tmp_path):
    assert run(tmp_path / "out", "seed=5", "episodes=1", sweep={"cells": [{"seed": 2}, {"planner": "random"}]}) == 0
    assert [(row["seed"], row["planner"]) for row in prstl.load_sweep(tmp_path / "out")] == [
        (2, "paper"),
        (5, "random"),
    ]

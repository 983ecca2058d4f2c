"""`run_sweep`, and comparisons with a baseline."""

import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from running import MISSION, column, facts, resume, rows, run, summary, tables, watch_batches

import torch_prstl as prstl
from torch_prstl.report.intervals import difference

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

ALPHA = "mission.camera.alpha"
SETTINGS = {"mission": MISSION, "planner": "paper", "episodes": 6, "particles": 32, "compile": False}
COLUMNS = ("difference_from_baseline", "baseline_difference_low", "baseline_difference_high")


def test_a_mapping_flies_what_the_command_flies(tmp_path, monkeypatch):
    assert run(tmp_path / "command", grid={ALPHA: [0.25, 1.0], "seed": [0, 1]}) == 0
    monkeypatch.chdir(tmp_path)
    grid, before = {ALPHA: np.linspace(0.25, 1, 2), "seed": range(2)}, set(tmp_path.rglob("*"))
    found = prstl.run_sweep({"settings": SETTINGS | {"mission": prstl.load_mission(MISSION)}, "grid": grid})
    assert found == prstl.load_sweep("command")
    assert set(tmp_path.rglob("*")) == before
    assert prstl.run_sweep({"settings": SETTINGS, "grid": grid}, "python") == found
    assert tables(tmp_path / "python") == tables(tmp_path / "command")
    sizes = watch_batches(monkeypatch)
    assert (resume(tmp_path / "python"), sizes) == (0, [])
    means = [np.mean([row["success_rate"] for row in found if row[ALPHA] == alpha]) for alpha in (0.25, 1)]
    effects = [row for row in rows(tmp_path / "python/effects.csv") if row["key"] == ALPHA]
    assert [float(row["success_rate"]) for row in effects] == pytest.approx(means)
    done = [steps[steps >= 0] for steps in (prstl.load_run("python", cell).done_steps.numpy() for cell in (2, 3))]
    assert [row["done_step_p90"] for row in found[2:]] == [np.percentile(d, 90, method="inverted_cdf") for d in done]


def test_bad_input_raises_and_a_bad_cell_has_its_cause(tmp_path):
    sweep = {"settings": SETTINGS, "grid": {ALPHA: [0.5, 7]}}
    assert ["camera.alpha: must be from 0 to 1" in row["error"] for row in prstl.run_sweep(sweep)] == [False, True]
    for bad, options, message in [
        (sweep | {"grid": {"planner": [object()]}}, {}, "cannot be stored"),
        (sweep | {"settings": {}}, {}, "mission: none is given"),
        (sweep, {"device": "gpu"}, "is not a device"),
        ("camra", {}, "did you mean 'camera'"),
    ]:
        with pytest.raises(ValueError, match=message):
            prstl.run_sweep(bad, tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()


def test_cells_are_compared_in_pairs_with_a_chosen_cell_or_another_folder(tmp_path, capsys):
    def successes(folder, cell):
        return prstl.load_run(folder, cell).success.numpy()

    ours, theirs = tmp_path / "ours", tmp_path / "the other, 2"
    cells = [{"label": "dim", ALPHA: 0.2}, {"label": "sharp", ALPHA: 0.9}, {ALPHA: 0.5}]
    prstl.run_sweep({"settings": SETTINGS | {"planner": "random", "episodes": 20}, "grid": {ALPHA: [0.9, 0.2]}}, theirs)
    assert run(ours, "episodes=20", "baseline=dim", sweep={"cells": cells}) == 0
    expected = difference(successes(ours, 1), successes(ours, 0), paired=True)
    assert tuple(column(ours / "sweep.csv", name, float)[1] for name in COLUMNS) == expected
    assert tuple(prstl.load_sweep(ours, baseline=0)[1][name] for name in COLUMNS) == expected

    capsys.readouterr()
    assert resume(ours, f"baseline={theirs}") == 0
    assert "1 have nothing to be compared with" in facts(capsys.readouterr().out)["baseline"][0]
    gaps = [difference(successes(ours, cell), successes(theirs, 1 - cell), paired=True) for cell in (0, 1)]
    found = [tuple(row[name] for name in COLUMNS) for row in prstl.load_sweep(ours, baseline=theirs)]
    assert found == [*gaps, (None, None, None)]

    assert run(tmp_path / "run", f"{ALPHA}=0.9", "episodes=20", f"baseline={theirs}") == 0
    assert summary(tmp_path / "run")["baseline_difference_interval"] == list(gaps[1][1:])
    for baseline, message in {"3": "no cell 3", "shrap": "did you mean 'sharp'", theirs: "no finished cell"}.items():
        assert run(tmp_path / "new", f"baseline={baseline}", sweep={"cells": [{"label": "sharp", ALPHA: 1}]}) == 1
        assert message in capsys.readouterr().err
    assert not (tmp_path / "new").exists()


@pytest.mark.slow
def test_hydra_is_not_imported():
    sweep = {"settings": SETTINGS, "grid": {"seed": [0]}}
    code = f"import sys, torch_prstl; torch_prstl.run_sweep({sweep}); sys.exit('hydra' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


@pytest.mark.slow
def test_optuna_finds_a_cheap_camera_that_meets_the_rate():
    example = runpy.run_path(str(Path(__file__).parents[2] / "examples/cheapest_camera.py"))
    best = example["search"](batches=2, batch_size=6)
    assert best.value < 0.7 * example["price"](*(high for _, high in example["RANGES"].values()))
    camera = example["MISSION"]["camera"] | {key.rpartition(".")[2]: value for key, value in best.params.items()}
    fresh = prstl.simulate(example["MISSION"] | {"camera": camera}, episodes=256, seed=1, compile=False)
    assert fresh.success_interval[1] > example["RATE"]


@pytest.mark.parametrize(
    "changes",
    [
        {"formula": "F[0,4] (distance(tom) < 15) & G[0,4] (x < 50)"},
        {"formula": "Pmin [G[0,4] !tom]"},
        {"formula": "F[0,4] tom & F[6,7] !pond", "stop": "camera_off"},
        {"formula": "F[0,4] tom@b", "agent": None, "agents": dict.fromkeys("ab", MISSION["agent"])},
    ],
    ids=["hidden predicate", "Pmin", "camera_off", "team"],
)
def test_done_steps_follow_the_definition_on_every_kind_of_mission(tmp_path, changes):
    settings = SETTINGS | {"mission": MISSION | changes, "planner": "greedy", "episodes": 12}
    prstl.run_sweep({"settings": settings, "cells": [{}]}, tmp_path)
    flights, expected = prstl.load_run(tmp_path), []
    formula = prstl.parse(changes["formula"].replace("Pmin [G[0,4] !tom]", "F[0,4] tom"))
    for episode, end in enumerate(flights.steps.tolist()):
        cuts = ({name: one[episode, : cut + 1] for name, one in flights.signals.items()} for cut in range(end + 1))
        false_at = [cut for cut, signals in enumerate(cuts) if not prstl.probability(formula, signals)[0]]
        expected.append(min(max(false_at, default=-1) + 1, end) if flights.success[episode] else -1)
    assert max(expected) > 0
    assert flights.done_steps.tolist() == column(tmp_path / "episodes.csv", "done_step") == expected

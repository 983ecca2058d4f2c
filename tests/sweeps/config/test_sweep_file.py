import json

import pytest
from running import run, study_of

from torch_prstl.mission.loading import conf_folder, shipped_missions
from torch_prstl.planning.settings import PLANNERS
from torch_prstl.sweeps.batches import make_schedule
from torch_prstl.sweeps.config.design import Design
from torch_prstl.sweeps.config.sweep_file import read_sweep

REFUSED = {
    "grid: {episode: [1]}": "did you mean 'episodes'",
    "grid: {mission.camera.alpah: [0.5, 0.6]}": "did you mean 'alpha'",
    "grid: {seed: []}": "seed: the list is empty",
    "grid: {seed: 3}": "must be a list",
    "grid: {device: [cpu]}": "on the command line",
    "grid: {seed: [0]}\nsettings: {allow_code: true}": "on the command line",
    "grid: {mission: [serch]}": "did you mean 'search'",
    "grid: {planner.beams: [1], planner: {beams: [2]}}": "twice",
    "grid: {'mission.a[1]': [1], mission.a.01: [2]}": "twice",
    "grid: {mission" + ".a" * 400 + ": [1]}": "past the limit of 32 levels",
    "grid: [seed]": "must hold keys",
    "settings: {seed: 1}": "is missing or empty",
    "grid: {episodes: [10000000], seed: " + str(list(range(101))) + "}": "1,010,000,000 over all cells",
    "grid: " + json.dumps({f"mission.k{index}": [0, 1] for index in range(99)}): "more than 10^18 cells",
    "seed: [1, 2]": "under grid",
    "cells: {seed: 1}": "must be a list of one or more cells",
    "cells: [3]": "cells[0]: must hold keys",
    "cells: [{}, {camera.range: 3}]": "cells[1]: camera.range: a sweep has no such key; did you mean 'mission.camera",
    "cells: [{mission.camera.alpha: 0,5}]": "write decimals with a point",
    "cells: [{label: a}, {label: a}]": "two have the label 'a'",
    "cells: [{label: [a]}]": "label: must be text",
    "cells: [{seed: 1}]\ngrid: {seed: [2]}": "seed: is set by both grid and cells",
    "sample: {count: 4}": "needs count and ranges",
    "sample: {count: 4, seed: -1, ranges: {seed: [0, 9]}}": "sample.seed: must be a whole number",
    "sample: {count: 65537, ranges: {seed: [0, 9]}}": "past the limit of 65,536",
    "sample: {count: 65536, ranges: {seed: [0, 9]}}\ncells: [{}, {}]": "cells × sample: 131,072 cells are past",
    "sample: {count: 4, mission.agent.speed: [4, 9]}": "indent it under ranges",
    "sample: {count: 4, ranges: {mission.agent.speed: [9, 4]}}": "with low below high",
    "sample: {count: 4, ranges: {mission.agent.speed: [4, .inf]}}": "with low below high",
    "sample: {count: 4, ranges: {mission.agent.speed: [4, 6, 9]}}": "must be two numbers",
    "sample: {count: 4, ranges: {planner.beams: [1.5, 9]}}": "takes whole numbers",
    "sample: {count: 4, ranges: {planner: [1, 2]}}": "takes no number",
    "require: 90\ngrid: {seed: [0]}": "between 0 and 1, such as 0.9, not 90",
    "require: 1\ngrid: {seed: [0]}": "exactly 0 or 1",
    "grid: {seed: [0], require: 0.9}": "at the top of the file",
    "": "must hold a grid",
    "format_version: 2\nnew: 1": "upgrade",
    f"grid: {dict.fromkeys(['seed', 'particles', 'episodes', 'planner.beams'], list(range(1, 101)))}": "100,000,000",  # noqa: RUF024
}


@pytest.mark.parametrize("text", REFUSED, ids=lambda text: text[:40])
def test_a_bad_sweep_is_refused_before_any_work(tmp_path, capsys, text):
    (tmp_path / "bad.yaml").write_text(text)
    assert run(tmp_path / "out", f"+sweep={tmp_path / 'bad.yaml'}") == 1
    assert REFUSED[text] in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_listed_cells_have_a_limit():
    with pytest.raises(ValueError, match="cells: 10,001 are past the limit of 10,000"):
        read_sweep({"cells": [{}] * 10_001})


def test_a_sweep_file_may_be_nested_and_in_utf_16(tmp_path):
    (tmp_path / "grid.yml").write_text("grid:\r\n  mission:\r\n    camera: {falloff: [1e3, .inf]}\r\n", "utf-16")
    assert read_sweep(str(tmp_path / "grid.yml")).design.grid == {"mission.camera.falloff": [1000, float("inf")]}


@pytest.mark.parametrize("file", sorted((conf_folder() / "sweep").glob("*.yaml")), ids=lambda file: file.stem)
def test_shipped_sweeps_stand_alone_and_yield_to_the_command_line(file):
    study = study_of({"episodes": 3}, read_sweep(file.stem))
    assert [span.size for span in make_schedule(study, False).cells.values()] == [3] * study.size


def test_the_comparison_leaves_nothing_out():
    grid = read_sweep("compare").design.grid
    assert sorted(grid["mission"]) == shipped_missions()
    assert {*grid["planner"], "exhaustive"} == set(PLANNERS)


def test_cell_names_are_short_and_tell_keys_apart():
    grid = {"mission.targets.tom.prior.std": [1, 2], "mission.targets.cat.prior.std": [3, 4], "seed": [0]}
    assert Design(grid).name(2) == "2_tom.prior.std=2,cat.prior.std=3"
    assert Design({"mission.agent.turns_deg.1": [30, 45]}).name(1) == "1_turns_deg.1=45"
    files = {"mission": ["../a/b.yaml", "c"], "mission.formula": ["a / b"] * 6}
    assert Design(files).name(0) == "00_mission=b,formula=a_b"


def test_cell_names_keep_every_value_or_the_label():
    formulas = [f"F[0,60] tom & G[0,60] (tom -> F[0,{steps}] jerry)" for steps in (15, 30)]
    assert Design({"mission.formula": formulas}).name(1) == "1_formula=30"
    many = {f"mission.targets.target_number_{number}.prior.std": [1.5, 20 + number] for number in range(9)}
    assert Design(many).name(511) == "511_20,21,22,23,24,25,26,27,28"
    assert Design(dict(list(many.items())[:3])).name(7).endswith(",target_number_2.prior.std=22")
    listed = Design({"seed": [0, 1]}, [{"label": "très cher", "mission.camera.range": 30}, {"particles": 8}])
    assert [listed.name(2), listed.name(3)] == ["2_très_cher,seed=1", "3_seed=1,particles=8"]

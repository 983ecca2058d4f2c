"""The folders stored/*_format_2 were written by the release 6b2d18e, and are never made again."""

import shutil

import pytest
from running import STORED, column, resume, rows, summary, watch_batches

import torch_prstl as prstl

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")


@pytest.mark.parametrize(("name", "cells"), [("run_format_2", 1), ("sweep_format_2", 2)])
def test_a_folder_keeps_its_episodes_and_takes_more(name, cells, tmp_path, monkeypatch):
    folder, sizes = shutil.copytree(STORED / name, tmp_path / "out"), watch_batches(monkeypatch)
    assert resume(folder, "episodes=10") == 0
    assert sum(sizes) == 2 * cells
    old, new = rows(STORED / name / "episodes.csv"), rows(folder / "episodes.csv")
    assert [{key: row[key] for key in old[0]} for row in new if int(row["episode"]) < 8] == old
    assert set(summary(folder)) >= set(summary(STORED / name))


def test_a_run_and_a_sweep_load_with_their_figures():
    flights = prstl.load_run(STORED / "run_format_2")
    assert flights.success.tolist() == list(map(bool, column(STORED / "run_format_2/episodes.csv", "success")))
    assert [row["success_rate"] for row in prstl.load_sweep(STORED / "sweep_format_2")] == [0.125, 0.5]

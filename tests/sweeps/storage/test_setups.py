"""More episodes reuse the set-up of each cell, and come out as if they had been flown at once."""

import shutil

import pytest
from running import run, tables

from torch_prstl.planning.tour import prepare
from torch_prstl.sweeps import provenance

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

GRID = {"mission.camera.alpha": [0.3, 0.9]}


@pytest.fixture(scope="module")
def folders(tmp_path_factory):
    """The same sweep, with 2 episodes for each cell and with 6."""
    root = tmp_path_factory.mktemp("setups")
    for episodes in (2, 6):
        assert run(root / str(episodes), "planner=tour", f"episodes={episodes}", grid=GRID) == 0
    return root / "2", root / "6"


@pytest.fixture
def calibrated(monkeypatch):
    """The number of missions in each calibration."""
    counts = []

    def recalled(setups, name, compute, like, real=prepare.recalled):
        def counted(some):
            counts.extend([len(some)] * name.startswith("mdp"))
            return compute(some)

        return real(setups, name, counted, like)

    monkeypatch.setattr(prepare, "recalled", recalled)
    return counts


def extended(folders, tmp_path, change=lambda folder: None):
    folder = shutil.copytree(folders[0], tmp_path / "out")
    change(folder)
    assert run(folder, "planner=tour", "episodes=6", grid=GRID) == 0
    return folder


def test_more_episodes_repeat_no_calibration(folders, tmp_path, calibrated):
    assert tables(extended(folders, tmp_path)) == tables(folders[1])
    assert calibrated == []


@pytest.mark.parametrize("kept", [0.0, 0.5])
def test_a_damaged_file_is_worked_out_again(folders, tmp_path, calibrated, kept):
    def cut_short(folder):
        file = min(folder.glob("setups/*.npz"))
        file.write_bytes(file.read_bytes()[: int(kept * file.stat().st_size)])

    assert tables(extended(folders, tmp_path, cut_short)) == tables(folders[1])
    assert calibrated == [1]


def test_other_code_does_not_read_the_files(folders, tmp_path, calibrated, monkeypatch):
    monkeypatch.setattr(provenance, "package_digest", lambda: "another source")
    extended(folders, tmp_path)
    assert calibrated == [2]

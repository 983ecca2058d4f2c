"""What is said while a mission loads reaches every report."""

import json

import pytest
from running import MISSION, command

from torch_prstl.cli.command import main

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")


@pytest.fixture
def targets(tmp_path):
    (tmp_path / "points.csv").write_text("x,y,wieght\n20,20,1\n90,20,1\n")
    return {"tom": {"prior": {"kind": "map", "path": "points.csv"}}}


def test_the_check_lists_them_in_its_table(tmp_path, targets, capsys):
    assert main(command(tmp_path / "run", "check=true", targets=targets)) == 0
    table = capsys.readouterr().out.partition("\nwarnings ")[2]
    assert "wieght" in table and "50% of its mass lies outside" in table


def test_a_runs_summary_has_them_and_those_of_its_export(tmp_path, targets, capsys):
    sections = {"origin": {"lat": 0, "lon": 0, "altitude": 9}, "formula": "F[0,4] tom & G[0,4] (!pond & x < 90)"}
    assert main(command(tmp_path / "run", "export=true", "return_home=true", targets=targets, **sections)) == 0
    warnings, table = json.loads((tmp_path / "run/summary.json").read_text())["warnings"], capsys.readouterr().out
    assert [words in warning for words, warning in zip(("wieght", "50%", "`x < 90`"), warnings, strict=True)] == [
        True
    ] * 3
    assert all(warning in table for warning in warnings)
    assert json.loads((tmp_path / "run/route.plan").read_text())["mission"]["items"][-1]["command"] == 21


def test_a_sweep_has_those_of_every_cell(tmp_path, targets, capsys):
    assert main(command(tmp_path / "run", grid={"mission.area.x": [[0, 99], [0, 60]]}, targets=targets)) == 0
    assert "50%" in json.loads((tmp_path / "run/summary.json").read_text())["warnings"][1]
    assert "50%" in capsys.readouterr().out


@pytest.mark.parametrize(("filed", "typed"), [("José", "Jose\u0301"), ("Jose\u0301", "José")])
def test_an_override_finds_its_name_however_the_accent_is_typed(tmp_path, filed, typed, capsys):
    sections = {"formula": "F[0,4] José & G[0,4] !pond", "targets": {filed: MISSION["targets"]["tom"]}}
    assert main(command(tmp_path / "run", "check=true", f"mission.targets.{typed}.prior.mean.0=60", **sections)) == 0
    assert "Gaussian prior at [60, 32]" in capsys.readouterr().out

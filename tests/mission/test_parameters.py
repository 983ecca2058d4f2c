import re

import naive
import pytest
from hypothesis import given, settings
from mission_files import mission_data, refusal
from running import MISSION, column, config, rows, run, watch_batches

import torch_prstl as prstl
from torch_prstl.logic.parser import parse_with

POND = {"pond": {"kind": "circle", "center": [50, 10], "radius": 5}}


@settings(max_examples=60)
@given(naive.formulas(unbounded=True, atoms=("x > -3.5", "distance(a) <= 12", "y != 1e-07")))
def test_every_number_of_any_formula_can_be_named(formula):
    values = {}

    def named(number):
        values[name := f"n{len(values)}"] = float(number[0])
        return name

    text = re.sub(r"-?\d[\d.]*(e-\d+)?", named, str(formula))
    assert parse_with(text, values) == formula


@pytest.mark.parametrize(
    ("text", "values", "meant"),
    [
        ("G[0,9] (-w < x < w) & F[0,9] (y>-w)", {"w": 40}, "G[0,9] (-40 < x < 40) & F[0,9] (y > -40)"),
        ("F[0,9] (low <= x) & F[0,9] (x<-low)", {"low": -2.5}, "F[0,9] (x >= -2.5) & F[0,9] (x < 2.5)"),
        ("F<=d tom & !pond U<d tom", {"d": 5}, "F[0,5] tom & !pond U[0,4] tom"),
        ("ev_[a:b] tom", {"a": 1, "b": "7"}, "F[1,7] tom"),
        ("F[0,F] P>=P [tom U[t,U] x[t] > G]", {"F": 3, "P": 0.5, "U": 2, "t": 1, "G": 8}, None),
        ("F[in,inf] tom", {"in": 1, "inf": 6}, "F[1,6] tom"),
        ("F[0,de\u0301lai] tom", {"délai": 4}, "F[0,4] tom"),
    ],
)
def test_a_name_stands_for_a_number_in_any_spelling_and_reserves_no_word(text, values, meant):
    mission = prstl.load_mission(mission_data(formula=text, parameters=values, regions=POND))
    assert mission.formula == prstl.parse(meant or "F[0,3] P>=0.5 [tom U[1,2] x > 8]")
    assert not mission.warnings


@pytest.mark.parametrize(
    ("text", "values", "message"),
    [
        ("F[0,dedline] tom", {"deadline": 3}, "column 5: 'dedline' is not a parameter; did you mean 'deadline'?"),
        ("F[0,deadline] tom", None, "add parameters: {deadline: …}"),
        ("F[0,9] (lowe < x)", {"low": 3}, "'lowe' is not a parameter; did you mean 'low'?"),
        ("F[0,9] P>=p [tom]", {}, "'p' stands where a number must"),
        ("F[0,long] F[0,d] tom", {"long": 1, "d": 7.5}, "column 15: d is 7.5, but a window is two whole numbers"),
        ("F[0,d] tom", {"d": -1}, "d is -1, but a window"),
        ("F[0,9] P>p [tom]", {"p": 90}, "p is 90, but P compares with a probability"),
        ("F[0,deadline] tom $", {"deadline": 3}, "column 19: '$' has no meaning"),
        ("F[0,tom] tom", {"tom": 3}, "parameters.tom: is also the name of a target"),
        ("F[0,pond] tom", {"pond": 3}, "is also the name of a region"),
        ("F[0,9] (x > 3)", {"x": 3}, "is also the name of a coordinate"),
        ("F[0,9] d", {"d": 3}, "'d' is a parameter, and is used here as a signal"),
        ("F[0,d] tom", {"d": "soon"}, "parameters.d: must be a number"),
        ("F[0,d] tom", [3], "as in `name: 30`"),
    ],
)
def test_a_bad_parameter_is_named(text, values, message):
    found = refusal(mission_data(formula=text, parameters=values, regions=POND))
    assert message in found
    assert found.count("mission: ") == 1


def test_an_unused_parameter_gets_a_warning():
    mission = prstl.load_mission(mission_data(formula="F[0,a] tom", parameters={"a": 3, "b": 4}))
    assert mission.warnings == ("parameters.b: the formula does not use it",)


def test_a_mission_keeps_its_names_and_is_the_one_with_the_numbers_written_out(tmp_path):
    named = prstl.load_mission(mission_data(formula="F[0,d] tom", parameters={"d": 9}))
    assert prstl.load_mission(named.to_dict()) == named
    assert prstl.load_mission(named.without("wind").to_dict() | {"parameters": {"d": 4}}).horizon == 4
    assert named.fingerprint() == prstl.load_mission(mission_data()).fingerprint()
    prstl.Pilot(named, "greedy", particles=8).save(tmp_path / "pilot.npz")
    assert prstl.Pilot.load(tmp_path / "pilot.npz", named.to_dict()).mission.parameters == {"d": 9}
    with pytest.raises(ValueError, match="different mission"):
        prstl.Pilot.load(tmp_path / "pilot.npz", named.to_dict() | {"parameters": {"d": 4}})


@pytest.mark.usefixtures("without_pictures", "unchecked_shapes")
def test_a_parameter_is_swept_and_a_misspelt_one_is_refused(tmp_path, capsys):
    named = {"formula": "F[0,deadline] tom", "parameters": {"deadline": 9}}
    assert run(tmp_path / "out", grid={"mission.parameters.deadline": [1, 4]}, **named) == 0
    for cell, deadline in enumerate([1, 4]):
        alone = prstl.simulate(MISSION | {"formula": f"F[0,{deadline}] tom"}, "paper", 6, 32, compile=False)
        steps = [int(row["steps"]) for row in rows(tmp_path / "out/episodes.csv") if row["cell"] == str(cell)]
        assert steps == alone.steps.tolist()
    assert config(tmp_path / "out")["mission"]["formula"] == named["formula"]
    assert prstl.load_run(tmp_path / "out", cell=1).mission.parameters == {"deadline": 4}
    assert run(tmp_path / "other", grid={"mission.parameters.dedline": [1, 4]}, **named) == 1
    assert "no such parameter; did you mean 'deadline'?" in capsys.readouterr().err


@pytest.mark.usefixtures("without_pictures", "unchecked_shapes")
def test_cells_that_share_a_batch_report_their_own_levels(tmp_path, monkeypatch):
    sizes, named = watch_batches(monkeypatch), {"formula": "F[0,4] (x > edge)", "parameters": {"edge": 0}}
    assert run(tmp_path / "out", "episodes=1", grid={"mission.parameters.edge": [90, 5, 12, 80]}, **named) == 0
    file = tmp_path / "out/episodes.csv"
    assert sizes == [4]
    assert column(file, "failed_part", str) == ["F[0,4] (x > 90)", "", "", "F[0,4] (x > 80)"]
    assert column(file, "done_step") == [-1, 0, 1, -1]

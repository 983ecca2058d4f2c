"""A cell flies what its label says: the grid beats the command line, and that beats the sweep's settings."""

import numpy as np
import pytest
from running import MISSION, config, hparams, run, study_of, write_yaml

from torch_prstl.geo import maps
from torch_prstl.sweeps.batches import make_schedule
from torch_prstl.sweeps.config.changes import changed
from torch_prstl.sweeps.config.sweep_file import read_sweep

pytestmark = pytest.mark.usefixtures("without_pictures", "unchecked_shapes")

PRIOR = "mission.targets.tom.prior"


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Of a mission, a sweep and a working folder that lie apart."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def make(grid, typed=(), settings=None, **sections):
        mission = write_yaml(tmp_path / "missions/mine.yaml", MISSION | sections)
        sweep = write_yaml(tmp_path / "sweeps/mine.yaml", {"grid": grid, "settings": settings})
        return study_of({"mission": str(mission), **dict(typed)}, read_sweep(str(sweep)))

    return make


def missions(study):
    return [study.cell(index, allow_code=False).mission for index in range(study.size)]


def test_a_null_in_the_grid_beats_a_key_typed_beneath_it(study, caplog):
    swept = study({"mission.wind": [None, {"steady": [2, 0]}, {"gust": 1}]}, {"mission.wind.gust": 3})
    assert [(one.wind.steady, one.wind.gust) for one in missions(swept)] == [((0, 0), 0), ((2, 0), 3), ((0, 0), 1)]
    assert ["mission.wind.gust" in swept.values(index) for index in range(3)] == [False, True, True]
    assert "mission.wind.gust: where the sweep sets this by mission.wind," in caplog.text


@pytest.mark.parametrize(
    "key", ["mission.agent.turns_deg.1", "mission.agent.turns_deg[1]", "mission.agent.turns_deg.7"]
)
@pytest.mark.parametrize("source", ["typed", "settings"])
def test_a_list_in_the_grid_beats_one_of_its_elements(study, key, source):
    swept = study({"mission.agent.turns_deg": [[0, 30, -30], [0, 60]]}, **{source: {key: 10}})
    assert [one.agent.turns_deg for one in missions(swept)] == [(0, 30, -30), (0, 60)]


def test_an_element_in_the_grid_changes_a_typed_list_and_beats_its_other_spelling(study):
    typed = {"mission.agent.turns_deg": [0, 20, -20], "mission.agent.turns_deg.01": 5}
    swept = study({"mission.agent.turns_deg[1]": [30, 60]}, typed)
    assert [one.agent.turns_deg for one in missions(swept)] == [(0, 30, -20), (0, 60, -20)]


def test_a_new_kind_drops_the_keys_that_a_lesser_source_gave_the_old_one(study):
    gaussian = {"kind": "gaussian", "mean": [5, 5], "std": 2}
    swept = study({PRIOR: [{"kind": "uniform"}, {"kind": "gaussian", "std": 3}]}, settings={PRIOR: gaussian})
    assert [one.targets["tom"].prior.to_dict() for one in missions(swept)] == [
        {"kind": "uniform"},
        {"kind": "gaussian", "mean": [5, 5], "std": [3, 3]},
    ]


def test_a_null_may_undo_what_only_a_lesser_source_has(study):
    mast = {"kind": "circle", "center": [5, 5], "radius": 2}
    swept = study({"mission.regions.mast": [None, {"radius": 3}]}, settings={"mission.regions.mast": mast})
    assert [{name: one.radius for name, one in each.regions.items()} for each in missions(swept)] == [
        {"pond": 5},
        {"pond": 5, "mast": 3},
    ]
    with pytest.raises(ValueError, match="no such key to remove"):
        missions(study({"mission.regions.mast": [None]}))


def test_a_null_leaves_an_optional_key_at_its_default_but_is_no_excuse_for_a_slip(study):
    keys = "margin", "wind.gust", "camera.locates", "targets.tom.cover", "regions.pond.outside"
    (nulled,), (plain,) = (
        missions(study(grid)) for grid in ({f"mission.{key}": [None] for key in keys}, {"seed": [0]})
    )
    assert nulled.to_dict() == plain.to_dict()
    with pytest.raises(ValueError, match="did you mean 'locates'"):
        missions(study({"mission.camera.locate": [None]}))


def test_a_cell_whose_labels_contradict_each_other_is_refused(study):
    swept = study({"mission.wind": [None, {"gust": 1}, {"steady": [1, 0]}], "mission.wind.gust": [3]})
    refused = make_schedule(swept, allow_code=False).refused
    assert list(refused) == [0, 1]
    assert "mission.wind and mission.wind.gust set the same value" in refused[0]


def test_a_mapping_typed_on_the_command_line_beats_the_sweeps_settings(tmp_path, capsys):
    settings = {"mission.camera.alpha": 0.1, "mission.camera.range": 9, "mission.wind.steady.0": 4, "seed": 5}
    typed = "mission.camera={alpha:0.9}", "mission.wind.steady=[1,2]", "planner.beams=7"
    assert run(tmp_path / "out", *typed, grid={"planner.beams": [2]}, settings=settings) == 0
    flown = config(tmp_path / "out")
    assert (flown["seed"], flown["planner"]["beams"], flown["mission"]["wind"]["steady"]) == (5, 2, [1, 2])
    assert (flown["mission"]["camera"]["alpha"], flown["mission"]["camera"]["range"]) == (0.9, 9)
    assert "mission.wind.steady.0" not in hparams(tmp_path / "out/tensorboard/0")
    assert capsys.readouterr().err.count("command line's value is not used") == 1


@pytest.mark.parametrize(
    ("source", "order"),
    [("grid", "sweeps work missions"), ("settings", "sweeps work missions"), ("typed", "missions work sweeps")],
)
def test_a_map_is_looked_for_first_from_where_it_was_named(study, tmp_path, source, order):
    prior = {f"{PRIOR}.kind": "map", f"{PRIOR}.path": "map.npy"}
    arguments = {"grid": {key: [value] for key, value in prior.items()}} if source == "grid" else {source: prior}
    swept = study(**{"grid": {"seed": [0]}, **arguments})
    for cells, folder in enumerate(reversed(order.split()), 1):
        np.save(tmp_path / folder / "map.npy", np.ones((1, cells)))
        assert len(missions(swept)[0].targets["tom"].prior.cells.mass) == cells


@pytest.mark.parametrize("key", ["mission.camera.range", "mission.area.x.1"])
def test_a_bad_map_is_parsed_once_however_many_cells_name_it(study, tmp_path, monkeypatch, key):
    parsed, read_points = [], maps.read_points
    monkeypatch.setattr(maps, "read_points", lambda *arguments: parsed.append(1) or read_points(*arguments))
    (tmp_path / "work/map.csv").write_text("x,y\n1,2\n3,oops\n")
    swept = study({key: list(range(60, 70))}, {f"{PRIOR}.kind": "map", f"{PRIOR}.path": "map.csv"})
    with pytest.raises(ValueError, match="line 3: 'oops' is not a number"):
        make_schedule(swept, allow_code=False)
    assert len(parsed) == 1
    (tmp_path / "work/map.csv").write_text("x,y\n1,2\n3,4444\n")
    assert not make_schedule(swept, allow_code=False).refused
    assert len(parsed) == 2


def test_an_error_lists_only_the_first_of_many_changes(study):
    with pytest.raises(ValueError, match="unknown key") as caught:
        missions(study({f"mission.k{index}": [index] for index in range(500)}))
    assert caught.value.__notes__[0].endswith("mission.k10=10 mission.k11=11 …)")


def test_a_new_kind_keeps_keys_given_before_it_and_the_original_is_untouched():
    shared = {"kind": "gaussian", "std": 1}
    data = {"prior": shared, "alias": shared, "other": shared}
    result = changed(data, {"mission.prior.path": "a.npy", "mission.prior.kind": "map", "mission.other.std": 2}, {})
    assert result == {"prior": {"kind": "map", "path": "a.npy"}, "alias": shared, "other": shared | {"std": 2}}
    assert data == dict.fromkeys(data, {"kind": "gaussian", "std": 1})  # noqa: RUF024

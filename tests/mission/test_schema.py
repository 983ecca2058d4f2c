import math
import pickle
import sys
from collections import namedtuple
from contextlib import nullcontext
from functools import reduce
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
import pytest
from mission_files import mission_data, refusal
from omegaconf import OmegaConf

from torch_prstl.inputs.errors import MissionError
from torch_prstl.logic.formula import Eventually, Name
from torch_prstl.mission.loading import build_mission, load_mission, shipped_missions
from torch_prstl.mission.schema import EFFECTS, Custom

CIRCLE = {"kind": "circle", "center": [5, 5], "radius": 2}
PART = {"weight": 1, "mean": [5, 5], "std": 1}
EFFECTFUL = {"wind.gust": 1, "camera.false_alarm": 0.1, "targets.tom.cover": {"share": 0.5, "steps": 4}}


@pytest.mark.parametrize("name", shipped_missions())
def test_shipped_missions_survive_plain_data_and_pickling(name):
    mission = load_mission(name)
    for copy in (build_mission(mission.to_dict(), None), pickle.loads(pickle.dumps(mission))):
        assert copy == mission
        assert copy.fingerprint() == mission.fingerprint()


def test_the_benchmark_horizons():
    horizons = {"search": 90, "surveillance": 70, "retrieve": 45, "lost_person": 500}
    assert {name: load_mission(name).formula.horizon for name in horizons} == horizons


def test_defaults_are_filled_in():
    data = load_mission(mission_data(regions=None, wind=None)).to_dict()
    assert (data["stop"], data["regions"], data["camera"]["false_alarm"]) == ("decided", {}, 0)
    assert data["wind"] == {"steady": [0, 0], "gust": 0}
    assert data["targets"]["tom"]["prior"]["std"] == [8, 8]
    assert data["targets"]["tom"]["motion"] == {"kind": "static"}


def test_a_mission_may_have_only_regions():
    data = mission_data(formula="F[0,9] base", regions={"base": CIRCLE})
    del data["targets"]
    assert load_mission(data).targets == {}


def test_python_values_are_as_good_as_plain_ones():
    plain = load_mission(mission_data())
    changes = {"agent.turns_deg": np.array([0, 45, -45]), "agent.speed": np.int64(6), "area.x": (0, 100)}
    changes["area.y"] = namedtuple("Span", "low high")(0, 100)
    assert load_mission(mission_data(changes, formula=Eventually(0, 9, Name("tom")), camera=plain.camera)) == plain
    assert load_mission(OmegaConf.create(mission_data())) == plain
    assert load_mission(plain) is plain


@pytest.mark.parametrize(
    ("key", "value", "message"),
    [
        ("camra", {}, "camra: unknown key; did you mean 'camera'?"),
        ("camera.fov", 60, "camera.fov: unknown key; did you mean 'fov_deg'?"),
        ("camera", {"range": 1}, "camera.fov_deg: is missing"),
        ("camera", 5, "camera: must hold keys"),
        ("camera.alpha", 1.5, "camera.alpha: must be from 0 to 1, not 1.5"),
        ("camera.alpha", True, "camera.alpha: must be a number, not true"),
        ("camera.alpha", "0,9", "decimals with a point"),
        ("camera.fov_deg", 361, "at most 360"),
        ("camera.falloff", 0, "or .inf"),
        ("camera.falloff", math.nan, "must be a number"),
        ("camera.range", math.inf, "camera.range: must be finite"),
        ("camera.false_alarm", 1, "below 1"),
        ("agent.speed", -1, "agent.speed: must be above 0"),
        ("agent.speed", 10**400, "must be a number"),
        ("agent.turns_deg", [], "must be a list of angles"),
        ("agent.turns_deg", [0, "left"], "agent.turns_deg[1]: must be a number"),
        ("area.x", [5, 5], "area.x: must be [low, high]"),
        ("area.y", [0, 1, 2], "area.y: must be a list of two numbers"),
        ("agent.start.y", 5_662_912, "give that point as origin"),
        ("origin", {"lat": 120, "lon": 0}, "origin.lat: must be from -90 to 90"),
        ("stop", "camera-off", "did you mean 'camera_off'?"),
        ("formula", "F[0,9] Tom", "'Tom' is neither a target nor a region; did you mean 'tom'?"),
        ("formula", "F[9,0] tom", "formula: column 3"),
        ("formula", "F[0,999999] tom", "horizon of 999,999 steps is past the limit"),
        ("format_version", 2, "upgrade"),
        ("format_version", True, "must be 1"),
        ("regions.tom", CIRCLE, "regions.tom: is also the name of a target"),
        ("regions.no fly", CIRCLE, "'no fly' cannot be a name"),
        ("regions.until", CIRCLE, "a word of the formula language"),
        ("regions", {"caf\u00e9": CIRCLE, "cafe\u0301": CIRCLE}, "duplicate name"),
        ("regions.r", {**CIRCLE, "outside": 1}, "regions.r.outside: must be true or false"),
        ("regions.r", {"kind": "polygon", "points": [[0, 0], [1, 1], [2, 2]]}, "on one line"),
        ("targets.tom.prior.kind", "gausian", "prior.kind: cannot be 'gausian'; did you mean 'gaussian'?"),
        ("targets.tom.prior.mean", [500, 500], "practically no mass"),
        ("targets.tom.prior", {"kind": "mixture", "parts": [{**PART, "weight": 0}]}, "every weight is 0"),
        ("targets.tom.prior", {"kind": "mixture", "parts": [{**PART, "mean": [-50, 0]}]}, "practically no mass"),
        ("targets.tom.motion", "static", "as in {kind: static}"),
        ("targets.tom.cover", {"share": 0.9, "steps": 2}, "needs spells of at least 9 steps"),
        ("targets.tom.cover", {"share": 0.1, "steps": 0.5}, "cover.steps: must be at least 1"),
        ("targets.tom.cover", {"share": -0.1, "steps": 2}, "cover.share: must be at least 0"),
        ("targets.tom.motion", {}, "motion.kind: is missing; choose from static, random_walk"),
        ("targets.tom.motion", "random_walk", "as in {kind: random_walk}"),
        ("targets.tom.motion", "walk", "as in {kind: static}"),
        ("targets.tom.prior.std", [1, 2, 3], "must be a list of two numbers (or one"),
        ("targets.tom.prior.std", [1], "must be a list of two numbers (or one"),
        ("targets.tom.prior", {"kind": "mixture", "parts": []}, "must be a list of {weight"),
        ("targets", ["tom"], "must hold entries by name"),
        ("targets", {}, "add it under targets or regions"),
        ("regions.r", {**CIRCLE, "radius": 9e-10}, "radius: must be above 0 (at least 1e-09)"),
        ("regions.r", {**CIRCLE, "outside": "maybe"}, "must be true or false"),
        ("regions.r", {"kind": "polygon", "points": [[0, 0], [1, 1]]}, "at least three"),
        ("regions.r", {"kind": "polygon", "points": [[0, 1], [1, 2], [2, 3]]}, "on one line"),
        ("formula", 5, "must be text in quotes"),
        ("format_version", 0, "must be 1"),
        ("origin", {"lat": 0, "lon": -181}, "origin.lon: must be from -180 to 360"),
        ("area.y", [0], "must be a list of two numbers"),
        ("area.y", [9, 1], "low below high, not [9, 1]"),
        ("camera.fov_deg", 0, "above 0"),
        ("camera.alpha", -0.1, "from 0 to 1"),
        ("camera.alpha", None, "must be a number, not empty"),
        ("camera.9", 1, "unknown key; choose from"),
        ("camera.zzz", None, "unknown key; choose from"),
        ("wind.gust", -0.1, "0 or more"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_refusals_name_the_key_and_the_cause(key, value, message):
    assert message in refusal(mission_data({key: value}))


def test_a_mission_about_nothing_is_refused():
    assert "at least one target, region or predicate" in refusal(mission_data(formula="F[0,3] true", targets={}))


def test_a_newer_format_is_named_before_its_unknown_keys():
    assert "upgrade" in refusal(mission_data(format_version=2, weather="fine"))


def test_many_faults_make_a_short_message():
    assert refusal(mission_data({"agent.turns_deg": ["x"] * 100})).splitlines()[4:] == ["mission: and 96 more"]


def test_a_mapping_that_holds_itself_is_refused():
    data = mission_data()
    data["wind"] = data
    assert "past the limit" in refusal(data)


def test_the_fingerprint_follows_values_not_spelling():
    prints = [
        load_mission(mission_data(changes)).fingerprint()
        for changes in ({}, {"formula": "eventually[0:9] tom", "agent.speed": 6.0}, {"camera.alpha": 0.8})
    ]
    assert prints[0] == prints[1] != prints[2]


@pytest.mark.parametrize("effect", EFFECTS)
def test_without_switches_off_one_effect(effect):
    others = {key: value for key, value in EFFECTFUL.items() if effect not in key}
    assert load_mission(mission_data(EFFECTFUL)).without(effect) == load_mission(mission_data(others))


def test_without_refuses_an_unknown_effect():
    with pytest.raises(MissionError, match="did you mean 'wind'"):
        load_mission("search").without("winds")


class Lens(NamedTuple):
    width: float

    def likelihood(self):
        return self.width


def test_an_object_needs_no_opt_in():
    lens = Lens(3)
    mission = load_mission(mission_data(camera=lens))
    assert isinstance(mission.camera, Custom)
    assert build_mission(mission.to_dict(), None).camera.model is lens


def test_code_is_not_even_imported_without_the_opt_in(tmp_path, monkeypatch):
    (tmp_path / "own_lens.py").write_text("def make(width):\n    make.likelihood = width\n    return make\n")
    monkeypatch.syspath_prepend(tmp_path)
    recipe = {"_target_": "own_lens.make", "width": 3}
    assert "allow_code" in refusal(mission_data(camera=recipe))
    assert "own_lens" not in sys.modules
    mission = load_mission(mission_data(camera=recipe), allow_code=True)
    assert mission.camera.model.likelihood == 3
    assert mission.to_dict()["camera"] == recipe


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"agent": SimpleNamespace(step=1)}, "agent: SimpleNamespace has no start or controls"),
        ({"camera": Lens}, "give an instance"),
        ({"camera": {"_target_": "types.Missing"}}, "camera._target_: cannot import"),
        ({"camera": {"_target_": 5}}, "must be a name such as"),
        ({"camera": {"_target_": f"{__name__}.Lens", "depth": 1}}, "unexpected keyword argument 'depth'"),
        ({"targets.tom.prior": SimpleNamespace()}, "has no sample"),
        ({**EFFECTFUL, "targets.tom.motion": SimpleNamespace(step=1)}, "cover: needs a built-in prior and motion"),
    ],
)
def test_unfit_models_are_refused(changes, message):
    assert message in refusal(mission_data(changes), allow_code=True)


@pytest.mark.parametrize(
    ("key", "value", "read"),
    [
        ("camera.alpha", 0, 0),
        ("camera.alpha", "1", 1),
        ("camera.fov_deg", 0.5, 0.5),
        ("agent.start.x", "−3", -3),
        ("area.x", [99.5, 100], [99.5, 100]),
        ("wind.gust", 0, 0),
        ("stop", " Camera_Off", "camera_off"),
        ("formula", True, "true"),
        ("format_version", 1, 1),
        ("origin", {"lat": -90, "lon": -180}, {"lat": -90, "lon": -180, "altitude": None}),
        ("regions.r", {**CIRCLE, "outside": "Off"}, {**CIRCLE, "outside": False}),
        ("regions.r", {**CIRCLE, "radius": 1e-9}, {**CIRCLE, "radius": 1e-9, "outside": False}),
        ("targets.tom.cover", {"share": 0.9, "steps": 9}, {"share": 0.9, "steps": 9}),
        ("targets.tom.cover", {"share": 0, "steps": 1}, {"share": 0, "steps": 1}),
        (
            "targets.tom.motion",
            {"kind": "random_walk", "speed": 0},
            {"kind": "random_walk", "speed": 0, "drift": [0, 0]},
        ),
    ],
)
def test_values_at_the_edge_of_what_is_allowed_are_read(key, value, read):
    assert reduce(dict.get, key.split("."), load_mission(mission_data({key: value})).to_dict()) == read


@pytest.mark.parametrize(("deviations", "loads"), [(4.4, True), (4.5, False)])
@pytest.mark.parametrize("mixed", [False, True])
def test_a_prior_needs_a_millionth_of_its_mass_in_the_area(deviations, loads, mixed):
    # The tails beyond these hold 5.4 and 3.4 millionths. A quarter of that is left by the cut in y, or by the weights.
    part = {"mean": [10 - 3 * deviations, 50 if mixed else 100 + 2 * 0.6745], "std": [3, 2]}
    parts = [{**part, "weight": 2}, {**PART, "mean": [-99, 0], "weight": 6}]
    prior = {"kind": "mixture", "parts": parts} if mixed else {"kind": "gaussian", **part}
    with nullcontext() if loads else pytest.raises(MissionError, match="practically no mass"):
        load_mission(mission_data({"targets.tom.prior": prior, "area.x": [10, 100]}))


def test_a_mapping_at_the_limits_passes_on_to_the_schema():
    def nested(depth):
        return reduce(lambda inner, level: [inner] if level % 2 else {"k": inner}, range(depth), 0)

    assert "wind.k: unknown key" in refusal(mission_data(wind=nested(31)))
    assert "past the limit" in refusal(mission_data(wind=nested(32)))


def test_a_mission_is_a_name_a_path_or_a_mapping(unchecked_shapes):
    assert refusal(7) == "a mission is a name, a path or a mapping, not 7"


def test_a_loaded_mission_cannot_be_changed():
    with pytest.raises(ValueError, match="frozen"):
        load_mission(mission_data()).camera.alpha = 0.1


def test_a_users_model_is_fingerprinted_by_its_recipe_or_its_repr():
    cameras = [Lens(1), Lens(1), Lens(2), *({"_target_": f"{__name__}.Lens", "width": width} for width in (1, 2))]
    prints = [load_mission(mission_data(camera=camera), allow_code=True).fingerprint() for camera in cameras]
    assert [prints.index(each) for each in prints] == [0, 0, 2, 3, 4]


def test_the_error_of_a_users_code_stays_attached():
    with pytest.raises(MissionError) as caught:
        load_mission(mission_data(camera={"_target_": f"{__name__}.Lens"}), allow_code=True)
    assert isinstance(caught.value.__cause__, TypeError)
    with pytest.raises(MissionError, match="allow_code"):
        build_mission(mission_data(camera={"_target_": f"{__name__}.Lens"}), None)


def test_a_model_whose_module_lacks_a_library_names_the_library(tmp_path, monkeypatch):
    (tmp_path / "needy_lab").mkdir()
    (tmp_path / "needy_lab/sensors.py").write_text("import absent_library\n")
    monkeypatch.syspath_prepend(tmp_path)
    assert "absent_library" in refusal(mission_data(camera={"_target_": "needy_lab.sensors.Eye"}), allow_code=True)

"""The archives in stored/pilots_2 were saved in mid-flight by the release 6b2d18e, and are never made again."""

import json

import numpy as np
import pytest
import scripted
import torch
from running import STORED

import torch_prstl as prstl

FOLDER = STORED / "pilots_2"
NAMES = ("alone", "risk_bound", "hidden_predicates", "team", "team_regions", "team_lawnmower")


def opened(name):
    with np.load(FOLDER / f"{name}.npz") as archive:
        arrays = dict(archive)
    return prstl.Pilot.load(FOLDER / f"{name}.npz", FOLDER / f"{name}.yaml", device="cpu"), arrays


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_pilot_opens_whole_and_is_saved_under_the_same_keys(name, tmp_path, unchecked_shapes):
    pilot, stored = opened(name)
    pilot.save(tmp_path / "again.npz")
    with np.load(tmp_path / "again.npz") as saved:
        assert json.loads(str(saved["header"])) == json.loads(str(stored.pop("header"))) | {"format_version": 3}
        for key in [key for key in stored if key.startswith("route_pose")]:
            stored[key.replace("pose", "expected")] = stored[key]
            stored[key.replace("pose", "disturbance")] = np.zeros(len(stored[key]), "float32")
        stored["route_exponent"] = np.ones(len(stored["pose"]), "float32")
        assert set(saved) == {"header", *stored}
        for key, array in stored.items():
            np.testing.assert_array_equal(saved[key], array, err_msg=key, strict=True)


@pytest.mark.parametrize("name", NAMES[:-1])
def test_a_stored_pilot_flies_on_along_the_route_that_it_held(name, tmp_path, unchecked_shapes):
    pilot, stored = opened(name)
    intent, pose = torch.from_numpy(stored["route_intent"]), torch.from_numpy(stored["pose"])
    pose = scripted.moved(pilot.mission, pose, intent[:, 2], 2)
    assert scripted.step(pilot, pose)[0].tolist() == intent[0, 3].tolist()
    pilot.save(tmp_path / "later.npz")
    with np.load(tmp_path / "later.npz") as later:
        assert later["candidates"][0] == stored["candidates"][0]  # it made no new search
    assert float(pilot.probability[0]) == pytest.approx(np.exp(stored["conjuncts"][0].sum()), abs=0.1)

"""Small missions for the tests of loading, maps and export."""

import numpy as np
import pyproj
import pytest

from torch_prstl.inputs.errors import MissionError
from torch_prstl.mission.loading import load_mission

ORIGIN = {"lat": 51.1, "lon": -2.7, "altitude": 80}
SITE = {"origin": ORIGIN, "area": {"x": [-2000, 2000], "y": [-2000, 2000]}}
FRAME = pyproj.Proj(proj="aeqd", ellps="WGS84", lat_0=ORIGIN["lat"], lon_0=ORIGIN["lon"])


def lon_lat(places):
    return np.stack(FRAME(*np.transpose(places), inverse=True), axis=-1)


def local(lat_lon):
    lat, lon = np.transpose(lat_lon)
    return np.stack(FRAME(lon, lat), axis=-1)


def mission_data(changes=None, **sections):
    """A valid mission, with whole `sections` replaced and `changes` made at dotted keys."""
    data = {
        "formula": "F[0,9] tom",
        "area": {"x": [0, 100], "y": [0, 100]},
        "agent": {"start": {"x": 30, "y": 10, "heading_deg": 70}, "speed": 6, "turns_deg": [0, 45, -45]},
        "camera": {"range": 20, "fov_deg": 60, "alpha": 0.9, "falloff": 800},
        "targets": {"tom": {"prior": {"kind": "gaussian", "mean": [75, 70], "std": 8}}},
        **sections,
    }
    for dotted, value in (changes or {}).items():
        *parents, last = dotted.split(".")
        section = data
        for key in parents:
            section[key] = dict(section.get(key, {}))  # a section may be shared between tests
            section = section[key]
        section[last] = value
    return data


def map_data(file, sections=None, **keys):
    return mission_data({"targets.tom.prior": {"kind": "map", "path": file, **keys}}, **(sections or {}))


def map_cells(file, sections=None, **keys):
    return load_mission(map_data(file, sections, **keys)).targets["tom"].prior.cells


def refusal(source, **options):
    with pytest.raises(MissionError) as caught:
        load_mission(source, **options)
    return str(caught.value)


def forecast_data(file, horizon=4, keys=None, **sections):
    prior = {"kind": "forecast", "path": file, **(keys or {})}
    timing = {"formula": f"F[0,{horizon}] tom", "step_seconds": 300, "start_time": "2026-05-01T06:00:00Z"}
    return mission_data({"targets.tom.prior": prior}, **SITE | timing | sections)


def places(data):
    """[step, member, 2], the members' shares, and the warnings."""
    mission = load_mission(data)
    ensemble = mission.targets["tom"].prior.ensemble
    moves = np.concatenate([ensemble.starts[None], ensemble.moves.repeat(ensemble.lengths, axis=0)])
    return moves.cumsum(0), ensemble.mass.tolist(), "\n".join(mission.warnings)

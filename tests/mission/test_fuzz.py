"""Whatever a mission or its files hold, loading gives a sound mission or a MissionError."""

import io
import json

import numpy as np
import pytest
import rasterio
from hypothesis import given, settings
from hypothesis import strategies as st
from mission_files import ORIGIN, map_data, mission_data

from torch_prstl.inputs.errors import MissionError
from torch_prstl.mission.loading import build_mission, conf_folder, load_mission

seeded = settings(max_examples=80, derandomize=True, deadline=None, database=None)
WORDS = [
    "kind",
    "map",
    "geojson",
    "path",
    "_target_",
    "tom",
    "uniform",
    "inf",
    "1e999",
    "EPSG:32630",
    "Polygon",
    "type",
]
scalars = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=6) | st.sampled_from(WORDS)
values = st.recursive(
    scalars, lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.sampled_from(WORDS), inner), max_leaves=6
)
PIECES = [*(bytes([sign]) for sign in b"\n\t ,;:\"'[]{}&*!#-.0e\\"), b"nan", b"1e999", b"1e308", b"<<: ", b"\xff\xfe"]
edits = st.lists(
    st.tuples(st.integers(0, 999), st.integers(0, 4), st.sampled_from(PIECES) | st.binary(max_size=4)), max_size=3
)
RING = [[-2.7, 51.1], [-2.699, 51.1], [-2.699, 51.101], [-2.7, 51.1]]
FEATURE = {"type": "Feature", "properties": {"id": 1}, "geometry": {"type": "MultiPolygon", "coordinates": [[RING]]}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("fuzz")


def check(source):
    try:
        mission = load_mission(source)
    except MissionError as error:
        assert 0 < len(str(error)) < 2000
        return
    assert build_mission(mission.to_dict(), None).fingerprint() == mission.fingerprint()
    if cells := getattr(getattr(mission.targets.get("tom"), "prior", None), "cells", None):
        assert cells.mass.sum() == pytest.approx(1)
        assert (np.abs(cells.centres - 50) + cells.sizes / 2 <= 50 + 1e-9).all()


def edited(content, changes):
    for start, length, piece in changes:
        start %= len(content) + 1
        content = content[:start] + piece + content[start + length :]
    return content


def slots(data):
    for key in list(data) if isinstance(data, dict) else range(len(data)):
        yield data, key
        if isinstance(data[key], dict | list):
            yield from slots(data[key])


def spoil(data, draw):
    places = list(slots(data))
    parent, key = places[draw(st.integers(0, len(places) - 1))]
    parent[key] = draw(values)
    return data


@seeded
@given(st.data())
@pytest.mark.slow
def test_any_value_under_any_key(data):
    check(spoil(load_mission("retrieve").to_dict() | {"origin": dict(ORIGIN)}, data.draw))


@seeded
@given(edits)
def test_damaged_yaml(folder, changes):
    file = folder / "mission.yaml"
    file.write_bytes(edited((conf_folder() / "mission" / "retrieve.yaml").read_bytes(), changes))
    check(file)


def npy():
    stream = io.BytesIO()
    np.save(stream, np.eye(2))
    return stream.getvalue()


def tiff():
    with rasterio.MemoryFile() as memory:
        with memory.open("GTiff", 2, 2, 1, dtype="uint8", transform=rasterio.Affine(50, 0, 0, 0, -50, 100)) as raster:
            raster.write(np.eye(2, dtype="uint8"), 1)
        return memory.read()


MAPS = {
    "map.npy": npy(),
    "map.tif": tiff(),
    "grid.csv": b"0,5;1;\n2;3;4\n",
    "points.csv": b"lon,lat,weight\n-2.6995,51.1005,1\n-2.699,51.1,2\n",
    "pivot.csv": b",10,30\n20,0.5,0\n60,0,0.5\n",
    "drift.csv": b"id,time,x,y\n1,2026-05-01 06:00,5,5\n1,2026-05-01 07:00,9,9\n",
    "field.kml": b"<kml><Placemark><LinearRing><coordinates>-2.7,51.1 -2.699,51.1 -2.699,51.101"
    b"</coordinates></LinearRing></Placemark></kml>",
    "map.asc": b"ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 50\n1 0\n0 2\n",
}


@pytest.mark.parametrize("name", MAPS)
@seeded
@given(changes=edits)
@pytest.mark.slow
def test_damaged_maps(folder, name, changes):
    (folder / name).write_bytes(edited(MAPS[name], changes))
    check(map_data(folder / name, {"origin": ORIGIN}, first_row="north"))


@seeded
@given(st.data())
def test_damaged_geojson(folder, data):
    document = json.loads(json.dumps({"type": "FeatureCollection", "features": [FEATURE]}))
    (folder / "zone.geojson").write_text(json.dumps(spoil(document, data.draw)))
    check(mission_data({"regions.zone": {"kind": "geojson", "path": folder / "zone.geojson"}}, origin=ORIGIN))

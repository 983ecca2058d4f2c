"""Lines that enclose ground, as regions and as priors."""

from itertools import pairwise

import numpy as np
import pyogrio
import pytest
import shapely
from mission_files import SITE, lon_lat, map_data, refusal
from shape_files import collection, coordinates, degrees, geometry, ground, is_like, loaded, prior, region_data, save

from torch_prstl.mission.loading import load_mission

CORNERS = [(-500, -400), (500, -400), (500, 400), (-500, 400), (-500, -400)]
ZONE, LOOP = shapely.Polygon(CORNERS), shapely.LineString(CORNERS)
SIDES = [list(side) for side in pairwise(CORNERS)]
FORMATS = ["geojson", "kml", "ring.kml", "track.kml", "gpx", "route.gpx", "shp", "gpkg", "csv"]


def written(folder, suffix, *lines):
    file, lines = folder / f"lines.{suffix}", [shapely.LineString(line) for line in lines]
    if suffix in ("shp", "gpkg"):
        keys = {"crs": "EPSG:4326", "geometry_type": "LineString"}
        pyogrio.raw.write(file, shapely.to_wkb([degrees(line) for line in lines]), [], [], **keys)
        return file
    if suffix == "geojson":
        return save(file, collection(*((geometry(line), {}) for line in lines)))

    def each(form, line):
        return "".join(form.format(x=x, y=y, at=at) for at, (x, y) in enumerate(lon_lat(line.coords)))

    fix = "<when>2026-05-01T06:{at:02}:00Z</when><gx:coord>{x} {y} 0</gx:coord>"
    entry = {
        "kml": lambda line: f"<Placemark><LineString>{coordinates(line)}</LineString></Placemark>",
        "ring.kml": lambda line: f"<Placemark><LinearRing>{coordinates(line)}</LinearRing></Placemark>",
        "track.kml": lambda line: f"<Placemark><gx:Track>{each(fix, line)}</gx:Track></Placemark>",
        "gpx": lambda line: "<trk><trkseg>" + each('<trkpt lon="{x}" lat="{y}"/>', line) + "</trkseg></trk>",
        "route.gpx": lambda line: "<rte>" + each('<rtept lon="{x}" lat="{y}"/>', line) + "</rte>",
        "csv": lambda line: f'"{degrees(line).wkt}",a\n',
    }[suffix]
    body, root = "".join(map(entry, lines)), suffix[-3:]
    return save(file, f"WKT,name\n{body}" if suffix == "csv" else f"<{root}>{body}</{root}>")


def share_off(cells, shape):
    draws = np.random.default_rng(0)
    chosen = draws.choice(len(cells.mass), 5000, p=cells.mass)
    points = cells.centres[chosen] + cells.sizes[chosen] * draws.uniform(-0.5, 0.5, (5000, 2))
    return 1 - shapely.contains_xy(shape.buffer(0.5), *points.T).mean()


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_region_is_the_area_unless_the_mission_says_otherwise(tmp_path, suffix):
    file = written(tmp_path, suffix, CORNERS)
    assert is_like(ground(file), ZONE) and is_like(ground(file, buffer=50), ZONE.buffer(50))
    region, warnings = loaded(file)
    assert "read as the areas inside them" in warnings and "buffer" not in warnings and not region.outlines.left_out
    assert is_like(ground(file, buffer=50, closed_lines="line"), LOOP.buffer(50.4))
    assert loaded(file, closed_lines="area")[1] == loaded(file, buffer=50, closed_lines="line")[1] == ""


@pytest.mark.parametrize("suffix", FORMATS)
def test_a_prior_with_a_buffer_is_the_trail_unless_the_mission_says_otherwise(tmp_path, suffix):
    file = written(tmp_path, suffix, CORNERS)
    cells, warnings = prior(file, buffer=30)
    assert share_off(cells, LOOP.buffer(30)) == 0 and "read as paths" in warnings
    cells, warnings = prior(file)
    assert share_off(cells, ZONE) == 0 and "read as the areas" in warnings


def test_a_prior_is_filled_when_the_mission_says_so(tmp_path):
    cells, warnings = prior(written(tmp_path, "gpx", CORNERS), buffer=30, closed_lines="area")
    inside = ZONE.buffer(-30).area / ZONE.buffer(30).area
    assert (share_off(cells, LOOP.buffer(30)), warnings) == (pytest.approx(inside, abs=0.02), "")


def test_outside_a_buffered_loop_is_all_but_the_corridor(tmp_path):
    file = written(tmp_path, "kml", CORNERS)
    assert is_like(ground(file, outside=True), ZONE)
    assert is_like(ground(file, outside=True, buffer=50), LOOP.buffer(49.9))
    assert "read as paths" in loaded(file, outside=True, buffer=50)[1]
    assert is_like(ground(file, outside=True, buffer=50, closed_lines="area"), ZONE.buffer(50))


PIECES = {
    "in any order and direction": [SIDES[2], SIDES[0][::-1], SIDES[3], SIDES[1]],
    "one drawn twice": [*SIDES, SIDES[0]],
    "rounded differently": [np.add(side, [[0.003, 0], [0, 0.002]]) for side in SIDES],
    "stopping short": [np.add(side, np.diff(side, axis=0) * [[0.02], [0]]) for side in SIDES],
    "running over": [np.add(side, np.diff(side, axis=0) * [[-0.005], [0.005]]) for side in SIDES],
    "with a shared border": [
        [(0, -400), *CORNERS[1:3], (0, 400)],
        [(0, 400), *CORNERS[3:], (0, -400)],
        [(0, -400), (0, 400)],
    ],
    "one that nearly closes": [[*CORNERS[:4], (-500, -370)]],
}


@pytest.mark.parametrize("lines", PIECES.values(), ids=PIECES)
def test_an_outline_may_be_drawn_in_pieces(tmp_path, lines):
    file = written(tmp_path, "geojson", *lines)
    region, warnings = loaded(file)
    assert is_like(ground(file), ZONE) and not region.outlines.left_out and "read as the areas" in warnings
    assert is_like(ground(file, buffer=10), ZONE.buffer(10.3))
    cells, warnings = prior(file)
    assert cells.mass @ cells.centres == pytest.approx([0, 0], abs=1) and "left out for" not in warnings


def test_a_gap_that_is_closed_is_measured(tmp_path):
    assert "a gap of 20 m" in loaded(written(tmp_path, "kml", *PIECES["stopping short"]), closed_lines="area")[1]


def test_an_outline_may_end_on_another_line(tmp_path):
    border, bay = [(-1900, -400), (1900, -400)], [(500, -397), *CORNERS[2:]]
    file = written(tmp_path, "kml", border, bay)
    assert is_like(ground(file), ZONE) and loaded(file)[0].outlines.left_out == ("feature 1 (a line)",)
    annex = [(500, -200), (900, -200), (900, 200), (500, 200)]
    assert is_like(ground(written(tmp_path, "gpx", CORNERS, annex)), ZONE | shapely.Polygon(annex))


def test_wires_that_cross_stay_wires_with_a_warning(tmp_path):
    wires = [[(-1900, y), (1900, y)] for y in (-600, 600)] + [[(x, -1900), (x, 1900)] for x in (-700, 700)]
    file, bands = written(tmp_path, "kml", *wires), shapely.MultiLineString(wires).buffer(100.2)
    assert is_like(ground(file, buffer=100), bands) and "its lines enclose 1,19" in loaded(file, buffer=100)[1]
    assert is_like(ground(file, buffer=100, closed_lines="area"), bands | shapely.box(-700, -600, 700, 600))
    small = np.multiply(SIDES, 0.5)
    assert is_like(ground(written(tmp_path, "gpx", *wires, *small)), shapely.box(-250, -200, 250, 200))


def test_parallel_wires_enclose_nothing(tmp_path):
    file = written(tmp_path, "kml", [(0, 0), (1900, 0)], [(0, 40), (1900, 40)])
    assert len(ground(file, buffer=5).geoms) == 2 and loaded(file, buffer=5)[1] == ""


def test_an_outline_that_is_left_open_is_not_taken_for_a_wire_in_silence(tmp_path):
    file = written(tmp_path, "kml", CORNERS[:4])
    assert "join the ends of any line that outlines a zone" in refusal(region_data(file))
    assert "a line ends 800 m from its start" in loaded(file, buffer=50)[1]
    assert loaded(file, buffer=50, closed_lines="line")[1] == ""


def test_a_gap_that_the_buffer_seals_leaves_no_hollow(tmp_path):
    file = written(tmp_path, "kml", [*CORNERS[:4], (-500, -250)])
    assert is_like(ground(file, buffer=100), ZONE.buffer(100.3))


def test_pieces_with_weights_of_their_own_are_not_joined(tmp_path):
    other = shapely.MultiLineString(np.add(SIDES, [1200, 0]).tolist())
    features = [(geometry(shapely.LineString(side)), {"POA": 0.1}) for side in SIDES] + [(geometry(other), {"POA": 1})]
    cells, warnings = prior(save(tmp_path / "a.json", collection(*features)))
    assert cells.mass @ cells.centres == pytest.approx([1200, 0], abs=0.1) and "each has a weight" in warnings


def test_the_key_is_checked_and_stored_only_where_it_is_given(tmp_path):
    file = written(tmp_path, "kml", CORNERS)
    assert "closed_lines: " in refusal(region_data(file, closed_lines="ring"))
    assert "remove closed_lines" in refusal(map_data(save(tmp_path / "a.csv", "x,y\n1,2\n"), closed_lines="area"))
    for data in (region_data(file), map_data(file, SITE)):
        assert "closed_lines" not in str(load_mission(data).to_dict()).replace(str(tmp_path), "")
    assert load_mission(region_data(file, closed_lines="area")).to_dict()["regions"]["zone"]["closed_lines"] == "area"

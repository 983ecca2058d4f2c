"""What makes an exported route fit to fly: few waypoints, speeds, a fence that fits, and a way home."""

import json
from itertools import pairwise

import numpy as np
import pyogrio
import pytest
import shapely
from mavsdk import ComponentType, Configuration, Mavsdk
from mavsdk.plugins.mission_raw import MissionRaw
from mission_files import SITE, local, lon_lat, mission_data
from pymavlink.dialects.v20 import common

from torch_prstl.export.autopilot import require_exportable, route_files
from torch_prstl.export.fence import Outline
from torch_prstl.export.simplify import simplified
from torch_prstl.geo.rings import clockwise
from torch_prstl.inputs.errors import MissionError
from torch_prstl.mission.loading import load_mission

WAYPOINT, LAND, TAKEOFF, SPEED = 16, 21, 22, 178


def along(*corners, step=20):
    legs = (np.linspace(a, b, round(np.hypot(*np.subtract(b, a)) / step), endpoint=False) for a, b in pairwise(corners))
    return np.concatenate([*legs, [corners[-1]]]).astype(np.float32)


def export(route, return_home=False, **sections):
    return route_files(load_mission(mission_data(**SITE | sections)), np.array(route)[:, None], return_home)


def items(files):
    return json.loads(files["route.plan"])["mission"]["items"]


def waypoints(files):
    return local([item["params"][4:6] for item in items(files) if item["command"] == WAYPOINT])


def fence(files):
    return json.loads(files["route.plan"])["geoFence"]


def polygon(shape, **keys):
    return {"kind": "polygon", "points": list(shape.exterior.coords), **keys}


def test_waypoints_on_a_straight_line_are_merged_but_a_turn_back_is_not():
    corners = [(0, 0), (900, 1200), (300, 400), (300, 0)]
    files = export(along(*corners))
    np.testing.assert_allclose(waypoints(files), corners, atol=0.01)
    assert SPEED not in [item["command"] for item in items(files)]
    assert json.loads(files["route.geojson"])["features"][0]["properties"]["steps"] == 145


def test_a_gentle_curve_keeps_within_two_centimetres():
    angles = np.linspace(0, 0.3, 600)
    route = 900 * np.column_stack([np.sin(angles), np.cos(angles)])
    merged = waypoints(export(route))
    assert len(merged) < 40 and shapely.distance(shapely.LineString(merged), shapely.points(route)).max() < 0.022


def test_merging_never_cuts_a_corner_of_a_region():
    spike = {"kind": "polygon", "points": [[20, 0.01], [10, -9], [30, -9]]}
    assert len(waypoints(export([(0, 0), (20, 0.015), (40, 0)], formula="G[0,2] !zone", regions={"zone": spike}))) == 3


def test_speeds_and_waits_are_commanded_when_steps_have_a_duration():
    files = export([(0, 0), (10, 0), (20, 0), (20, 0), (20, 0), (50, 0), (50, 30)], step_seconds=2)
    found = [(item["command"], item["params"][item["command"] == SPEED]) for item in items(files)]
    assert found == [(TAKEOFF, 0), (WAYPOINT, 0), (SPEED, 5), (WAYPOINT, 4), (SPEED, 15), (WAYPOINT, 0), (WAYPOINT, 0)]
    assert files["route.waypoints"].splitlines()[4].split()[2:7] == ["2", "178", "1", "5.0", "-1"]


@pytest.mark.parametrize(
    ("count", "named"), [(498, None), (499, "stored by PX4 (500)"), (649, "ArduPilot (650) or PX4")]
)
def test_too_many_items_are_warned_of(count, named, caplog):
    export([(k, 9 * (k % 2)) for k in range(count)])
    assert [named in message for message in caplog.messages] == ([True] if named else [])


def blob(seed, corners, radius, centre=(0, 0)):
    draws, angles = np.random.default_rng(seed), np.linspace(0, 2 * np.pi, corners, endpoint=False)
    reach = radius * (1 + 0.3 * np.sin(draws.integers(2, 7) * angles) + draws.uniform(-0.1, 0.1, corners))
    return shapely.Polygon(centre + reach[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]))


@pytest.mark.parametrize("seed", range(8))
def test_simplifying_only_ever_forbids_more_and_spares_the_route(seed):
    shape, inclusion = blob(seed, 120, 300), seed % 2 == 1
    route = np.array(shape.buffer(-40 if inclusion else 40).convex_hull.exterior.coords) * (0.3 if inclusion else 1)
    (outline,) = simplified([Outline(clockwise(np.array(shape.exterior.coords[:-1])), inclusion)], 25, route, 5.0)
    fewer = shapely.Polygon(outline.corners)
    assert len(outline.corners) == 25 and fewer.is_valid and not fewer.exterior.is_ccw
    assert (fewer - shape if inclusion else shape - fewer).area < 1e-6
    assert fewer.exterior.distance(shapely.LineString(route)) > 5


@pytest.mark.parametrize("most", [6, 12, 30, 50])
def test_a_simplified_outline_never_crosses_itself(most):
    turns = np.linspace(0, 5 * np.pi, 40)
    spiral = shapely.LineString((100 + 12 * turns)[:, None] * np.column_stack([np.cos(turns), np.sin(turns)])).buffer(
        30, 1
    )
    (outline,) = simplified(
        [Outline(clockwise(np.array(spiral.exterior.coords[:-1])), False)], most, np.full((1, 2), 9e3), 1.0
    )
    assert shapely.Polygon(outline.corners).is_valid and (spiral - shapely.Polygon(outline.corners)).area < 1e-6


def test_a_fence_is_made_to_fit_round_a_route_that_flies_into_a_bay(caplog):
    zone = shapely.Point(0, 0).buffer(500, quad_segs=60) - shapely.box(100, -15, 600, 15)
    route, field = along((900, 0), (120, 0), (900, 0)), blob(0, 200, 1800)
    regions = {"zone": polygon(zone), "field": polygon(field)}
    polygons = fence(export(route, formula="G[0,99] (field & !zone)", regions=regions))["polygons"]
    out, within = (shapely.Polygon(local(one["polygon"])) for one in polygons)
    assert sum(len(one["polygon"]) for one in polygons) == 63 and "simplified to 63 corners" in caplog.text
    assert out.buffer(0.01).contains(zone) and field.buffer(0.01).contains(within)
    assert out.distance(shapely.LineString(route)) > 9.9 and within.contains(shapely.LineString(route))


def test_a_fence_that_cannot_fit_is_written_whole(caplog):
    regions = {f"r{k}": {"kind": "circle", "center": [20 * k, 500], "radius": 5} for k in range(43)}
    assert len(fence(export([(0, 0)], formula=f"G[0,1] !({' | '.join(regions)})", regions=regions))["circles"]) == 43
    assert "more than is stored by ArduPilot, and cannot be simplified" in caplog.text


WALL, MAST = shapely.box(200, -600, 300, 300), {"kind": "circle", "center": [250, 380], "radius": 100}
ROUND_ABOUT = along((0, 0), (0, -700), (500, -700), (500, 0))


@pytest.mark.parametrize(
    ("formula", "obstacle", "longest"),
    [
        ("G[0,99] !wall", WALL, 880),
        ("G[0,99] !(wall | mast)", WALL | shapely.Point(250, 380).buffer(100), 1200),
        ("!wall U[0,99] mast", WALL, 880),
        ("G[0,99] distance(wall) > 60", WALL.buffer(60), 1130),
        ("G[0,99] (!wall & y < 200)", WALL | shapely.box(-900, 200, 900, 900), 1430),
        ("F[0,99] wall", shapely.Point(9000, 0), 500.1),
    ],
)
def test_the_way_home_is_short_and_keeps_clear(formula, obstacle, longest):
    files = export(ROUND_ABOUT, True, formula=formula, regions={"wall": polygon(WALL), "mast": MAST})
    back = shapely.LineString(waypoints(files)[3:])
    assert back.distance(obstacle) >= 9.9 and back.length < longest
    assert items(files)[-1]["command"] == LAND
    np.testing.assert_allclose([back.coords[-1], local(items(files)[-1]["params"][4:6])], 0, atol=0.01)


ARMS = {
    "a": shapely.box(-50, -750, 50, 50),
    "b": shapely.box(-50, -750, 550, -650),
    "c": shapely.box(450, -750, 550, 50),
}


@pytest.mark.parametrize(
    "formula",
    [
        "G[1,95] u",
        "G[0,60] u",
        "G[0,95] (a | b | c)",
        "G[0,95] distance(u) < 1",
        "G[0,95] distance(u) <= 0",
        "G[0,95] (x < 50 | x > 450 | y < -650)",
    ],
)
def test_the_way_home_keeps_to_ground_that_is_demanded_though_not_fenced(formula):
    field = shapely.union_all(list(ARMS.values()))
    regions = {name: polygon(shape) for name, shape in (ARMS | {"u": field}).items()}
    assert field.buffer(5).contains(
        shapely.LineString(waypoints(export(ROUND_ABOUT, True, formula=formula, regions=regions)))
    )


def test_a_start_within_one_zone_does_not_open_the_others(tmp_path, caplog):
    shapes = (shapely.transform(shape, lon_lat).__geo_interface__ for shape in (WALL, shapely.box(-30, -30, 30, 30)))
    files = export(ROUND_ABOUT, True, formula="G[5,95] !zone", regions=airspace(tmp_path, *shapes))
    assert shapely.LineString(waypoints(files)).distance(WALL) > 9.9
    assert "there it follows the route back" in caplog.text


def test_the_way_home_goes_back_through_a_gap_that_is_narrower_than_its_margin():
    field = shapely.union_all(
        [shapely.box(-50, -50, 50, 50), shapely.box(0, -1, 300, 1), shapely.box(298, 0, 300, 400)]
    )
    route = along((-40, 40), (0, 0), (299, 0), (299, 380))
    files = export(route, True, formula="G[0,99] field", regions={"field": polygon(field)})
    assert field.contains(shapely.LineString(waypoints(files))) and len(waypoints(files)) >= 6


def airspace(folder, *shapes, **keys):
    features = [
        {"type": "Feature", "properties": {"name": f"zone {k}"}, "geometry": one} for k, one in enumerate(shapes)
    ]
    (folder / "zones.json").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    return {"zone": {"kind": "file", "path": folder / "zones.json", **keys}}


POINT = {"type": "Point", "coordinates": lon_lat([900, 0]).tolist()}
CIRCLE = POINT | {"extent": {"subType": "Circle", "radius": 200}}
SQUARE = shapely.transform(shapely.box(-900, 0, -800, 100), lon_lat).__geo_interface__


def test_a_circle_of_airspace_is_a_circle_of_the_fence(tmp_path):
    found = fence(export([(0, 0)], formula="G[0,1] !zone", regions=airspace(tmp_path, SQUARE, CIRCLE)))
    ((circle,), (square,)) = found["circles"], found["polygons"]
    assert (circle["inclusion"], circle["circle"]["radius"], len(square["polygon"])) == (False, 200, 4)
    np.testing.assert_allclose(local(circle["circle"]["center"]), [900, 0], atol=0.01)
    found = fence(export([(900, 0)], formula="G[0,1] zone", regions=airspace(tmp_path, CIRCLE)))
    assert ([one["inclusion"] for one in found["circles"]], found["polygons"]) == ([True], [])


@pytest.mark.parametrize(
    ("formula", "keys", "refused"),
    [
        ("G[0,9] !zone", {}, True),
        ("!zone U[0,9] tom", {}, True),
        ("G[0,9] distance(zone) > 5", {}, True),
        ("G[0,9] zone", {"outside": True}, True),
        ("F[0,9] zone", {}, False),
        ("G[0,9] !zone", {"buffer": 5}, False),
        ("G[0,9] !zone", {"where": {"name": "zone 0"}}, False),
    ],
)
def test_no_route_is_exported_while_part_of_a_forbidden_region_is_left_out(tmp_path, formula, keys, refused):
    mission = load_mission(mission_data(formula=formula, regions=airspace(tmp_path, SQUARE, POINT, **keys), **SITE))
    if refused:
        with pytest.raises(MissionError, match=r"regions.zone: no route is exported.*'zone 1' \(a point\)"):
            require_exportable(mission)
    else:
        assert len(route_files(mission, np.zeros((1, 1, 2)))) == 4


@pytest.fixture
def full():
    regions = {"wall": polygon(WALL), "mast": MAST}
    return export(ROUND_ABOUT, True, formula="G[0,99] !(wall | mast)", regions=regions, step_seconds=2)


def test_gdal_reads_the_kml(full, tmp_path):
    (tmp_path / "route.kml").write_text(full["route.kml"])
    _, _, shapes, fields = pyogrio.raw.read(tmp_path / "route.kml", columns=["Name"])
    route, _, mast, wall = shapely.transform(shapely.from_wkb(shapes), lambda xy: local(xy[:, ::-1]))
    assert fields[0].tolist() == ["route", "return", "exclusion", "exclusion"]
    assert (route.length, mast.area, wall.area) == pytest.approx((1900, np.pi * 100**2, WALL.area), rel=0.002)
    assert shapely.from_wkb(shapes[0]).coords[0][2] == 80


def test_mavsdk_imports_the_plan(full):
    """Its importer needs a vehicle. This one is only a heartbeat, handed over in memory."""
    link = common.MAVLink(None, 1, common.MAV_COMP_ID_AUTOPILOT1)
    heartbeat = link.heartbeat_encode(common.MAV_TYPE_QUADROTOR, common.MAV_AUTOPILOT_PX4, 0, 0, 0).pack(link)
    with Mavsdk(Configuration.create_with_component_type(ComponentType.GROUND_STATION)) as station:
        station.add_any_connection("raw://")
        station.pass_received_raw_bytes(heartbeat)
        found = MissionRaw(station.first_autopilot(20)).import_qgroundcontrol_mission_from_string(full["route.plan"])
    assert [item.command for item in found.mission_items] == [item["command"] for item in items(full)]
    assert [item.param2 for item in found.mission_items if item.command == SPEED] == [10]
    flown = [(item.x / 1e7, item.y / 1e7) for item in found.mission_items if item.command == WAYPOINT]
    np.testing.assert_allclose(local(flown), waypoints(full), atol=0.02)
    assert sorted((item.command, item.param1) for item in found.geofence_items) == [(5002, 4)] * 4 + [(5004, 100)]

import json

import numpy as np
import pytest
import shapely
from mission_files import ORIGIN, local, mission_data
from pymavlink import mavutil, mavwp

from torch_prstl.export.autopilot import require_exportable, route_files
from torch_prstl.inputs.errors import MissionError
from torch_prstl.mission.loading import load_mission

ROUTE = np.array([[30.0, 10], [30, 20], [40, 20], [40, 30]])
MAST = {"kind": "circle", "center": [70, 70], "radius": 5}
FIELD = {"kind": "polygon", "points": [[0, 0], [90, 0], [90, 90], [0, 90], [0, 0]]}
GATE = {"kind": "polygon", "points": [[35, 24], [45, 24], [45, 25], [35, 25]]}  # crossed on the way to step 3


@pytest.fixture
def export(tmp_path):
    def run(route=ROUTE, **sections):
        texts = route_files(load_mission(mission_data(**{"origin": ORIGIN, **sections})), route[:, None])
        files = [tmp_path / name for name in texts]
        for file in files:
            file.write_text(texts[file.name])
        return {
            file.suffix: file if file.suffix in (".waypoints", ".kml") else json.loads(file.read_text())
            for file in files
        }

    return run


@pytest.fixture
def fence(export):
    return lambda formula, **regions: export(formula=formula, regions=regions)[".plan"]["geoFence"]


def shapes(geofence, inclusion):
    return [
        shapely.Polygon(local(entry["polygon"])) for entry in geofence["polygons"] if entry["inclusion"] is inclusion
    ]


def test_pymavlink_loads_the_waypoints(export):
    loader, mavlink = mavwp.MAVWPLoader(), mavutil.mavlink
    assert loader.load(str(export()[".waypoints"])) == len(ROUTE) + 2
    home, takeoff, *waypoints = loader.wpoints
    assert (home.current, home.frame, home.command) == (1, mavlink.MAV_FRAME_GLOBAL, mavlink.MAV_CMD_NAV_WAYPOINT)
    assert (takeoff.command, takeoff.z) == (mavlink.MAV_CMD_NAV_TAKEOFF, 80)
    assert {(w.command, w.frame, w.z, w.current, w.autocontinue) for w in waypoints} == {
        (mavlink.MAV_CMD_NAV_WAYPOINT, mavlink.MAV_FRAME_GLOBAL_RELATIVE_ALT, 80, 0, 1)
    }
    np.testing.assert_allclose(local([[w.x, w.y] for w in loader.wpoints]), ROUTE[[0, 0, 0, 1, 2, 3]], atol=0.002)


def test_the_plan_holds_the_route(export):
    plan = export()[".plan"]
    assert (plan["fileType"], plan["version"], plan["mission"]["version"]) == ("Plan", 1, 2)
    assert plan["geoFence"] == {"version": 2, "circles": [], "polygons": []}
    items = plan["mission"]["items"]
    assert [(item["doJumpId"], item["command"]) for item in items] == list(enumerate([22, 16, 16, 16, 16], 1))
    assert {(item["frame"], item["params"][6], len(item["params"])) for item in items} == {(3, 80, 7)}
    np.testing.assert_allclose(local([item["params"][4:6] for item in items[1:]]), ROUTE, atol=0.002)
    np.testing.assert_allclose(local(plan["mission"]["plannedHomePosition"][:2]), ROUTE[0], atol=0.002)


def test_geojson_puts_longitude_first(export):
    line = shapely.geometry.shape(export()[".geojson"]["features"][0]["geometry"])
    np.testing.assert_allclose(local(np.array(line.coords)[:, ::-1]), ROUTE, atol=0.002)


def test_a_route_of_one_point_is_still_a_line(export):
    assert len(export(ROUTE[:1])[".geojson"]["features"][0]["geometry"]["coordinates"]) == 2


def test_geojson_is_cut_at_the_date_line(export):
    files = export(np.array([[-10.0, 0], [30, 40]]), origin={"lat": 0, "lon": 180, "altitude": 50})
    west, east = files[".geojson"]["features"][0]["geometry"]["coordinates"]
    assert (west[-1][0], east[0][0]) == (180, -180)
    assert west[-1][1] == east[0][1] == pytest.approx(east[1][1] / 4, rel=1e-3)


def test_only_forbidden_regions_are_fenced(fence):
    geofence = fence("G[0,3] !(mast | away) & F[0,3] gate", mast=MAST, away={**FIELD, "outside": True}, gate=GATE)
    ((circle,), (polygon,)) = geofence["circles"], geofence["polygons"]
    assert (circle["inclusion"], circle["circle"]["radius"], polygon["inclusion"]) == (False, 5, True)
    np.testing.assert_allclose(local(circle["circle"]["center"]), [70, 70], atol=0.002)
    assert len(polygon["polygon"]) == 4
    assert not shapes(geofence, True)[0].exterior.is_ccw
    assert shapes(geofence, True)[0].bounds == pytest.approx((0, 0, 90, 90), abs=0.002)


def test_a_region_demanded_throughout_is_an_inclusion(fence):
    assert len(shapes(fence("G[0,3] field", field=FIELD), True)) == 1


def test_a_region_entered_when_allowed_is_left_out(fence, caplog):
    assert fence("G[0,2] !gate", gate=GATE)["polygons"] == []
    assert "gate is left out of the fence" in caplog.text


def geojson(folder, shape, **keys):
    (folder / "zone.geojson").write_text(shapely.to_geojson(shape))
    return {"kind": "geojson", "path": folder / "zone.geojson", "crs": "local", **keys}


def test_an_exclusion_with_holes_is_cut_into_simple_pieces(fence, tmp_path):
    zone = shapely.box(0, 0, 100, 100) - shapely.box(20, 5, 50, 40) - shapely.box(60, 60, 70, 70)
    pieces = shapes(fence("G[0,3] !zone", zone=geojson(tmp_path, zone)), False)
    assert all(piece.is_valid for piece in pieces)
    assert shapely.union_all(pieces).symmetric_difference(zone).area < 1


def test_an_inclusion_is_the_part_flown_in_with_its_holes_excluded(fence, tmp_path):
    allowed = shapely.box(-90, 0, -80, 10) | (shapely.box(0, 0, 100, 100) - shapely.box(60, 60, 70, 70))
    geofence = fence("G[0,3] !away", away=geojson(tmp_path, allowed, outside=True))
    assert [round(shape.area) for shape in shapes(geofence, True)] == [10_000]
    assert [round(shape.area) for shape in shapes(geofence, False)] == [100]


BOW_TIE = {"kind": "polygon", "points": [[0, 0], [9, 9], [9, 0], [0, 9]]}


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({}, "origin: export needs"),
        ({"origin": {"lat": 1, "lon": 2}}, "origin.altitude"),
        ({"origin": {**ORIGIN, "altitude": 0}}, "origin.altitude"),
        ({"origin": ORIGIN, "formula": "G[0,3] !zone", "regions": {"zone": BOW_TIE}}, "its edges cross"),
    ],
)
def test_what_cannot_be_exported_is_refused_beforehand(sections, message):
    with pytest.raises(MissionError, match=message):
        require_exportable(load_mission(mission_data(**sections)))


def test_a_route_with_nan_is_refused(export):
    with pytest.raises(ValueError, match="finite"):
        export(ROUTE * np.nan)


def test_the_plan_has_the_fields_that_qgroundcontrol_requires(export):
    plan, mavlink = (
        export(formula="G[0,3] (field & !mast)", regions={"mast": MAST, "field": FIELD})[".plan"],
        mavutil.mavlink,
    )
    flight, item = plan["mission"], plan["mission"]["items"][1]
    assert (flight["firmwareType"], flight["vehicleType"]) == (
        mavlink.MAV_AUTOPILOT_GENERIC,
        mavlink.MAV_TYPE_QUADROTOR,
    )
    assert (flight["cruiseSpeed"], flight["hoverSpeed"], flight["plannedHomePosition"][2]) == (15, 5, 0)
    assert (flight["globalPlanAltitudeMode"], item["AltitudeMode"], item["autoContinue"]) == (1, 1, True)
    assert item["params"][:4] == [0, 0, 0, None]
    assert plan["rallyPoints"] == {"version": 2, "points": []}
    assert [plan["geoFence"][kind][0]["version"] for kind in ("circles", "polygons")] == [1, 1]


def test_the_waypoint_list_has_home_on_the_ground_and_places_to_the_millimetre(export):
    text = export(np.array([[0.0, 0]]), origin={**ORIGIN, "altitude": 0.5})[".waypoints"].read_text()
    assert text.replace("\t", " ").splitlines()[:3] == [
        "QGC WPL 110",
        "0 1 0 16 0 0 0 NaN 51.10000000 -2.70000000 0.0 1",
        "1 0 3 22 0 0 0 NaN 51.10000000 -2.70000000 0.5 1",
    ]


@pytest.mark.parametrize("count", [1, 2, 4])
def test_geojson_says_how_long_and_how_high_the_route_is(export, count):
    (feature,) = export(ROUTE[:count])[".geojson"]["features"]
    assert feature["properties"] == {"name": "route", "steps": count - 1, "altitude": 80}
    assert len(feature["geometry"]["coordinates"]) == max(count, 2)


def test_a_route_that_crosses_the_date_line_and_returns_is_three_lines(export):
    files = export(np.array([[10.0, 20], [-30, 60], [-30, 80], [30, 100]]), origin={**ORIGIN, "lon": 180})
    lines = files[".geojson"]["features"][0]["geometry"]["coordinates"]
    assert [[round(lon) for lon, _ in line] for line in lines] == [[-180] * 2, [180] * 4, [-180] * 2]
    assert [local([line[0][1], ORIGIN["lon"]])[1] for line in lines] == pytest.approx([20, 30, 90], abs=0.01)


@pytest.mark.parametrize(
    ("formula", "fenced", "warning"),
    [
        ("G[4,9] !gate & G[0,9] !mast", 0, "at a time when it is not forbidden"),
        ("G[0,2] !gate & F[3,3] gate", 0, "at a time when it is not forbidden"),
        ("G[0,3] south", 0, "does not stay wholly within it"),
        ("G[0,3] field", 1, None),
        ("G[0,2] field", 1, None),
        ("G[1,3] field", 1, None),
        ("field U[0,3] gate", 1, None),
        ("G[3,3] gate", 0, None),
        ("F[0,3] field", 0, None),
        ("F[0,3] gate", 0, None),
        ("F[0,3] (bow | gate)", 0, None),
        ("!bow U[0,3] gate", 0, "its edges cross"),
    ],
)
def test_the_fence_follows_the_windows_to_the_step(fence, formula, fenced, warning, caplog):
    south = {"kind": "box", "x": [0, 90], "y": [0, 25]}
    assert len(fence(formula, gate=GATE, mast=MAST, field=FIELD, bow=BOW_TIE, south=south)["polygons"]) == fenced
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_a_crossed_outline_to_stay_within_is_refused_too(fence):
    with pytest.raises(MissionError, match="its edges cross"):
        fence("G[0,1] bow", bow=BOW_TIE)


def test_a_constraint_by_a_predicate_is_said_to_be_missing_from_the_fence(fence, caplog):
    pole = {"kind": "circle", "center": [90, 90], "radius": 2}
    geofence = fence("G[0,9] (y < 58 & distance(pole) > 5) & F[0,9] x > 1", pole=pole)
    assert [one["circle"]["radius"] for one in geofence["circles"]] == [2]
    assert [message.split("`")[1] for message in caplog.messages] == ["y < 58", "distance(pole) <= 5"]

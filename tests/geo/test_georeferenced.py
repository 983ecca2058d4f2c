"""Maps and regions placed on the Earth, checked against pyproj."""

import json
import sys

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from mission_files import ORIGIN, map_cells, map_data, mission_data, refusal
from rasterio import Affine

from torch_prstl.geo.earth import to_local, to_lon_lat
from torch_prstl.geo.readers import geotiff
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Origin

SITE = {"origin": ORIGIN, "area": {"x": [-1000, 1000], "y": [-1000, 1000]}}
NORTH_UP = Affine(50, 0, 0, 0, -50, 100)


def from_local(crs, origin=ORIGIN):
    frame = f"+proj=aeqd +ellps=WGS84 +lat_0={origin['lat']} +lon_0={origin['lon']}"
    return pyproj.Transformer.from_crs(frame, crs, always_xy=True).transform


@pytest.fixture
def tiff(tmp_path):
    def save(values, transform, crs=None, name="map.tif", **profile):
        bands = np.array(values, dtype="float32", ndmin=3)
        count, height, width = bands.shape
        with rasterio.open(
            tmp_path / name, "w", "GTiff", width, height, count, crs, transform, "float32", **profile
        ) as f:
            f.write(bands)
        return tmp_path / name

    return save


@pytest.mark.parametrize(("lat", "lon"), [(51.1, -2.7), (0, 0), (-33.9, 151.2), (-16.8, 179.99), (89.9, 20)])
@pytest.mark.parametrize(("reach", "error"), [(10_000, 0.001), (100_000, 0.02), (500_000, 2)])
def test_the_frame_is_azimuthal_equidistant(lat, lon, reach, error):
    origin = Origin(lat=lat, lon=lon)
    angles = np.linspace(0, 6, 50)
    places = reach * np.stack([np.cos(angles), np.sin(angles)], axis=1)
    lon_lat = np.stack(from_local("EPSG:4326", dict(origin))(*places.T), axis=1)
    np.testing.assert_allclose(to_local(lon_lat, origin), places, atol=error, rtol=0)
    np.testing.assert_allclose(to_local(to_lon_lat(places, origin), origin), places, atol=1e-6, rtol=0)


def test_north_up_and_south_up_are_the_same_place(tiff):
    for values, transform in (([[0, 1], [0, 0]], NORTH_UP), ([[np.nan, -5], [0, 1]], Affine(50, 0, 0, 0, 50, 0))):
        assert map_cells(tiff(values, transform, nodata=-5)).centres.tolist() == [[75, 75]]


@pytest.mark.parametrize(
    ("crs", "size", "turn"),
    [("EPSG:32630", 20, 0), ("EPSG:32630", 20, 35), ("EPSG:3857", 30, 0), ("EPSG:3035", 20, 0), ("EPSG:4326", 2e-4, 0)],
)
def test_reprojection_keeps_place_and_mass(tiff, crs, size, turn):
    x, y = from_local(crs)(0, 0)
    cos, sin = size * np.cos(np.radians(turn)), size * np.sin(np.radians(turn))
    transform = Affine(cos, sin, x - 20 * size, sin, -cos, y + 20 * size)
    values = np.zeros((40, 40))
    values[5, 30], values[33, 8] = 3, 1
    cells = map_cells(tiff(values, transform, crs), SITE)
    for pixel, share in (((30.5, 5.5), 0.75), ((8.5, 33.5), 0.25)):
        place = from_local(crs)(*np.reshape(transform[:6], (2, 3)) @ [*pixel, 1], direction="INVERSE")
        near = np.linalg.norm(cells.centres - place, axis=1) < 20
        assert cells.mass[near].sum() == pytest.approx(share)
        assert np.average(cells.centres[near], axis=0, weights=cells.mass[near]) == pytest.approx(place, abs=0.01)


@pytest.mark.parametrize(("lon", "west"), [(0, -180), (180, -180), (0, 0), (-90, 0)])
def test_a_world_map_is_cut_to_the_area_on_any_meridian(tiff, lon, west):
    values = np.ones((18, 36))
    values[:, (lon - west) // 10 % 36] = 3
    file = tiff(values, Affine(10, 0, west, 0, -10, 90), "EPSG:4326")
    cells = map_cells(file, {**SITE, "origin": {"lat": 45, "lon": lon}})
    assert cells.mass[cells.centres[:, 0] > 0].sum() == pytest.approx(0.75, abs=1e-3)
    assert cells.sizes.prod(axis=1).sum() == pytest.approx(2000**2, rel=1e-3)


def test_of_a_huge_raster_only_the_part_under_the_area_is_read(tmp_path):
    file, transform = tmp_path / "huge.tif", Affine(1, 0, -20_000, 0, -1, 20_000)
    with rasterio.open(
        file, "w", "GTiff", 40_000, 40_000, 1, None, transform, "uint8", tiled=True, sparse_ok=True
    ) as f:
        f.write(np.ones((1, 1), "uint8"), 1, window=((19_930, 19_931), (20_010, 20_011)))
    assert map_cells(file).centres.tolist() == [[10.5, 69.5]]
    assert "past the limit" in refusal(map_data(file, {"area": {"x": [0, 9000], "y": [0, 9000]}}))
    assert "misses the area" in refusal(map_data(file, {"area": {"x": [50_000, 50_100], "y": [0, 100]}}))


def test_bands(tiff):
    file = tiff([[[1, 0]], [[0, 1]]], NORTH_UP)
    assert "has 2 bands" in refusal(map_data(file))
    assert "has no band 3" in refusal(map_data(file, band=3))
    assert map_cells(file, band=2).centres.tolist() == [[75, 75]]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_plain_tiff_fills_the_area_unless_it_has_a_world_file(tiff):
    file = tiff([[0, 1], [0, 0]], None, name="what? 100% é!.tif")
    assert map_cells(file, first_row="north").centres.tolist() == [[75, 75]]
    file.with_suffix(".tfw").write_text("10\n0\n0\n-10\n5\n15\n")
    assert map_cells(file).centres.tolist() == [[15, 15]]


def test_unusable_rasters(tiff, tmp_path):
    assert "is empty" in refusal(map_data(tiff([[9, 9]], NORTH_UP, nodata=9)))
    assert "needs origin" in refusal(map_data(tiff([[1]], NORTH_UP, "EPSG:32630")))
    assert "misses the area" in refusal(map_data(tiff([[1]], NORTH_UP, "EPSG:32630"), SITE))
    assert "'EPSG:0' is unknown" in refusal(map_data(tiff([[1]], NORTH_UP), SITE, crs="EPSG:0"))
    (tmp_path / "virtual.tif").write_text('<VRTDataset rasterXSize="1" rasterYSize="1"></VRTDataset>')
    assert "of another format" in refusal(map_data(tmp_path / "virtual.tif"))


def test_a_missing_library_names_the_extra(tiff, monkeypatch):
    file = tiff([[1]], NORTH_UP)
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "install the geo extra" in refusal(map_data(file))


def test_esri_grids_and_points_in_a_projection(tmp_path):
    x, y = from_local("EPSG:32630")(300, -200)
    (tmp_path / "map.asc").write_text(f"ncols 1\nnrows 1\nxllcenter {x}\nyllcenter {y}\ncellsize 30\n1\n")
    (tmp_path / "points.csv").write_text(f"Easting,Northing\n{x},{y}\n")
    assert "misses the area" in refusal(map_data(tmp_path / "map.asc", SITE))
    (tmp_path / "map.prj").write_text(pyproj.CRS("EPSG:32630").to_wkt("WKT1_ESRI"))
    for cells in (map_cells(tmp_path / "map.asc", SITE), map_cells(tmp_path / "points.csv", SITE, crs="EPSG:32630")):
        assert cells.mass @ cells.centres == pytest.approx([300, -200], abs=0.01)


def test_a_prj_of_plain_degrees_needs_no_library(tmp_path, monkeypatch):
    (tmp_path / "map.asc").write_text("ncols 1\nnrows 1\nxllcenter -2.71\nyllcenter 51.1\ncellsize 0.001\n1\n")
    (tmp_path / "map.prj").write_text(pyproj.CRS("EPSG:4326").to_wkt("WKT1_ESRI"))
    monkeypatch.setitem(sys.modules, "pyproj", None)
    cells = map_cells(tmp_path / "map.asc", SITE)
    assert cells.mass @ cells.centres == pytest.approx([-700.5, 0], abs=0.1)


def feature(shape, crs="EPSG:4326", origin=ORIGIN, **properties):
    placed = shapely.transform(shape, lambda xy: np.stack(from_local(crs, origin)(*xy.T), axis=1))
    return {"type": "Feature", "properties": properties, "geometry": shapely.geometry.mapping(placed)}


@pytest.fixture
def zone(tmp_path):
    def data(document, origin=ORIGIN, **keys):
        document = {"type": "FeatureCollection", "features": document} if isinstance(document, list) else document
        (tmp_path / "zone.geojson").write_text(json.dumps(document))
        region = {"kind": "geojson", "path": tmp_path / "zone.geojson", **keys}
        return mission_data(regions={"zone": region}, origin=origin)

    return data


def signed_areas(data):
    rings = map(shapely.LinearRing, load_mission(data).regions["zone"].rings)
    return sorted(shapely.Polygon(ring).area * (1 if ring.is_ccw else -1) for ring in rings)


def test_overlaps_are_joined_and_holes_wind_the_other_way(zone):
    holed = shapely.box(0, 0, 40, 40).difference(shapely.box(10, 10, 20, 20))
    islands = shapely.MultiPolygon([shapely.box(30, 0, 60, 40), shapely.box(80, 80, 90, 85, ccw=False)])
    assert signed_areas(zone([feature(holed), feature(islands)])) == pytest.approx([-100, 50, 2400], abs=0.1)


def test_a_bow_tie_keeps_both_its_halves(zone):
    bow_tie = shapely.Polygon([(0, 0), (20, 20), (20, 0), (0, 20)])
    assert signed_areas(zone(feature(bow_tie))) == pytest.approx([100, 100], abs=0.1)


def test_where_picks_features(zone):
    features = [feature(shapely.box(0, 0, 10, 10), name="pond", id=1), feature(shapely.box(0, 0, 5, 5), name="mast")]
    assert signed_areas(zone(features, where={"name": "mast"})) == pytest.approx([25], abs=0.1)
    assert signed_areas(zone(features, where={"id": 1})) == pytest.approx([100], abs=0.1)
    assert "did you mean 'name: pond'?" in refusal(zone(features, where={"name": "pnod"}))


def test_a_declared_system_is_used(zone):
    declared = {"type": "name", "properties": {"name": "urn:ogc:def:crs:EPSG::32630"}}
    document = feature(shapely.box(10, 20, 30, 40), "EPSG:32630")
    assert "are not [longitude, latitude]" in refusal(zone(document))
    (ring,) = load_mission(zone({**document, "crs": declared})).regions["zone"].rings
    assert ring.min(axis=0) == pytest.approx([10, 20], abs=0.01)


def test_a_long_edge_follows_its_parallel(zone):
    (ring,) = load_mission(zone(shapely.geometry.mapping(shapely.box(-3.7, 51.1, -1.7, 51.2)))).regions["zone"].rings
    assert shapely.LinearRing(ring).distance(shapely.Point(0, 0)) < 0.05


def test_a_region_across_the_date_line(zone):
    fiji = {"lat": -16.8, "lon": 180}
    data = zone(feature(shapely.box(-50, 0, 50, 10), origin=fiji), origin=fiji)
    assert signed_areas(data) == pytest.approx([1000], abs=0.1)


def test_what_is_no_area_is_not_dropped_silently(zone, caplog):
    mast = feature(shapely.Point(5, 5))
    assert "holds no Polygon" in refusal(zone([mast]))
    assert len(signed_areas(zone([mast, feature(shapely.box(0, 0, 5, 5))]))) == 1
    assert "no part of the region" in caplog.text


def test_unusable_geojson(zone):
    latitude_first = shapely.geometry.mapping(shapely.box(51.1, -2.7, 51.2, -2.6))
    assert "positions are [longitude, latitude]" in refusal(zone(latitude_first))
    assert "needs origin" in refusal(zone(latitude_first, origin=None))
    assert "did you mean 'Polygon'?" in refusal(zone({**latitude_first, "type": "polygon"}))
    assert "past the limit" in refusal(zone(feature(shapely.Point(0, 0).buffer(40, quad_segs=2600))))


def test_the_frame_lies_on_the_ellipsoid_of_wgs_84():
    origin, places = Origin(lat=40, lon=10), np.array([[3000.0, -4000], [-80_000, 60_000]])
    lon_lat = to_lon_lat(places, origin)
    bearing, _, distance = pyproj.Geod(ellps="WGS84").inv([10, 10], [40, 40], *lon_lat.T)
    assert distance == pytest.approx([5000, 100_000], abs=0.02)
    assert bearing == pytest.approx(np.degrees(np.arctan2(*places.T)), abs=1e-5)


def test_a_turned_cell_is_cut_into_upright_boxes_that_keep_its_spread(tiff):
    cells = map_cells(tiff([[1]], Affine(24, -8, 40, 18, 6, 30)))
    assert len(cells.mass) == 256**2
    assert cells.mass @ cells.centres == pytest.approx([48, 42])
    np.testing.assert_allclose(cells.sizes * 256, [np.hypot([24, 18], [8, 6])] * 256**2)


@pytest.mark.parametrize("lat", [90, 89.995])
def test_a_map_round_the_pole_covers_the_area_once(tiff, lat):
    file = tiff(np.ones((2, 8)), Affine(45, 0, -180, 0, -0.5, 90), "EPSG:4326")
    cells = map_cells(file, {**SITE, "origin": {"lat": lat, "lon": 20}})
    # Each cell's weight is spread evenly over latitude, so the mass within a distance of the pole grows with it.
    distance = np.linalg.norm(cells.centres - [0, (90 - lat) * 111_694], axis=1)
    near, further = (cells.mass[distance < reach].sum() for reach in (200, 400))
    assert further / near == pytest.approx(2, rel=0.05)
    assert cells.mass[cells.centres[:, 0] > 0].sum() == pytest.approx(0.5, abs=0.01)
    assert len(np.unique(cells.centres.round(6), axis=0)) == len(cells.mass)


def test_stored_values_are_scaled_and_an_alpha_band_is_no_band(tmp_path):
    with rasterio.open(tmp_path / "map.tif", "w", "GTiff", 2, 1, 2, None, NORTH_UP, "uint8", alpha="yes") as file:
        file.write(np.array([[[1, 4]], [[255, 255]]], "uint8"))
        file.scales, file.offsets = (2, 1), (1, 0)
    assert map_cells(tmp_path / "map.tif").mass.tolist() == pytest.approx([0.25, 0.75])


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_files_beside_a_tiff_that_cannot_be_used_are_named(tiff, caplog):
    file = tiff([[1]], None)
    file.with_name("map.tif.aux.xml").write_text("<GeoTransform>")
    assert "placed by control points or an .aux.xml" in refusal(map_data(file))
    assert not caplog.messages
    file.with_name("map.tif.msk").touch()
    file.with_suffix(".TFW").write_text("1 2 3")
    assert "must hold six numbers" in refusal(map_data(file))
    assert "the .msk file beside it is not read" in caplog.text


def test_tiffs_that_hold_no_map_are_refused(tiff, tmp_path):
    assert "and the first is empty" in refusal(map_data(tiff([[[0]], [[1]]], NORTH_UP)))
    assert "has 2 bands; say which" in refusal(map_data(tiff([[[0, 0.5]], [[1, 1]]], NORTH_UP)))
    assert "cells of no size" in refusal(map_data(tiff([[1]], Affine(1, 2, 0, 2, 4, 0))))
    points = [rasterio.control.GroundControlPoint(k, k % 2, k, k) for k in range(3)]
    assert "placed by control points" in refusal(map_data(tiff([[1]], None, "EPSG:4326", gcps=points)))
    rasterio.open(tmp_path / "map.tif", "w", "GTiff", 1, 1, 1, None, NORTH_UP, "complex64").close()
    assert "complex numbers" in refusal(map_data(tmp_path / "map.tif"))
    (tmp_path / "map.tif").write_bytes(b"II*\0 and no more")
    assert "damaged or unreadable GeoTIFF" in refusal(map_data(tmp_path / "map.tif"))


def test_the_size_of_a_tiff_is_bounded_by_its_window_and_its_blocks(tiff, monkeypatch):
    file = tiff(np.ones((2, 32, 64)), Affine(10, 0, -200, 0, -10, 200), tiled=True, blockxsize=16, blockysize=16)
    sizes = []
    monkeypatch.setattr(geotiff, "require_size", lambda *size: sizes.append(size))
    monkeypatch.setattr(geotiff, "MAX_MAP_CELLS", 127)
    assert "stored in blocks past the size limit" in refusal(map_data(file, band=1))
    monkeypatch.setattr(geotiff, "MAX_MAP_CELLS", 128)
    assert map_cells(file, {"area": {"x": [0, 100], "y": [0, 50]}}, band=1).mass.tolist() == pytest.approx([0.02] * 50)
    assert sizes == [(12, 12), (7, 12)]


def outline(*rings):
    return {"type": "Polygon", "coordinates": list(rings)}


TRIANGLE = [[0, 0], [400, 0], [0, 1]]


@pytest.mark.parametrize(
    ("document", "keys", "message"),
    [
        (outline([[0, 0], [1, 1], [2, 2]]), {}, "have no area"),
        (outline(), {}, "have no area"),
        (outline([[0, 0], [1, 1]]), {}, "at least three"),
        (outline([[0, 0], [1, 1], [2e9, 0]]), {"crs": "local"}, "at least three"),
        (outline([[0], [1], [2]]), {}, "at least three"),
        (outline([[0, 0], [1, 1], "ab"]), {}, "at least three"),
        (outline(TRIANGLE), {}, "are not [longitude, latitude]"),
        (outline([[0, 0], [1, 0], [0, 91]]), {}, "are not [longitude, latitude]"),
        (outline([[0, 0], [9e7, 5], [0, 9]]), {"crs": 32630}, "not on the Earth"),
        ({"type": "Polygon", "coordinates": 5}, {}, "must be a list of rings"),
        ({**outline(TRIANGLE), "crs": "utm"}, {}, "crs member is not understood"),
        ({"type": "Feature"}, {}, "is not a GeoJSON feature or geometry"),
        (outline(TRIANGLE), {"where": {"id": 1}}, "no feature has id: 1; remove where"),
        (outline(TRIANGLE), {"where": {"id": []}}, "must give properties and their values"),
        (outline(TRIANGLE), {"where": "id"}, "must give properties and their values"),
    ],
)
def test_faulty_geojson_is_described(zone, document, keys, message):
    assert message in refusal(zone(document, **keys))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("{\n  ]", "line 2, column 3: not valid JSON"),
        ('{"a": 1, "a": 2}', "'a' is given twice"),
        ("[" * 10**5, "too deeply"),
    ],
    ids=["syntax", "duplicate", "deep"],
)
def test_faulty_json_is_described(zone, text, message):
    data = zone({})
    data["regions"]["zone"]["path"].write_text(text)
    assert message in refusal(data)


def test_a_ring_in_metres_is_kept_as_it_is_without_its_heights(zone, caplog):
    data = zone({**outline([[*corner, 7] for corner in TRIANGLE]), "crs": None}, crs="local")
    region = load_mission(data).regions["zone"]
    assert (sorted(region.rings[0].tolist()), region.outside) == (sorted(TRIANGLE), False)
    assert not caplog.messages


def test_where_needs_every_property_and_counts_what_it_skips(zone, caplog):
    shapes = [shapely.box(0, 0, 2, 2), shapely.MultiPolygon([shapely.box(5, 5, 8, 8)]), *[shapely.Point(0, 0)] * 2]
    features = [feature(shape, kind=" pond ", depth=1.5) for shape in shapes]
    other = [feature(shapely.box(20, 0, 30, 9), kind="pond", depth=1), feature(shapely.box(40, 0, 50, 9))["geometry"]]
    areas = signed_areas(zone(features + other, where={"kind": "pond", "depth": 1.5}))
    assert areas == pytest.approx([4, 9], abs=0.01)
    assert ": 2 points, lines or empty features" in caplog.text


def test_a_region_is_cut_off_five_degrees_beyond_the_area(zone):
    strip = shapely.geometry.mapping(shapely.box(-2.7, 20, -2.699, 80))
    (ring,) = load_mission(zone(strip)).regions["zone"].rings
    latitudes = from_local("EPSG:4326")(*ring.T)[1]
    assert [latitudes.min(), latitudes.max()] == pytest.approx([46.1, 56.1], abs=0.01)


def test_a_long_edge_bends_to_within_two_centimetres_and_gains_few_corners(zone):
    (ring,) = load_mission(zone(shapely.geometry.mapping(shapely.box(-2.8, 51.1, -2.6, 51.11)))).regions["zone"].rings
    parallel = from_local("EPSG:4326")(np.linspace(-2.8, -2.6, 999), np.full(999, 51.1), direction="INVERSE")
    assert shapely.distance(shapely.LinearRing(ring), shapely.points(*parallel)).max() < 0.025
    assert len(ring) < 70


@pytest.mark.parametrize(
    ("west", "east", "lon"), [(-100, 100, 0), (-180, 180, 0), (171, -171, 180), (171, 179, 175), (-175, 5, 0)]
)
def test_only_a_ring_close_to_both_sides_of_the_date_line_is_taken_to_cross_it(zone, west, east, lon):
    band = outline([[west, -0.001], [east, -0.001], [east, 0.001], [west, 0.001]])
    rings = load_mission(zone(band, origin={"lat": 0, "lon": lon})).regions["zone"].rings
    assert [shapely.Polygon(ring).contains(shapely.Point(0, 0)) for ring in rings] == [True]


def test_regions_from_files_are_equal_when_their_outlines_are(zone):
    one, same, other = (
        load_mission(zone(outline([[0, 0], [400, 0], [0, y]]), crs="local")).regions["zone"]
        for y in (1, 1.00001, 1.001)
    )
    assert one == same != other
    assert len({one, same, other}) == 2


def test_a_region_is_kept_to_five_degrees_beyond_the_far_side_of_a_large_area(zone):
    data = zone(shapely.geometry.mapping(shapely.box(-30, -0.001, 30, 0.001)), origin={"lat": 0, "lon": 0})
    (ring,) = load_mission({**data, "area": {"x": [0, 111_319], "y": [0, 100]}}).regions["zone"].rings
    assert [ring[:, 0].min(), ring[:, 0].max()] == pytest.approx([-5 * 111_319, 6 * 111_319], rel=1e-4)

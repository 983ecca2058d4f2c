"""Regions and priors from files of shapes."""

import sqlite3

import numpy as np
import pyogrio
import pyproj
import pytest
import shapely
from mission_files import SITE, lon_lat, map_data, mission_data, refusal
from shape_files import collection, coordinates, degrees, geometry, ground, is_like, loaded, region_data, save, zipped

from torch_prstl.mission.loading import load_mission

FIELD = shapely.box(100, 200, 500, 500) - shapely.box(200, 300, 300, 400)
POND, MAST, WIRE = shapely.box(-500, 0, -400, 100), shapely.Point(0, -600), shapely.LineString([(800, 0), (800, 900)])


@pytest.fixture
def saved(tmp_path):
    return lambda content, name="zones.json", encoding="utf-8": save(tmp_path / name, content, encoding)


def written(file, shapes, names, crs="EPSG:4326", layer=None):
    project = pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform
    placed = shapely.transform([degrees(shape) for shape in shapes], lambda xy: np.stack(project(*xy.T), axis=1))
    kind = "Polygon" if file.suffix == ".shp" else "Unknown"
    fields = [np.array(names, dtype=object)]
    keys = {"layer": layer, "crs": crs, "geometry_type": kind, "driver": "KML" if file.suffix == ".kml" else None}
    pyogrio.raw.write(file, shapely.to_wkb(placed), fields, ["Name"], **keys)
    return file


@pytest.mark.parametrize(
    ("name", "crs", "key"),
    [("a b!.shp", 32630, "Name"), ("a.shp", 4326, "Name"), ("a.gpkg", 27700, "Name"), ("a.kml", 4326, "name")],
)
def test_what_gdal_writes_is_read(tmp_path, name, crs, key):
    plain = written(tmp_path / name.replace(" b!", ""), [FIELD, POND], ["Feld Süd", "pond"], f"EPSG:{crs}")
    for part in list(tmp_path.iterdir()):
        part.rename(tmp_path / (name[: -len(plain.suffix)] + part.suffix))
    assert is_like(ground(tmp_path / name), FIELD | POND)
    assert is_like(ground(tmp_path / name, where={key: "Feld Su\u0308d"}), FIELD)
    members = {f"../in/{part.name}": part.read_bytes() for part in tmp_path.iterdir()} | {"__MACOSX/._a.shp": "?"}
    assert is_like(ground(zipped(tmp_path / "all.zip", members)), FIELD | POND)


def test_every_layer_of_a_geopackage_counts_in_its_own_system(tmp_path):
    written(tmp_path / "a.gpkg", [FIELD], ["field"], "EPSG:32630", "fields")
    file = written(tmp_path / "a.gpkg", [POND], ["pond"], layer="water")
    assert is_like(ground(file), FIELD | POND)
    assert is_like(ground(file, where={"layer": "water"}), POND)


def test_a_geopackages_view_is_never_run(tmp_path):
    file = written(tmp_path / "a.gpkg", [POND], ["pond"])
    with sqlite3.connect(file) as database:
        database.execute(
            "CREATE VIEW endless AS WITH RECURSIVE n(i) AS (SELECT 1 UNION ALL SELECT i FROM n) SELECT i FROM n"
        )
        database.execute("INSERT INTO gpkg_contents (table_name, data_type) VALUES ('endless', 'features')")
    database.close()
    assert loaded(file)[0].outlines.left_out == ("'endless' (a layer that is computed, not stored)",)


def test_a_shapefile_that_lacks_a_part_says_which(tmp_path):
    file = written(tmp_path / "a.shp", [POND], ["pond"], "EPSG:32630")
    file.with_suffix(".prj").unlink()
    assert "states no coordinate system; copy its .prj" in refusal(region_data(file))
    assert is_like(ground(file, crs=32630), POND)
    file.with_suffix(".shx").unlink()
    assert "needs a.shx beside it" in refusal(region_data(file))


KML = f"""<?xml version="1.0" encoding="ISO-8859-2"?><kml xmlns="http://earth.google.com/kml/2.1"><Document>
<Folder><name>Łąki</name><Placemark><gx:balloonVisibility>1</gx:balloonVisibility>
<ExtendedData><Data name="level"><value>2</value></Data></ExtendedData>
<MultiGeometry><LinearRing>{coordinates(POND)}</LinearRing></MultiGeometry></Placemark></Folder>
<Placemark><name>Wire</name><LineString>{coordinates(WIRE)}</LineString></Placemark>
<NetworkLink><name>NOTAMs</name><Link><href>notams.kml</href></Link></NetworkLink></Document></kml>"""


@pytest.mark.parametrize("encoding", ["iso-8859-2", "utf-8", "utf-16"])
def test_kml_is_picked_by_folder_or_data_and_names_what_it_leaves_out(saved, encoding):
    file = saved(KML, "a.kml", encoding)
    assert is_like(ground(file, where={"folder": "Łąki", "level": 2}), POND)
    saved(KML, "notams.kml")
    assert loaded(file)[0].outlines.left_out == (
        "'Wire' (a line)",
        "'NOTAMs' (a link to another file, which is not followed)",
    )


def test_a_kmz_follows_links_only_to_its_own_files(tmp_path):
    inner = f"<kml><Placemark><LinearRing>{coordinates(FIELD.exterior)}</LinearRing></Placemark></kml>"
    file = zipped(tmp_path / "a.kmz", {"doc.kml": KML, "files/notams.kml": inner, "icon.png": "?"})
    assert is_like(ground(file), POND | shapely.Polygon(FIELD.exterior))
    assert loaded(file)[0].outlines.left_out == ("'Wire' (a line)",)


def test_a_closed_gpx_track_is_an_area_and_the_rest_needs_a_buffer(saved):
    def points(tag, shape):
        return "".join(f'<{tag} lat="{y}" lon="{x}"/>' for x, y in shapely.get_coordinates(degrees(shape)))

    track, route = points("trkpt", POND), points("rtept", WIRE)
    file = saved(f"<gpx>{points('wpt', MAST)}<rte>{route}</rte><trk><trkseg>{track}</trkseg></trk></gpx>", "a.gpx")
    assert is_like(ground(file), POND)
    assert loaded(file)[0].outlines.left_out == ("feature 1 (a point)", "feature 2 (a line)")
    exact = shapely.union_all([shape.buffer(40, quad_segs=256) for shape in (POND, MAST, WIRE)])
    assert ground(file, buffer=40).buffer(0.01).contains(exact) and exact.buffer(0.7).contains(ground(file, buffer=40))
    assert exact.buffer(0.01).contains(ground(file, buffer=40, outside=True))
    assert loaded(file, buffer=40, closed_lines="area")[1] == ""


def test_a_table_of_wkt_is_a_file_of_shapes(saved):
    file = saved(f'WKT,name\n"{degrees(FIELD).wkt}",field\n"{degrees(POND).wkt}",pond\n', "a.csv")
    assert is_like(ground(file, where={"name": "field"}), FIELD)


CENTRE, DISC = lon_lat([600, -300]).tolist(), shapely.Point(600, -300).buffer(200, quad_segs=256)


def ed269(shape, unit="M"):
    volumes = [{"uomDimensions": unit, "horizontalProjection": one} for one in (shape, geometry(POND))]
    return [{"identifier": "Z1", "type": "COMMON", "reason": ["NOISE", "PRIVACY"], "geometry": volumes}]


def ed318(**extent):
    shapes = [{"type": "Point", "coordinates": CENTRE, "extent": extent}, geometry(POND)]
    properties = {"name": [{"text": "Prison", "lang": "en"}], "reason": ["NOISE"]}
    return collection(({"type": "GeometryCollection", "geometries": shapes}, properties))


@pytest.mark.parametrize(
    "document",
    [
        {"title": "Zones", "features": ed269({"type": "Circle", "center": CENTRE, "radius": 200})},
        {"UASZoneList": ed269({"type": "Circle", "center": CENTRE, "radius": 200 / 0.3048}, "FT")},
        ed269({"type": "Circle", "center": CENTRE, "radius": "200"}),
        ed318(subType="Circle", radius=200),
    ],
)
def test_airspace_keeps_its_circles(saved, document):
    found = ground(saved(document), where={"reason": "NOISE"})
    assert is_like(found, DISC | POND) and found.buffer(0.01).contains(DISC)
    assert loaded(saved(document))[0].outlines.circles == (pytest.approx((600, -300, 200), abs=0.01),)


def test_a_circle_that_cannot_be_drawn_is_named(saved):
    region, warnings = loaded(saved(ed318(subType="Circle", radius=None)), where={"name": "Prison"})
    assert (
        region.outlines.left_out == ("'Prison' (a circle without a usable centre or radius)",) and "Prison" in warnings
    )


def plan(*polygons, circles=()):
    entries = [
        {"inclusion": flag, "polygon": lon_lat(shape.exterior.coords[:-1])[:, ::-1].tolist()}
        for shape, flag in polygons
    ]
    return {"fileType": "Plan", "geoFence": {"version": 2, "polygons": entries, "circles": list(circles)}}


def test_a_qgroundcontrol_fence(saved):
    circle, allowed = (
        {"inclusion": False, "circle": {"center": CENTRE[::-1], "radius": 200}},
        shapely.box(-900, -900, 900, 900),
    )
    assert is_like(ground(saved(plan((POND, False), circles=[circle]))), POND | DISC)
    mixed = saved(plan((allowed, True), (POND, False)))
    assert (
        is_like(ground(mixed), allowed - POND)
        and loaded(mixed)[0].outside
        and "all that it forbids" in loaded(mixed)[1]
    )
    assert is_like(ground(mixed, where={"inclusion": False}), POND)
    assert is_like(ground(mixed, outside=True, buffer=50), (allowed - POND).buffer(-50))
    region, warnings = loaded(saved(plan((allowed, True))))
    assert not region.outside and "the ground to stay within" in warnings
    assert "no fence" in refusal(region_data(saved(plan())))


SEGMENTS = collection(
    (None, {"title": "Day 1", "class": "Folder"}),
    (geometry(MAST), {"title": "IPP", "class": "Marker"}),
    (geometry(FIELD), {"letter": "AA", "class": "Assignment", "POA": "75%"}),
    (geometry(POND), {"letter": "AB ", "class": "Assignment", "POA": 0.25}),
    (geometry(DISC), {"letter": "ab", "class": "Shape"}),
)


def test_where_takes_lists_and_says_what_it_does_not_find(saved):
    file = saved(SEGMENTS)
    assert is_like(ground(file, where={"letter": ["AA", "AB"]}), FIELD | POND)
    warnings = loaded(file, where={"letter": ["AA", "AB", "AC"]})[1]
    assert "no feature has letter: AC" in warnings and "'ab', which differ only in capitals" in warnings
    assert loaded(file)[0].outlines.left_out == ("'IPP' (a point)",)


def test_segments_with_a_probability_each_are_a_prior(saved):
    mission = load_mission(map_data(saved(SEGMENTS), SITE))
    cells = mission.targets["tom"].prior.cells
    within = shapely.contains_xy(FIELD.buffer(0.1), *cells.centres.T)
    assert cells.mass[within].sum() == pytest.approx(0.75)
    assert cells.mass @ cells.centres == pytest.approx(
        0.75 * np.array(FIELD.centroid.coords[0]) + [-112.5, 12.5], abs=0.1
    )
    assert "no weight: 'IPP', 'ab'" in mission.warnings[0]


def test_a_segment_is_covered_evenly_and_cut_to_the_area(saved):
    triangle = shapely.Polygon([(0, 0), (4000, 0), (1000, 1500)])
    mission = load_mission(
        map_data(saved(collection((geometry(triangle), {"share": 3}))), SITE, columns={"weight": "share"})
    )
    cells, draws = mission.targets["tom"].prior.cells, np.random.default_rng(0)
    chosen = draws.choice(len(cells.mass), 20_000, p=cells.mass)
    points = cells.centres[chosen] + cells.sizes[chosen] * draws.uniform(-0.5, 0.5, (20_000, 2))
    assert shapely.contains_xy(triangle, *points.T).mean() > 0.999
    assert (points[:, 0] < 1000).mean() == pytest.approx(0.375, abs=0.01)
    assert "33.3% of its mass lies outside" in mission.warnings[0]


def test_airspace_beyond_any_flight_is_not_planned_for(saved):
    far = [
        (geometry(shapely.Point(x, y).buffer(300)), {}) for x in range(9000, 29_000, 1000) for y in range(0, 9000, 1000)
    ]
    assert is_like(ground(saved(collection((geometry(POND), {}), *far))), POND)
    assert len(loaded(saved(collection(*far)))[0].rings) <= 3


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("a.gml", "<a/>", "is GML, which is not read; convert it in QGIS, or with `ogr2ogr"),
        ("a.dxf", "0\nSECTION", "is a CAD drawing"),
        ("a.xlsx", "PK\3\4", "is a spreadsheet, which is not read; save the sheet as CSV"),
        ("a.sua", "TITLE=Range\n", "download it as OpenAir"),
        ("a.asc", "north: 10\nsouth: 0\n1 2\n", "is a GRASS grid"),
        ("a.json", '{"type": "Topology"}', "is TopoJSON"),
        ("a.json", '{"spatialReference": {}, "features": []}', "is Esri JSON"),
        ("a.xml", "<m:AIXMBasicMessage/>", "is AIXM"),
        ("a.shp", "<OGRVRTDataSource/>", "XML of another format"),
        ("a.gpkg", "SQLite format 3\0" + "?" * 99, "damaged or unreadable GeoPackage"),
        ("a.kmz", "PK\3\4" + "?" * 99, "damaged or encrypted archive"),
        ("a.kml", "<kml>\n<Placemark></kml>", "line 2: not valid XML"),
        ("a.kml", '<!DOCTYPE kml [<!ENTITY a "aa">]><kml>&a;</kml>', "declares XML entities"),
        ("a.kml", "<kml>" + "<Folder>" * 5000, "nested over 100 deep"),
        ("a.kml", "<kml>" + "1,2,0 " * 1_000_001, "past the limit of 1,000,000 corners"),
        ("a.json", "[" + "[]," * 2_000_001, "past the limit of 1,000,000 corners"),
        ("a.csv", f'WKT\n"{"GEOMETRYCOLLECTION (" * 5000}"\n', "damaged, or of a kind that is not read"),
    ],
    ids=lambda text: text[:12].replace("\0", ""),
)
def test_what_is_not_read_is_named(saved, name, content, message):
    assert message in refusal(region_data(saved(content, name)))


def test_an_archive_that_unpacks_to_too_much_is_refused_unopened(tmp_path):
    assert "unpacks past the limit of 16 MiB" in refusal(
        region_data(zipped(tmp_path / "a.kmz", {"doc.kml": b" " * (2**24 + 1)}))
    )
    assert "holds another archive" in refusal(region_data(zipped(tmp_path / "b.zip", {"inner.zip": "?"})))


def test_a_scribble_is_refused_before_it_is_corrected(saved):
    scribble = {"type": "Polygon", "coordinates": [np.random.default_rng(0).uniform(0, 60, (1500, 2)).tolist()]}
    assert "too tangled" in refusal(region_data(saved(scribble), crs="local"))
    strips = [shapely.box(k, 0, k + 0.5, 200) for k in range(200)] + [
        shapely.box(0, k, 200, k + 0.5) for k in range(200)
    ]
    assert "too tangled" in refusal(region_data(saved(shapely.MultiPolygon(strips).__geo_interface__), crs="local"))


def test_projected_positions_off_the_earth_are_named_as_such(saved):
    outline = {"type": "Polygon", "coordinates": [[[0, 0], [9e7, 0], [9e7, 9e7], [0, 9e7]]]}
    assert "not on the Earth" in refusal(region_data(saved(outline), crs=32630))


def test_a_region_keeps_the_fingerprint_that_the_first_release_gave_it(saved):
    """Stored runs and pilots hold it, so not even the order of the corners may change."""
    rings = [[[0, 0], [0, 40], [30, 50], [40, 0]]], [[[60, 0], [90, 0], [90, 30]], [[80, 5], [85, 5], [85, 10]]]
    region = {"kind": "geojson", "path": saved({"type": "MultiPolygon", "coordinates": rings}), "crs": "local"}
    assert load_mission(mission_data(regions={"zone": region})).fingerprint()[:12] == "1ceb001e72f5"


def gpx(*corners):
    points = "".join(f'<trkpt lat="{y}" lon="{x}"/>' for x, y in lon_lat(corners))
    return f"<gpx><trk><trkseg>{points}</trkseg></trk></gpx>"


def test_a_track_that_runs_out_and_back_is_buffered_whole(saved):
    for corners in (
        [(0, 0), (900, 0), (900, 500), (900, 0), (0, 0)],
        [(0, 0), (90, 0), (90, 900), (90, 0), (0, 90), (0, 0)],
    ):
        assert ground(saved(gpx(*corners), "a.gpx"), buffer=20).contains(shapely.LineString(corners).buffer(19.9))


def test_ground_that_an_outline_goes_round_twice_is_inside(saved):
    laps = [(0, 0), (400, 0), (400, 400), (0, 400), (10, 10), (390, 10), (390, 390), (-10, 390), (0, 0)]
    assert ground(saved(gpx(*laps), "a.gpx")).contains(shapely.Point(200, 200))


def test_one_zone_with_its_latitude_first_is_not_lost_in_silence(saved):
    swapped = shapely.transform(degrees(FIELD), lambda places: places[:, ::-1]).__geo_interface__
    region, _ = loaded(saved(collection((geometry(POND), {}), (swapped, {"name": "field"}))))
    assert region.outlines.left_out == ("'field' (far away, and probably latitude first)",)


def test_an_archive_names_what_it_does_not_read(tmp_path):
    link = "<kml><NetworkLink><href>https://example.org/doc.kml</href></NetworkLink></kml>"
    table = f'WKT\n"SRID=4326;{degrees(POND).wkt}"\n'
    file = zipped(
        tmp_path / "a.zip", {"a.csv": table, "b.gml": "?", "about.json": "{}", "doc.kml": link, "n.csv": "a,b"}
    )
    assert is_like(ground(file), POND)
    assert [name.split(" (")[0] for name in loaded(file)[0].outlines.left_out] == ["'b.gml'", "feature 3"]


def test_a_table_of_masts_or_of_long_outlines_is_a_file_of_shapes(saved):
    (lon, lat), disc = lon_lat([600, -300]), shapely.Point(600, -300).buffer(200, quad_segs=1200)
    assert is_like(ground(saved(f"name,lat,lon\nmast,{lat},{lon}\n", "a.csv"), buffer=200), DISC)
    file = saved(f'WKT,lon,lat\n"{degrees(disc).wkt}",{lon},{lat}\nPOLYGON ((1,0,0\n', "b.csv")
    assert is_like(ground(file), DISC) and "damaged" in loaded(file)[1]
    assert load_mission(map_data(file, SITE)).targets["tom"].prior.cells.sizes.max() > 100


def test_a_traced_raster_weighs_its_polygons_by_their_areas(saved):
    mission = load_mission(
        map_data(saved(collection((geometry(FIELD), {"DN": 1}), (geometry(POND), {"DN": 11}))), SITE)
    )
    cells = mission.targets["tom"].prior.cells
    assert cells.mass[cells.centres[:, 0] < 0].sum() == pytest.approx(0.5, abs=1e-3)
    assert "holds no area or point" in refusal(map_data(saved(collection()), SITE))


def test_dated_points_are_a_forecast(saved):
    rows = [
        (geometry(shapely.Point(100 * hour, y)), {"id": y, "time": f"2026-05-01T0{hour}:00"})
        for hour in (6, 8)
        for y in (0, 50)
    ]
    mission = load_mission(map_data(saved(collection(*rows)), SITE | {"start_time": "2026-05-01T07:00"}))
    np.testing.assert_allclose(mission.targets["tom"].prior.cells.centres, [[700, 0], [700, 50]], atol=0.01)


def coast(x, corners=12_000):
    """Land to the east of a ragged shore, which is 120 km long."""
    shore = np.column_stack([x + 20 * (np.arange(corners) % 2), np.linspace(-60_000, 60_000, corners)])
    return shapely.Polygon([*shore, (90_000, 60_000), (90_000, -60_000)]) - shapely.box(900, 0, 990, 90)


@pytest.mark.parametrize("outside", [False, True])
def test_a_long_outline_is_cut_to_what_is_within_reach(saved, outside):
    land, reach = coast(500), shapely.box(-2054, -2054, 2054, 2054)
    file = saved(land.__geo_interface__)
    found = ground(file, crs="local", outside=outside)
    assert shapely.get_num_coordinates(found) < 500 and (found ^ land).intersection(reach.buffer(100)).area < 1e-6
    assert sum(map(len, loaded(file, crs="local")[0].outlines.uncurved)) < 500


def test_a_long_outline_beyond_reach_keeps_only_its_nearest_part(saved):
    found = ground(saved(coast(30_000).__geo_interface__), crs="local")
    assert shapely.get_num_coordinates(found) < 100 and found.bounds[0] == 30_000
    dense = shapely.Point(0, 0).buffer(900, quad_segs=2600)
    assert "10,400 corners within reach" in refusal(region_data(saved(dense.__geo_interface__), crs="local"))


def test_a_dji_route_is_its_template_or_else_its_waylines(tmp_path):
    def document(*shapes):
        marks = "".join(
            f"<Placemark>{shape}<wpml:index>{at}</wpml:index></Placemark>" for at, shape in enumerate(shapes)
        )
        return f"<kml><Document><wpml:missionConfig/><Folder>{marks}</Folder></Document></kml>"

    waylines = document(*(f"<Point>{coordinates(shapely.Point(200, y))}</Point>" for y in (-200, 0, 200)))
    for template in ({"wpmz/template.kml": document()}, {}):
        file = zipped(tmp_path / "a.kmz", {"wpmz/waylines.wpml": waylines, **template})
        region, warnings = loaded(file, buffer=20)
        np.testing.assert_allclose(
            sorted(region.outlines.circles, key=sum), [(200, y, 20) for y in (-200, 0, 200)], atol=0.01
        )
        assert warnings == "" and len(loaded(file, buffer=20, where={"index": 1})[0].rings) == 1
    survey = document(
        f"<Polygon><outerBoundaryIs><LinearRing>{coordinates(POND)}</LinearRing></outerBoundaryIs></Polygon>"
    )
    file = zipped(tmp_path / "b.kmz", {"wpmz/waylines.wpml": waylines, "wpmz/template.kml": survey})
    assert is_like(ground(file), POND) and loaded(file)[1] == ""

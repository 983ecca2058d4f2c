"""Tables as GIS programs, spreadsheets and search planners write them."""

import numpy as np
import pytest
import rasterio
from mission_files import SITE, map_data, mission_data, refusal
from rasterio import Affine

from torch_prstl.inputs import text
from torch_prstl.mission.loading import load_mission


@pytest.fixture
def table(tmp_path):
    def data(content, name="map.csv", sections=None, **keys):
        (tmp_path / name).write_text(content, "utf-8")
        return map_data(tmp_path / name, SITE | (sections or {}), **keys)

    return data


def read(data):
    mission = load_mission(data)
    cells = mission.targets["tom"].prior.cells
    return (cells.mass @ cells.centres).tolist(), "\n".join(mission.warnings)


@pytest.mark.parametrize(
    "header",
    [
        "fid,xcoord,ycoord,weight",
        "OBJECTID,POINT_X,POINT_Y,grid_code",
        "segment,CENTROID_X,CENTROID_Y,POA",
        "name,XCoord,YCoord,POC (%)",
        "id,UTM_E,UTM_N,Probability of area",
        "id,Easting (m),Northing (m),DN",
    ],
)
def test_common_headings_need_no_naming(table, header):
    assert read(table(f"{header}\n1,100,300,75\n2,500,700,25\n")) == (pytest.approx([200, 400]), "")


@pytest.mark.parametrize(
    "content",
    [
        "Latitude (N),Longitude (W)\n51.1,2.71\n",
        "Lat N;Lon W\n51,1;-2,71\n",
        "decimalLatitude,decimalLongitude\n51.1,357.29\n",
        "lat,lon\n51.1N,2.71 W\n",
        "lat,lon\n51-06.0N,002-42.6W\n",
        "Latitude,N/S,Longitude,E/W\n51.1,N,2.71,W\n",
        "lat,lon\nN 51° 06',W 002° 42.6'\n",
        "lat,long\n51°06′00″,-2°42′36″\n",
    ],
)
def test_typed_positions(table, content):
    assert read(table(content)) == (pytest.approx([-700.5, 0], abs=0.1), "")


def test_a_hemisphere_of_the_wrong_axis_is_refused(table):
    assert "line 2: '51.1N' is not a number" in refusal(table("lon,lat\n51.1N,2.71W\n"))


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        ("Höhe,Rechts,Hoch,Anteil\n9,100,300,3\n9,500,700,1\n", {"x": "rechts", "y": "Hoch", "weight": "Anteil"}),
        ("x,y,Ho\u0308he,value\n100,300,3,1\n500,700,1,1\n", {"weight": "Höhe"}),
        ("Title\n300,100,3\n700,500,1\n", {"x": 2, "y": 1, "weight": 3}),
        ("a,b,c\n300,100,3\n700,500,1\n", {"x": 2, "y": 1, "weight": 3}),
        ("x (km),y (km),count\n0.1,0.3,1\n0.3,0.5,9\n", {"weight": False}),
        ("x,y,when\n900,900,06:00\n900,0,06:00\n100,300,07:00\n300,500,07:00\n", {"time": "when"}),
        ("x,y,time\n100,300,1\n100,300,1\n300,500,2\n300,500,2\n", {"time": False}),
    ],
)
def test_the_mission_can_name_the_columns(table, content, columns):
    assert read(table(content, columns=columns))[0] == pytest.approx([200, 400])


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"x": "Rchts", "y": "Hoch"}, "there is no column 'Rchts'; did you mean 'Rechts'?"),
        ({"x": 1, "y": 7}, "there is no column 7"),
        ({"x": 1, "y": 1}, "must be two columns"),
        ({"weight": "Hoch"}, "no header that names its coordinates"),
        ({"wieght": "Hoch"}, "did you mean 'weight'?"),
        ({"x": 0}, "counted from 1"),
    ],
)
def test_columns_that_are_not_there_are_named(table, columns, message):
    assert message in refusal(table("Rechts,Hoch\n100,300\n", columns=columns))


@pytest.mark.parametrize(
    "content",
    [
        "nr,rechtswert,hochwert,anteil\n1,1500,1500,0.7\n2,1400,1500,0.3\n",
        "1500,1500,0.7\n1400,-500,0.3\n",
        ",rechts,hoch\n0,1500,1500\n1,1400,1500\n",
        "row,col,prob\n0,0,0.1\n0,1,0.2\n1,0,0.3\n1,1,0.4\n",
        "51.101,-2.7\n51.102,-2.71\n",
        "V1,V2,V3\n520100,5661000,4\n520300,5661900,2\n520100,5661200,4\n520200,5661000,4\n520900,5661000,1\n520800,5661100,1\n520800,5661150,1\n",
        "".join(f"{100 * k},{37 * k * k % 900}\n" for k in range(1, 12)),
    ],
)
def test_a_list_of_points_is_never_a_grid(table, content):
    assert "looks like a list of points" in refusal(table(content, first_row="north"))


@pytest.mark.parametrize("shape", [(3, 3), (5, 4), (12, 3), (40, 2), (6, 6)])
@pytest.mark.parametrize("scale", [1, 100])
def test_a_narrow_grid_is_still_a_grid(table, shape, scale):
    values = (np.random.default_rng(0).uniform(0.1, 1, shape) * scale).round(2)
    data = table("\n".join(",".join(map(str, row)) for row in values), first_row="south")
    assert load_mission(data).targets["tom"].prior.cells.mass == pytest.approx(values.ravel() / values.sum())


@pytest.mark.parametrize(
    ("header", "name", "gap"),
    [("", "a.xyz", " "), ("X Y Z\n", "a.txt", " "), ("", "a.csv", ","), ("X,Y,Z\n", "a.csv", ",")],
)
def test_gdals_xyz_is_a_raster(table, header, name, gap):
    rows = [
        (x, y, 3 * ((x, y) == (900, 200)) + ((x, y) == (100, 600))) for y in (600, 400, 200) for x in (100, 500, 900)
    ]
    data = table(header + "\n".join(gap.join(map(str, row)) for row in rows), name)
    assert read(data) == (pytest.approx([700, 300]), "")
    assert load_mission(data).targets["tom"].prior.cells.sizes.tolist() == [[400, 200]] * 2


def test_z_of_scattered_points_is_a_height_unless_it_is_named(table):
    content = "X,Y,Z\n100,300,3\n500,710,1\n900,190,0\n"
    mean, warnings = read(table(content))
    assert mean == pytest.approx([500, 400]) and "not used: ['Z']" in warnings
    assert read(table(content, columns={"weight": "Z"})) == (pytest.approx([200, 402.5]), "")


@pytest.mark.parametrize(
    ("content", "mean"),
    [
        (",0,33.3,66.7,100\n100,0,0,0,0.9\n66.7,0,0,0.1,0\n33.3,0,0,0,0\n", [96.67, 96.67]),
        ("0,100,200,300\n500,0,0,1\n600,0,0,0\n", [300, 500]),
        ("y\\x;100;200;400\n500;0;0;1\n600;0;0;0\n", [400, 500]),
        ("x,100,200,300\n500,0,0,1\n600,0,0,0\n", [500, 300]),
        ("lat,-2.71,-2.70\n51.10,1,0\n51.11,0,0\n", [-700.5, 0]),
    ],
)
def test_labels_place_the_cells_and_are_no_mass(table, content, mean):
    found, warnings = read(table(content))
    assert found == pytest.approx(mean, abs=0.1)
    assert "look like coordinates" in warnings


def test_labels_on_one_side_are_no_mass_either(table):
    assert read(table("0,1,2,3\n0,0,0,0.5\n0,0,0,0\n", first_row="north"))[0] == pytest.approx([1500, 1000])
    assert "its first row looks like coordinates" in refusal(table("100,200,300\n0,0,0.5\n0,0,0\n", first_row="north"))


def test_labels_with_a_gap_are_no_mass(table):
    assert "look like coordinates" in refusal(table(",0,,200\n500,0,0,1\n600,0,0,0\n", first_row="north"))


def test_points_without_a_weight_are_counted(table):
    mean, warnings = read(table("x,y,POA\n10,10,\n30,30,1\n"))
    assert mean == [30, 30] and "1 points without a weight" in warnings


def test_snapshots_at_several_times_are_not_pooled(table):
    content = "time,x,y\n" + "".join(f"2026-05-01 0{hour}:00,{100 * hour},{y}\n" for hour in (7, 6, 8) for y in (0, 10))
    mean, warnings = read(table(content))
    assert mean == [800, 5] and "only those at 2026-05-01T08:00:00Z" in warnings
    assert read(table(content, sections={"start_time": "2026-05-01T09:10+02:00"}))[0] == [700, 5]


def test_a_heading_that_only_hints_at_a_time_is_pointed_out(table):
    assert "add columns: {time: 'model_time'}" in read(table("x,y,w,model_time\n1,1,1,0\n2,2,1,60\n"))[1]
    assert read(table("x,y,u,v,w\n0,0,1,1,3\n20,20,1,1,1\n"))[0] == [10, 10]


def test_clues_at_times_of_their_own_are_all_used(table):
    mean, warnings = read(table("id,time,x,y\n1,morning,100,0\n2,noon,300,0\n"))
    assert mean == [200, 0] and "of different times" in warnings
    assert read(table("date,x,y\n2026-05-01,800,0\n" + "2026-05-02,0,0\n" * 6 + "2026-05-03,800,0\n"))[0] == [200, 0]


@pytest.mark.parametrize(("outside", "share"), [(1, None), (2, "2% of its mass"), (99, "99% of its mass")])
def test_the_share_that_the_area_cuts_off_is_said(table, outside, share):
    data = table(f"x,y,weight\n10,10,{100 - outside}\n5000,0,{outside}\n")
    for _ in range(2):  # the second is from the cache
        assert share in read(data)[1] if share else not read(data)[1]


def test_so_is_that_of_a_raster_or_a_gaussian(table):
    grid = "ncols 2\nnrows 1\nxllcorner 1000\nyllcorner 0\ncellsize 800\nNODATA_value null\n1 1\n"
    assert "37.5% of its mass lies outside" in read(table(grid, "a.asc"))[1]
    (warning,) = load_mission(mission_data({"targets.tom.prior.mean": [100, 50]})).warnings
    assert warning.startswith("50% of the Gaussian prior at [100, 50] lies outside")


def test_the_share_kept_for_the_rest_of_the_world_is_said(table):
    assert "add up to 80%" in read(table("x,y,POA\n10,10,50%\n20,20,30%\n"))[1]


@pytest.mark.parametrize("marker", ["null", "NULL", "*", "nan"])
def test_an_esri_grids_marker_may_be_a_word(table, marker):
    grid = f"ncols 3\nnrows 1\nxllcorner 0\nyllcorner 0\ncellsize 100\nNODATA_value {marker}\n{marker} 0 1\n"
    assert read(table(grid, "a.asc")) == ([250, 50], "")


def test_a_table_is_the_same_however_it_is_cut_into_blocks(table, monkeypatch):
    content = "Title\n\nx;y;note\n" + "".join(f'{k},5;1.00{k % 10},0;"a\nb"\n' for k in range(40))
    assert read(table(content))[0] == pytest.approx([20, 1004.5])
    monkeypatch.setattr(text, "_BLOCK", 70)
    assert read(table(content, "b.csv"))[0] == pytest.approx([20, 1004.5])
    assert "line 84: 'no' is not a number" in refusal(table(content + "no;1;c\n", "c.csv"))


def test_a_short_row_and_a_long_one_do_not_make_up_for_each_other(table):
    assert "line 2 has 2 fields" in refusal(table("x,y,weight\n1,2\n3,4,5,6\n"))
    assert read(table('"x","y","weight"\n"100",300,"3"\n500,"700",1\n'))[0] == [200, 400]


def tiff(file, values, transform, crs=None, **keys):
    values = np.array(values, "uint8")
    raster = rasterio.open(file, "w", "GTiff", *values.shape[::-1], 1, crs, transform, "uint8", **keys)
    raster.write(values, 1)
    return raster


def test_a_mask_and_a_no_data_value_both_count(tmp_path):
    with (
        rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True),
        tiff(tmp_path / "a.tif", [[5, 255, 1]], Affine(10, 0, 0, 0, -10, 10), nodata=255) as raster,
    ):
        raster.write_mask(np.array([[False, True, True]]))
    assert read(map_data(tmp_path / "a.tif"))[0] == [25, 5]


def test_class_codes_are_said_to_be_no_probabilities(tmp_path):
    with tiff(tmp_path / "a.tif", [[1, 2]], Affine(10, 0, 0, 0, -10, 10)) as raster:
        raster.write_colormap(1, {1: (0, 0, 255), 2: (255, 0, 0)})
    assert "codes for classes" in read(map_data(tmp_path / "a.tif"))[1]


@pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")
def test_a_world_file_places_a_tiff_that_names_only_its_system(tmp_path):
    tiff(tmp_path / "a.tif", [[0, 1]], None, "EPSG:4326").close()
    (tmp_path / "a.tfw").write_text("0.001\n0\n0\n-0.001\n-2.711\n51.1\n")
    assert read(map_data(tmp_path / "a.tif", SITE))[0] == pytest.approx([-700.5, 0], abs=0.1)


def test_an_origins_longitude_may_count_to_360():
    east, west = (load_mission(mission_data(origin={"lat": 51.1, "lon": lon})) for lon in (357.3, -2.7))
    assert east.fingerprint() == west.fingerprint()

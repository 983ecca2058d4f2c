"""Maps that need no map library: arrays, CSV files and ESRI ASCII grids."""

import io
import runpy
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pytest
import yaml
from mission_files import ORIGIN, map_cells, map_data, refusal

from torch_prstl.geo import raster
from torch_prstl.geo.cells import Cells, cut_to_area, misses_area
from torch_prstl.geo.readers import delimited
from torch_prstl.geo.readers.csv_grid import read_grid
from torch_prstl.geo.site import Area
from torch_prstl.inputs.errors import MissionError
from torch_prstl.mission.loading import conf_folder, load_mission

HEADER = "ncols 2\nnrows 2\nxllcorner 0\nyllcorner 0\ncellsize 50\n"


@pytest.fixture
def saved(tmp_path):
    def save(content, name="map.csv", encoding="utf-8"):
        if isinstance(content, str):
            (tmp_path / name).write_bytes(content.encode(encoding))
            return tmp_path / name
        np.save(tmp_path / "map.npy", content)
        return tmp_path / "map.npy"

    return save


def table(cells):
    """Mass by centre."""
    return {tuple(centre): mass for centre, mass in zip(cells.centres.round(2).tolist(), cells.mass, strict=True)}


def test_north_up_and_south_up_are_the_same_place(saved):
    for values, first_row in (([[0, 1], [0, 0]], "north"), ([[0, 0], [0, 1]], "south")):
        cells = map_cells(saved(values), first_row=first_row)
        assert table(cells) == {(75, 75): 1}
        assert cells.sizes.tolist() == [[50, 50]]


def test_the_way_up_is_asked_for_only_where_it_matters(saved):
    assert "add first_row: north or first_row: south" in refusal(map_data(saved([[0, 1], [0, 0]])))
    assert table(map_cells(saved([[0, 1], [0, 1]]))) == {(75, 25): 0.5, (75, 75): 0.5}


def test_nan_and_nodata_count_as_zero(saved):
    file = saved(np.array([[np.nan, 3], [-3.4e38, 1]], dtype=np.float32))
    assert table(map_cells(file, first_row="south", nodata=-3.4e38)) == pytest.approx({(75, 25): 0.75, (75, 75): 0.25})


@pytest.mark.parametrize("values", [[[1e308, 1e308]], [[1e-320, 1e-320]], [[True, True]], [[[200, 200]]]])
def test_any_scale_and_type_is_normalised(saved, values):
    assert table(map_cells(saved(values))) == {(25, 50): 0.5, (75, 50): 0.5}


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, -2]], "negative cells (1, down to -2)"),
        ([[0, np.nan]], "is empty"),
        ([[1, np.inf]], "infinite"),
        ([1, 2], "2-D array"),
        (np.ones((2, 1, 2)), "2-D array"),
        ([[1, -0.5, 0, -0.25]], "negative cells (2, down to -0.5)"),
        ([[1j]], "real numbers"),
        (np.array([[{}]], dtype=object), "never loaded"),
    ],
)
def test_unusable_arrays(saved, values, message):
    file = saved(values)
    assert f"targets.tom.prior: {file}: " in refusal(map_data(file))
    assert message in refusal(map_data(file))


def test_a_map_past_the_limit_is_refused_from_its_header(tmp_path, saved):
    np.lib.format.open_memmap(tmp_path / "big.npy", "w+", "uint8", (5000, 5000)).flush()
    assert "5,000 × 5,000 cells, past the limit" in refusal(map_data(tmp_path / "big.npy"))
    assert "past the limit" in refusal(map_data(saved(HEADER.replace(" 2\n", " 900000\n"), "map.asc")))


def test_paths_are_relative_to_the_mission_and_do_not_change_its_fingerprint(tmp_path):
    missions = []
    for folder, path, values in (
        ("a", "maps/m.npy", [[1, 2]]),
        ("b", "maps\\m.npy", [[1, 2]]),
        ("c", "maps/m.npy", [[2, 1]]),
    ):
        (tmp_path / folder / "maps").mkdir(parents=True)
        np.save(tmp_path / folder / "maps" / "m.npy", values)
        (tmp_path / folder / "m.yaml").write_text(yaml.safe_dump(map_data(path)))
        missions.append(load_mission(tmp_path / folder / "m.yaml"))
    assert missions[0].fingerprint() == missions[1].fingerprint() != missions[2].fingerprint()


def test_a_map_is_shared_until_its_file_changes(saved):
    file = saved([[1, 0]])
    assert map_cells(file) is map_cells(file)
    assert table(map_cells(saved([[0, 1]]))) == {(75, 50): 1}


def test_the_shipped_map_is_what_its_script_draws():
    maps = conf_folder() / "mission" / "maps"
    drawn = runpy.run_path(str(maps / "make_valley.py"))["valley"]()
    np.testing.assert_allclose(np.load(maps / "valley.npy"), drawn, rtol=1e-5)
    cells = load_mission("lost_person").targets["person"].prior.cells
    assert cells.mass[cells.centres[:, 1] > 0].sum() > 0.65


@pytest.mark.parametrize(
    "text",
    [
        "0.5,1.5\n0,2\n",
        "0,5;1,5\r\n0;2\r\n",
        "Chance; by cell, May, 2024\n\n0.5,1.5\n,\n0,2\n\n",
        "sep=;\n0,5;1,5;\nNaN;2;\n",
        '"0,5","1,5"\n,2\n',
        "# made by savetxt\n 5.0e-01  1.5e+00 \n 0 2\n",
        "west\teast\n12.5%\t37.5%\nn/a\t50%\n",
        "500,0;1.500,0\n0;2 000\n",
        ",0,1\n0,0.5,1.5\n1,0,2\n",
        "０．５,1.5\n0,2",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_csv_grids(saved, text, encoding):
    cells = map_cells(saved(text, encoding=encoding), first_row="north")
    assert table(cells) == pytest.approx({(25, 75): 0.125, (75, 75): 0.375, (75, 25): 0.5})


def test_a_grid_that_writes_no_data_as_nothing_keeps_its_empty_rows(saved, caplog):
    assert table(map_cells(saved(",\n1,\n1,2\n,\n"), first_row="south")) == {
        (25, 37.5): 0.25,
        (25, 62.5): 0.25,
        (75, 62.5): 0.5,
    }
    assert "read as cells with no data" in caplog.text


@pytest.mark.parametrize(
    "text",
    [
        "x,y,weight\n10.5,20,1\n30,40,3\n500,0,9\n",
        "Drift run 7\n\nProbability;Y (m);id;X (m)\n0,25;20;a;10,5\n;;;\n0,75;40;b;30\n",
        "# x y weight\n10.5 20 1\n30 40 3\n",
        "x,y\n10.5,20\n30,40\n30,40\n30,40\n",
        "x,y,mass,weight\n10.5,20,80,1\n,,80,1\n30,40,80,3\n",
    ],
)
def test_csv_points(saved, text):
    cells = map_cells(saved(text))
    assert cells.mass @ cells.centres == pytest.approx([0.25 * 10.5 + 0.75 * 30, 35])
    assert not cells.sizes.any()


def test_points_in_degrees(saved):
    file = saved("Latitude;LON\n51,1005;-2,699\n")
    assert table(map_cells(file, {"origin": ORIGIN})) == {(70.05, 55.63): 1}
    assert "needs origin" in refusal(map_data(file))


def test_degrees_are_not_taken_for_metres(saved):
    file = saved("X,Y\n-2.699,51.1005\n")
    assert "look like longitude and latitude" in refusal(map_data(file, {"origin": ORIGIN}))
    assert table(map_cells(file, {"origin": ORIGIN}, crs=4326)) == {(70.05, 55.63): 1}


def test_a_misspelt_weight_column_is_not_dropped_silently(saved, caplog):
    assert map_cells(saved("x,y,wieght\n1,1,1\n2,2,3\n")).mass.tolist() == [0.5, 0.5]
    assert "wieght" in caplog.text


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1,2\n3\n4,5\n6,7\n", "line 2 has 1 fields, but line 1 has 2"),
        ("1,2\n3,about 4\n", "line 2: 'about 4' is not a number"),
        ("1,2\n#DIV/0!,4\n", "line 2: '#DIV/0!' is not a number"),
        ('"1,234",2\n3,4\n', "decimal comma or a thousands comma"),
        (",10,20,45\n5,1,0,0\n15,0,0,0\n28,0,0,0\n", "look like coordinates, unevenly spaced"),
        ("1,2,1\n3,4,2\n", "a header such as x,y,weight"),
        ("x,y\n1,5,2,5\n", "decimal commas need semicolons"),
        ("x,y,x\n1,2,3\n", "more than one column gives x"),
        ("id,x,y\na,1,2\nTotal,1,2\n", "line 3: a row of totals"),
        ("x,y\ninf,2\n1,1\n", "line 2: a coordinate is infinite"),
        ("x,y,weight\n1,2,-1\n", "negative weights"),
        ("x,y\n", "is empty"),
        ("x,y\n200,300\n", "misses the area (x 0 to 100, y 0 to 100): its mass lies outside, at x 200 to 200"),
        ("lon,lat\n35,139\n", "swapped"),
        ("lon,lat\n1,2\n361,5\n", "line 3: not a longitude and latitude"),
        ("x,y\n1,\n,2\n", "no point has both"),
        ("x,y\n,\n", "no points follow"),
        ("x,y,w\n1,2,3\n1,2\n", "line 3 has 2 fields, but line 1 has 3"),
        ("x,y,p,mass\n1,2,3,4\n", "more than one column gives weight"),
        ("x,y,w\n200,300,1\n-7,400,0.1\n900,900,0\n", "at x -7 to 200, y 300 to 400"),
        ("only,words\n", "holds no grid of numbers"),
        ("", "the file has 0 bytes"),
        ("5,x\n1,2,3\n4,5,6\n", "line 2 has 3 fields"),
        ("x,5\n1,2\n", "line 1: 'x' is not a number"),
        ('"1.5";"2,5"\n"1,234";1\n', "decimal comma or a thousands comma"),
        ('1,2\n"' + "3" * 200_000, "line 2: a field is far too long"),
        (HEADER + "ncols 2\n1 2 3 4", "gives ncols twice"),
        (HEADER.replace("50", "0") + "1 2 3 4", "cellsize must be above 0"),
        (HEADER + "dy -1\n1 2 3 4", "cellsize must be above 0"),
        (HEADER.replace("50", "big") + "1 2 3 4", "line 5: 'big' is not a number"),
        (HEADER.replace("nrows 2", "nrows 1.5") + "1 2 3", "nrows must be a whole number"),
        (HEADER.replace("nrows 2", "nrows 0"), "nrows must be a whole number"),
        (HEADER.replace("xllcorner 0", "xllcorner inf") + "1 2 3 4", "at no finite place"),
        (
            "ncols 5 nrows 4 xllcorner 200 yllcorner 0 cellsize 10\n0 0 0 0 0\n0 1 0 1 0\n0 0 1 0 0\n0 0 0 0 0",
            "x 210 to 240, y 10 to 30",
        ),
        (HEADER + "1 2 3", "promises 2 × 2 cells, but 3 follow"),
        (HEADER + "1 2\n3 x", "line 7: 'x' is not a number"),
        (HEADER.replace("cellsize 50\n", "") + "1 2 3 4", "lacks cellsize"),
        (HEADER.replace("xllcorner 0", "xllcorner 100") + "1 2 3 4", "misses the area"),
    ],
    ids=lambda text: text[:30],
)
def test_unusable_text(saved, text, message):
    assert message in refusal(map_data(saved(text)))


@pytest.mark.parametrize(
    "text",
    [
        HEADER + "-9999 1\n0 0\n",
        "NCOLS 2\r\nNROWS 2\r\nXLLCENTER 25\r\nYLLCENTER 25\r\nCELLSIZE 50,0\r\nNODATA_value 7\r\n7 0,5 7 nan",
    ],
)
def test_esri_grids_start_in_the_north(saved, text):
    assert table(map_cells(saved(text, "map.asc"))) == {(75, 75): 1}


def test_cells_across_the_edge_keep_their_share(saved):
    cells = map_cells(saved(HEADER.replace("xllcorner 0", "xllcorner 40") + "0 0\n1 1", "map.asc"))
    assert table(cells) == pytest.approx({(65, 25): 5 / 6, (95, 25): 1 / 6})
    assert cells.sizes.tolist() == [[50, 50], [10, 50]]


def test_a_large_grid_is_laid_out_whole(saved):
    values = np.random.default_rng(0).random((600, 700))
    stream = io.StringIO()
    np.savetxt(
        stream, values, "%.6f", header="ncols 700\nnrows 600\nxllcorner 0\nyllcorner 0\ncellsize .125", comments=""
    )
    cells = map_cells(saved(stream.getvalue(), "map.asc"))
    expected = values.round(6).ravel()
    np.testing.assert_allclose(cells.mass, expected[expected > 0] / expected.sum())


@pytest.mark.parametrize("shape", [(2, 3), (1, 2, 3), (2, 3, 1)])
def test_an_array_of_one_band_fills_an_area_anywhere(saved, shape):
    file = saved(np.reshape([0, 0, 1, 0, 0, 0], shape))
    cells = map_cells(file, {"area": {"x": [10, 70], "y": [-30, 50]}}, first_row="north", band=1, crs="LOCAL")
    assert (cells.centres.tolist(), cells.sizes.tolist()) == ([[60, 30]], [[20, 40]])


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"band": 2}, "has no bands"),
        ({"band": 0}, "counted from 1"),
        ({"band": 2**16}, "counted from 1"),
        ({"band": 2**16 - 1}, "has no bands"),
        ({"crs": 4326}, "remove crs"),
        ({"crs": " "}, "must be text"),
    ],
)
def test_keys_that_do_not_suit_an_array_are_refused(saved, keys, message):
    assert message in refusal(map_data(saved([[1, 1]]), **keys))


@pytest.mark.parametrize(
    ("marker", "value", "missing"),
    [
        (9, 9 + 8e-7, True),
        (9, 9 + 1e-6, False),
        (3e38, 3.00002e38, True),
        (3e38, 3.00004e38, False),
        (1e30, 1.000001e30, False),
    ],
)
def test_only_a_rounded_marker_counts_as_no_data(saved, marker, value, missing):
    assert len(map_cells(saved([[value, 0.5]]), nodata=marker).mass) == 2 - missing


@pytest.mark.parametrize(
    ("text", "values", "warning"),
    [
        (",1,2\n1,5,6\n2,7,8\n", [[5, 6], [7, 8]], None),
        (",2,3\n2,5,6\n3,7,8\n", [[0, 2, 3], [2, 5, 6], [3, 7, 8]], None),
        (",0,1\n0,5,6\n2,7,8\n", [[0, 0, 1], [0, 5, 6], [2, 7, 8]], None),
        ("9,0,1\n0,5,6\n1,7,8\n", [[9, 0, 1], [0, 5, 6], [1, 7, 8]], None),
        (",0\n0,5\n", [[0, 0], [0, 5]], None),
        (",0,1,5\n0,1,1,1\n1,1,1,1\n", [[0, 0, 1, 5], [0, 1, 1, 1], [1, 1, 1, 1]], None),
        (",4,4,4\n4,1,1,1\n4,1,1,1\n4,1,1,1\n", [[0, 4, 4, 4], *[[4, 1, 1, 1]] * 3], None),
        ("0,1,2\n5,6,7\n", [[0, 1, 2], [5, 6, 7]], "the first row counts"),
        ("0,1,2\n", [[0, 1, 2]], None),
        ("0,1\n5,6\n", [[0, 1], [5, 6]], None),
        (",,1,2,\n,,3,4,\n", [[1, 2], [3, 4]], "are left out"),
        (",1,,2\n,3,,4\n", [[0, 1, 0, 2], [0, 3, 0, 4]], "read as cells with no data"),
        ("1,,2\n3,,4\n", [[1, 0, 2], [3, 0, 4]], "read as cells with no data"),
        ("Map 7,of,May\nwest,east\nna,na\n1,2\n3,4\n", [[0, 0], [1, 2], [3, 4]], None),
        ("Run,7\n1,2,3\n4,5,6\n", [[1, 2, 3], [4, 5, 6]], None),
        ("a;b\nc;d\ne;f\n1,2\n3,4\n5,6\n", [[1, 2], [3, 4], [5, 6]], None),
        ("sep=|\n1|2\n", [[1, 2]], None),
        ("1,500;2,500\n", [[1.5, 2.5]], None),
        ("1.500;na\n", [[1.5, 0]], None),
        ('1, "2"\n', [[1, 2]], None),
        ("1,2\n3,4\n5,6\n# a;b\n# c;d\n", [[1, 2], [3, 4], [5, 6]], None),
        ("1;2\n1,500;3\n", [[1, 2], [1.5, 3]], None),
        ('"1,500.5",2\n"2,000",50 %\n', [[1500.5, 2], [2000, 0.5]], None),
        ("'1\t=2\n1'000\t4°\n", [[1, 2], [1000, 4]], None),
    ],
)
def test_what_a_grid_holds_is_told_from_its_titles_labels_and_padding(text, values, warning, caplog):
    assert np.nan_to_num(read_grid(text).values).tolist() == values
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("x,y,weight,id\n1,2,3,a\n# gap\nx,y,weight,id\n", None),
        ("x,y,\n1,2,\n", None),
        ("x,y\n1,2,,\n3,\n,4\n", "2 points without coordinates"),
        ("x,y,x error\n1,2,9\n", "not used: ['x error']"),
        ("title\n" * 199 + "x,y\n" + "1,2\n" * 200, None),
    ],
    ids=["repeated header", "padding", "no coordinates", "other heading", "late header"],
)
def test_what_is_no_point_is_passed_over(text, warning, caplog, saved):
    assert np.unique(map_cells(saved(text)).centres, axis=0).tolist() == [[1, 2]]
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_of_two_pairs_of_coordinates_degrees_are_used_only_with_an_origin(saved):
    file = saved("x,y,lon,lat\n5,6,357.301,51.1005\n")
    assert table(map_cells(file)) == {(5, 6): 1}
    assert table(map_cells(file, {"origin": ORIGIN})) == {(70.05, 55.63): 1}


@pytest.mark.parametrize("rows", ["0.4,51.1", "-2.7,54.2", "0.2,51.1\n50,50"])
def test_coordinates_more_than_3_from_the_origins_are_metres(saved, rows):
    cells = map_cells(saved(f"x,y\n{rows}\n"), {"origin": ORIGIN, "area": {"x": [-9, 99], "y": [0, 99]}})
    assert cells.centres.tolist() == [list(map(float, row.split(","))) for row in rows.split()]


def test_points_on_the_edge_of_the_area_are_inside(saved):
    assert table(map_cells(saved("x,y\n0,100\n100,0\n100.1,0\n"))) == {(0, 100): 0.5, (100, 0): 0.5}


@pytest.mark.parametrize(("first_row", "warns"), [(None, False), ("north", False), ("south", True)])
def test_an_esri_grid_with_oblong_cells_places_itself_whatever_first_row_says(saved, first_row, warns, caplog):
    file = saved("ncols 2\nnrows 3\nxllcenter 15\nyllcorner 20\ndx 0.5\ndy 0.75\n0 1\n0 0\n0 0", "map.asc")
    cells = map_cells(file, first_row=first_row)
    assert (cells.centres.tolist(), cells.sizes.tolist()) == ([[15.5, 21.875]], [[0.5, 0.75]])
    assert ("first_row is ignored" in caplog.text) == warns


def test_a_table_may_have_as_many_fields_as_the_limit(monkeypatch):
    monkeypatch.setattr(delimited, "MAX_TABLE_FIELDS", 4)
    assert delimited.read_rows("1,2\n3,4\n") == ([(1, ["1", "2"]), (2, ["3", "4"])], ",")
    with pytest.raises(MissionError, match="past the limit of 4 fields"):
        delimited.read_rows("1,2\n3,4,\n")


@pytest.mark.parametrize("batch", [2, 7])
def test_a_map_laid_out_in_batches_is_the_same_map(saved, batch, monkeypatch):
    monkeypatch.setattr(raster, "_BATCH_CELLS", batch)
    values = np.arange(1, 16).reshape(5, 3)
    expected = {(10 + 20 * column, 10 + 20 * row): value / 120 for (row, column), value in np.ndenumerate(values)}
    cells = map_cells(saved(values), {"area": {"x": [0, 60], "y": [0, 100]}}, first_row="south")
    assert table(cells) == pytest.approx(expected)


@pytest.mark.parametrize(("size", "message"), [(0.7, "look like longitude and latitude"), (0.9, "misses the area")])
def test_a_grid_looks_like_degrees_only_if_all_its_corners_are_near_the_origin(saved, size, message):
    file = saved(f"ncols 3\nnrows 2\nxllcorner -2.7\nyllcorner 51.1\ncellsize {size}\n1 0 0 0 0 0", "map.asc")
    assert message in refusal(map_data(file, {"origin": ORIGIN}))


def test_the_corners_of_a_turned_raster():
    corners = raster.corners(np.array([[2.0, 1, 10], [-1, 2, 20]]), (3, 5))
    assert sorted(corners.tolist()) == [[10, 20], [13, 26], [20, 15], [23, 21]]


def test_boxes_that_miss_the_area_only_touch_it_or_weigh_nothing_are_dropped():
    centres = np.array([[-5.0, -5], [-1 + 1e-12, 5], [3, 3], [5, 5]])
    boxes = Cells(centres, np.full((4, 2), 2.0), np.array([1.0, 1, 0, 1]))
    assert table(cut_to_area([boxes], Area(x=(0, 9), y=(0, 9)), 3.0)) == {(5, 5): 1}
    places = np.array([[1.0, np.nan], [20, 30]])
    assert "at x 20 to 20, y 30 to 30" in str(misses_area(places, Area(x=(0, 9), y=(0, 9))))


def test_longitudes_counted_to_360_look_like_degrees_too(saved):
    assert "look like longitude" in refusal(map_data(saved("x,y\n357.3,51.1\n"), {"origin": ORIGIN}))


def test_a_file_that_cannot_be_opened_is_named(saved, monkeypatch):
    file = saved("1,2\n")
    monkeypatch.setattr(Path, "open", Mock(side_effect=PermissionError(13, "Permission denied")))
    assert refusal(map_data(file)).endswith(f"{file}: cannot be read: Permission denied")

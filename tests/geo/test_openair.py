"""OpenAir airspace, against positions that PROJ works out."""

import numpy as np
import pytest
import shapely
from mission_files import local, lon_lat, refusal
from shape_files import ground, is_like, loaded, region_data, save, zipped

MILE = 1852
DISC = shapely.Point(0, 0).buffer(MILE, quad_segs=512)
TRIANGLE = shapely.Polygon([(0, 0), (900, 0), (0, 700)])


def at(x, y):
    lon, lat = np.abs(lon_lat([x, y])) * 3600
    return "{:02.0f}:{:02.0f}:{:07.4f} N {:03.0f}:{:02.0f}:{:07.4f} W".format(
        *(part for seconds in (lat, lon) for part in (seconds // 3600, seconds // 60 % 60, seconds % 60))
    )


CORNERS = "".join(f"DP {at(*corner)}\n" for corner in TRIANGLE.exterior.coords[:-1])
CENTRE = f"V X={at(0, 0)}\n"


@pytest.fixture
def airspace(tmp_path):
    return lambda body, head="AC R\nAN Range\n", name="a.txt": save(tmp_path / name, head + body)


@pytest.mark.parametrize(
    ("body", "expected"),
    [
        (CORNERS, TRIANGLE),
        (f"{CENTRE}DC 1", DISC),
        (f"{CENTRE}DA 1,0,360", DISC),
        (f"{CENTRE}DP {at(0, 0)}\nDA 1, 270, 0", DISC & shapely.box(-MILE, 0, 0, MILE)),
        (f"{CENTRE}V D=-\nDA 1.0,270,0\nDP {at(0, 0)}", DISC - shapely.box(-MILE, 0, 0, MILE)),
        (f"{CENTRE}DB {at(0, MILE)}, {at(0, -MILE)}", DISC & shapely.box(0, -MILE, MILE, MILE)),
        (f"V D = -\n{CENTRE}DB {at(0, MILE)},{at(0, -MILE)}", DISC & shapely.box(-MILE, -MILE, 0, MILE)),
        (
            f"{CENTRE}DA 1,90,270\nV D=-\nDA 0.5,270,90",
            DISC & shapely.box(-MILE, -MILE, MILE, 0) - shapely.Point(0, 0).buffer(MILE / 2, quad_segs=512),
        ),
        (
            f"V W=0.5\nDY {at(0, 0)}\nDY {at(1000, 0)}\nDY {at(1000, 1000)}",
            shapely.LineString([(0, 0), (1000, 0), (1000, 1000)]).buffer(MILE / 4, cap_style="flat"),
        ),
    ],
    ids=range(9),
)
def test_a_zone_covers_what_it_draws_and_little_more(airspace, body, expected):
    found = ground(airspace(body))
    assert found.buffer(0.1).contains(expected) and expected.buffer(1).contains(found)
    assert loaded(airspace(body))[1] == ""


@pytest.mark.parametrize(
    "spelling",
    [
        "51:06:30 N 002:42:00 W",
        "51:06:30N 2:42:0W * the mast",
        "51:06:30.N,002:41:60.00W ; the mast",
        "51:06.5 n\t002:42.000 w",
        "51:06,5N002:42W",
        "51°06'30\"N 002°42'00\"W",
        "51 06 30 N 002 42 00 W",
        "N51:06:30 W002:42:00",
        "510630N 0024200W",
        "5106.5N 00242.0W",
        "51.06.30N 002.42.00W",
        "51.10833333 N 2.7 W",
    ],
)
def test_positions_as_they_are_written(airspace, spelling):
    (found,) = loaded(airspace(f"V X= {spelling}\nDC 0,25 NM"))[0].outlines.circles
    assert found == pytest.approx((*local([51 + 6.5 / 60, -2.7]), MILE / 4), abs=0.01)


def test_zones_are_picked_by_their_keys_and_begin_clockwise(airspace):
    first = (
        f"AC UNC\nAY P\nAN Prison\nAI 7\nAL GND\nAH 500ft AGL\nAF 118.3\nAG Radar\nAA NONE\nAX 7000\nV D=-\n{CORNERS}"
    )
    second = f"AN Quarry\nAC Q\nSP 0,1,0,0,255\nAT {at(5, 5)}\nV Z=100\n{CENTRE}DA 1,180,270\nDP {at(0, 0)}\n"
    file = airspace(f"{first}{second}AN Mast\nDC 0.1\nTC Lake\nDP {at(9, 9)}\nThe end", "* a note\n" * 3000)
    keys = {"class": "UNC", "type": "P", "name": "Prison", "id": 7, "floor": "GND", "ceiling": "500ft AGL"}
    assert is_like(ground(file, where=keys | {"frequency": 118.3, "station": "Radar", "AX": 7000}), TRIANGLE)
    quarry = DISC & shapely.box(-MILE, -MILE, 0, 0)
    assert is_like(ground(file, where={"class": "Q"}), quarry | shapely.Point(0, 0).buffer(MILE / 10))
    assert "1 records of terrain" in loaded(file)[1] and "are passed over: 3027" in loaded(file)[1]


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("DP 51:06:30 N", "line 3: 'DP 51:06:30 N' must give a position"),
        ("DP 51:66:30 N 002:42:00 W", "'51:66:30' for a latitude"),
        ("DP 51.1 -2.7", "must give a position"),
        ("DO 51:06:30 N 002:42:00 W", "is not an OpenAir command"),
        ("51:06:30 N 002:42:00 W", "is not an OpenAir command"),
        ("DC 2", "has no centre"),
        (f"{CENTRE}DC {at(0, 0)}", "must give a distance"),
        (f"{CENTRE}DA 1,90", "a radius and two bearings"),
        ("V D=left", "the direction + or -"),
    ],
)
def test_a_damaged_zone_is_refused_if_it_is_picked(airspace, body, message):
    file = airspace(f"{body}\nAC P\nAN Prison\n{CORNERS}")
    assert "'Range': line" in refusal(region_data(file)) and message in refusal(region_data(file))
    assert is_like(ground(file, where={"class": "P"}), TRIANGLE)


def test_a_zone_that_is_not_all_drawn_is_named(airspace):
    file = airspace(
        f"{CENTRE}DB {at(0, 900)}, {at(0, -300)}\nAC P\nAN Empty\nAC A\nAN Way\nDY {at(0, 0)}\nDY {at(9, 9)}"
    )
    assert loaded(file)[0].outlines.left_out == (
        "'Range' (an arc whose ends are 900 and 300 m from its centre)",
        "'Empty' (no geometry)",
        "'Way' (a line)",
    )


def test_arcs_count_toward_the_limit_before_they_are_drawn(airspace):
    assert "1,000,000 corners" in refusal(region_data(airspace(CENTRE + "DA 2000,0,360\n" * 200)))


def test_an_archive_may_hold_airspace_beside_its_notes(tmp_path):
    members = {"README.txt": "AC power is not needed.", "uk.txt": f"ac R\r\nan Süd\r\n{CORNERS}".encode("cp1252")}
    file = zipped(tmp_path / "a.zip", members)
    assert is_like(ground(file, where={"name": "Süd"}), TRIANGLE) and loaded(file)[1] == ""

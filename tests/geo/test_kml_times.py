"""Times in KML, and other features of several times."""

import numpy as np
import pytest
import shapely
from mission_files import SITE, forecast_data, lon_lat, map_data, places, refusal
from shape_files import collection, coordinates, geometry, ground, prior, save

HOURS = {6: -300, 7: 0, 8: 300}  # where the members are, in x


def when(hour):
    return f"2026-05-01T{hour:02}:00:00Z"


def stamp(hour):
    return f"<TimeStamp><when>{when(hour)}</when></TimeStamp>"


def span(hour):
    return f"<TimeSpan><begin>{when(hour)}</begin><end>{when(hour + 1)}</end></TimeSpan>"


def points(x, *ys, inside=""):
    shapes = "".join(f"<Point>{coordinates(shapely.Point(x, y))}</Point>" for y in ys)
    return f"<Placemark>{inside}<MultiGeometry>{shapes}</MultiGeometry></Placemark>"


def square(x, inside=""):
    ring = f"<LinearRing>{coordinates(shapely.box(x - 50, 0, x + 50, 100))}</LinearRing>"
    return f"<Placemark>{inside}<Polygon><outerBoundaryIs>{ring}</outerBoundaryIs></Polygon></Placemark>"


def track(y, hours=HOURS):
    fixes = "".join("<gx:coord>{} {} 0</gx:coord>".format(*lon_lat([HOURS[hour], y])) for hour in hours)
    return "<gx:Track>" + "".join(f"<when>{when(hour)}</when>" for hour in hours) + f"{fixes}</gx:Track>"


@pytest.fixture
def kml(tmp_path):
    return lambda *parts: save(tmp_path / "a.kml", f"<kml><Document>{''.join(parts)}</Document></kml>")


def mean(file, start_time=None, **keys):
    cells, _ = prior(file, start_time, **keys)
    return (cells.mass @ cells.centres).round(1).tolist()


SNAPSHOTS = {
    "stamps": lambda hour, x: points(x, 0, inside=stamp(hour)) + points(x, 100, inside=stamp(hour)),
    "spans": lambda hour, x: points(x, 0, 100, inside=span(hour)),
    "folders": lambda hour, x: f"<Folder><Folder>{points(x, 0, 30, 70)}{points(x, 100)}</Folder>{span(hour)}</Folder>",
    "their own": lambda hour, x: f"<Folder>{span(6)}{points(x, 0, 100, inside=stamp(hour))}</Folder>",
    "contours": lambda hour, x: square(x, span(hour)),
}


@pytest.mark.parametrize("snapshot", SNAPSHOTS.values(), ids=SNAPSHOTS)
def test_one_time_is_used(kml, snapshot):
    file = kml(*(snapshot(hour, HOURS[hour]) for hour in (7, 8, 6)))
    assert mean(file, when(6)) == [-300, 50] and mean(file, when(7)) == [0, 50] and mean(file) == [300, 50]
    assert "only those at 2026-05-01T07:00:00Z" in prior(file, when(7))[1]
    assert mean(file, columns={"time": False})[0] == 0
    assert "and start_time is 2026-05-01T05:00:00Z" in refusal(map_data(file, SITE | {"start_time": when(5)}))


def test_a_span_holds_to_its_end_and_a_stamp_is_the_nearest(kml):
    file = kml(*(SNAPSHOTS["spans"](*one) for one in HOURS.items()))
    assert mean(file, "2026-05-01T06:50Z") == [-300, 50] and mean(file, when(9)) == [300, 50]
    assert mean(file, when(6), buffer=10) == [-300, 50]
    assert mean(kml(*(SNAPSHOTS["stamps"](*one) for one in HOURS.items())), "2026-05-01T06:50Z") == [0, 50]


def test_a_marker_is_no_particle_and_clues_are_all_used(kml):
    marker = points(900, 900, inside=f"<name>Last seen</name><LookAt>{stamp(6)}</LookAt>")
    file = kml(marker, *(SNAPSHOTS["spans"](*one) for one in HOURS.items()))
    assert mean(file, when(6)) == [-300, 50] and "without a time are left out: 'Last seen'" in prior(file)[1]
    file = kml(*(points(x, 0, inside=f"<name>Clue</name>{stamp(hour)}") for hour, x in HOURS.items()))
    assert mean(file, when(6)) == [0, 0] and "of different times" in prior(file)[1]


def test_one_time_for_all_changes_nothing_and_a_zone_counts_always(kml):
    assert "times" not in prior(kml(span(1), square(0), square(300)), when(6))[1]
    assert len(ground(kml(square(0, span(1)), square(300, span(2)))).geoms) == 2


def test_a_month_is_a_time(kml):
    file = kml(*(square(x, f"<TimeStamp><when>2026-0{month}</when></TimeStamp>") for month, x in HOURS.items()))
    assert mean(file, "2026-07-02") == [0, 50]


TRAJECTORIES = {
    "tracks": lambda y: f"<Placemark>{track(y)}</Placemark>",
    "tracks in parts": lambda y: (
        f"<Placemark><gx:MultiTrack>{track(y, [6, 7])}{track(y, [7, 8])}</gx:MultiTrack></Placemark>"
    ),
    "a missing fix": lambda y: f"<Placemark>{track(y)}</Placemark>".replace(
        "</gx:Track>", f"<when>{when(9)}</when><gx:coord/></gx:Track>"
    ),
    "names": lambda y: "".join(points(x, y, inside=f"<name>m{y}</name>{stamp(hour)}") for hour, x in HOURS.items()),
    "folders": lambda y: (
        f"<Folder><name>m{y}</name>{''.join(points(x, y, inside=stamp(h)) for h, x in HOURS.items())}</Folder>"
    ),
}


@pytest.mark.parametrize("member", TRAJECTORIES.values(), ids=TRAJECTORIES)
def test_trajectories_are_a_forecast(kml, member):
    found, mass, warnings = places(forecast_data(kml(member(0), member(100)), 24))
    np.testing.assert_allclose(found[[0, 4, 24]], [[[x, 0], [x, 100]] for x in (-300, -200, 300)], atol=0.01)
    assert (mass, warnings) == ([0.5, 0.5], "")


def test_a_map_of_tracks_is_one_time_unless_a_buffer_asks_for_their_lines(kml):
    file = kml(f"<Placemark><MultiGeometry>{track(0)}{track(100)}</MultiGeometry></Placemark>", points(900, 900))
    assert mean(file, "2026-05-01T06:30Z") == [-150, 50] and "no part of a trajectory: feature 2" in prior(file)[1]
    assert mean(kml(TRAJECTORIES["tracks"](0)), when(6), buffer=10) == [0, 0]
    short = TRAJECTORIES["tracks"](0).replace(f"<when>{when(7)}</when>", "")
    assert "3 positions and 2 times" in refusal(forecast_data(kml(short)))


def test_a_property_gives_the_time_of_grouped_points_and_of_polygons_only_if_it_is_named(tmp_path):
    groups = [(geometry(shapely.MultiPoint([(x, 0), (x, 100)])), {"time": when(hour)}) for hour, x in HOURS.items()]
    assert mean(save(tmp_path / "a.json", collection(*groups)), when(6)) == [-300, 50]
    areas = [(geometry(shapely.box(x - 50, 0, x + 50, 100)), {"time": when(hour)}) for hour, x in HOURS.items()]
    file = save(tmp_path / "b.json", collection(*areas))
    assert mean(file, when(6)) == [0, 50] and "shapes are of different times" in prior(file)[1]
    assert mean(file, when(6), columns={"time": "time"}) == [-300, 50]

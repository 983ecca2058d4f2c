"""Ensembles of trajectories, from the file to each member's place at each step."""

import runpy
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from mission_files import SITE, forecast_data, local, lon_lat, map_cells, mission_data, places, refusal

from torch_prstl.inputs.times import read_times
from torch_prstl.mission.loading import conf_folder

OPENDRIFT = Path(__file__).parent / "data/opendrift.nc"
SIX = datetime(2026, 5, 1, 6, tzinfo=UTC).timestamp()


@pytest.fixture
def table(tmp_path):
    def save(*rows, header="id,time,x,y"):
        (tmp_path / "drift.csv").write_text("\n".join([header, *rows]))
        return tmp_path / "drift.csv"

    return save


@pytest.mark.parametrize("suffix", [".nc", ".txt"])
def test_opendrifts_own_output(suffix):
    with netCDF4.Dataset(OPENDRIFT) as data:
        lon, lat, status = (data[name][:].astype(float).filled(np.nan) for name in ("lon", "lat", "status"))
    found, mass, warnings = places(forecast_data(OPENDRIFT.with_suffix(suffix), 18))
    assert mass == pytest.approx([1 / 12] * 12) and "released later" in warnings
    for member, known in enumerate(~np.isnan(lon)):
        expected = local(np.column_stack([lat[member, known], lon[member, known]]))
        for axis in (0, 1):
            held = np.interp(np.arange(19), 2 * np.flatnonzero(known), expected[:, axis])
            np.testing.assert_allclose(found[:, member, axis], held, atol=0.7)
    assert suffix == ".txt" or f"{(status[:, :-1] == 1).sum()} of its 12 members" in warnings


def test_members_are_interpolated_wherever_the_steps_fall(table):
    rows = "b,06:20,200,0,1", "a,05:50,0,0,3", "a,06:07:30,0,700,3", "b,06:00,0,0,1", "a,06:30,0,700,3", "b,06:10,,,"
    found, mass, warnings = places(forecast_data(table(*rows, header="particle,time,x,y,weight"), start_time="06:00"))
    assert found[:, 0, 0] == pytest.approx([0, 50, 100, 150, 200])
    assert found[:, 1, 1] == pytest.approx([400, 600, 700, 700, 700])
    assert (mass, warnings) == ([0.25, 0.75], "")


def test_members_that_end_or_stay_away_are_accounted_for(table):
    rows = "ends,0,10,0", "ends,10,20,0", "in,0,2500,0", "in,20,1500,0", "out,0,3000,0", "out,20,4000,0", "none,0,,"
    found, _, warnings = places(forecast_data(table(*rows, header="id,minutes,x,y"), start_time=None))
    assert found[[0, -1], :, 0].tolist() == [[10, 2500], [20, 1500]]
    for words in ("1 of its 4 members (25%) have no position", "stay at their last positions", "33.3% of its mass"):
        assert words in warnings


def netcdf(file, flip=False, kind="NETCDF4", meanings="active missing_data stranded", last=(0, 1, 2)):
    """Three members at four times. Those whose `last` status is not 0 end at the second."""
    with netCDF4.Dataset(file, "w", format=kind) as data:
        names = [data.createDimension(name, size).name for name, size in (("trajectory", 3), ("time", 4))]
        time = data.createVariable("time", "f8", "time")
        time[:], time.units = np.arange(4) / 6, "hours since 2026-5-1 08:00:00 +02:00"
        lon, lat = lon_lat([(100 * step, 50 * member) for member in range(3) for step in range(4)]).T.reshape(2, 3, 4)
        status, gone = np.outer(last, [0, 1, 1, 1]), np.outer(last, [0, 0, 1, 1]) > 0
        for name, values in (("lon", lon % 360), ("lat", lat), ("status", status)):
            variable = data.createVariable(name, "f8", names[:: -1 if flip else 1], fill_value=-999)
            variable[:] = np.ma.array(values, mask=gone).T if flip else np.ma.array(values, mask=gone)
        variable.flag_values, variable.flag_meanings = [0, 1, 2], meanings
    return file


@pytest.mark.parametrize(("flip", "kind"), [(False, "NETCDF4"), (True, "NETCDF3_CLASSIC")])
def test_the_stranded_stay_and_the_lost_are_left_out(tmp_path, flip, kind):
    found, _, warnings = places(forecast_data(netcdf(tmp_path / "a.nc", flip, kind)))
    np.testing.assert_allclose(found[-1], [[200, 0], [100, 100]], atol=0.01)
    assert "without stranding" in warnings and "stay ashore" in warnings


def test_a_member_is_lost_from_its_last_sound_position_on_and_weighs_what_the_file_says(tmp_path):
    with netCDF4.Dataset(file := netcdf(tmp_path / "a.nc"), "a") as data:
        data.createVariable("weight", "f4", "trajectory")[:] = [3, 5, 1]
    assert places(forecast_data(file, 2))[1] == pytest.approx([0.75, 0.25])


def test_in_a_run_back_in_time_members_are_lost_at_their_earliest(tmp_path):
    with netCDF4.Dataset(file := netcdf(tmp_path / "a.nc"), "a") as data:
        data["time"][:] = data["time"][::-1]
    np.testing.assert_allclose(places(forecast_data(file))[0][0], [[300, 0], [100, 100]], atol=0.01)


def test_a_forecast_must_cover_the_mission_unless_all_have_stranded(tmp_path):
    file = netcdf(tmp_path / "a.nc")
    assert len(places(forecast_data(file, 6))[0]) == 7
    message = refusal(forecast_data(file, 7))
    assert "is shorter than the mission: it ends at 2026-05-01T06:30:00Z" in message and "06:35:00Z" in message
    assert "and start_time is 2026-05-01T05:59:00Z" in refusal(forecast_data(file, start_time="2026-05-01 05:59"))
    assert "give start_time with a date" in refusal(forecast_data(file, start_time=0))
    assert "step_seconds: is missing" in refusal(forecast_data(file, step_seconds=None))
    assert "has no start_time" in places(forecast_data(file, start_time=None))[2]
    assert len(places(forecast_data(netcdf(tmp_path / "b.nc", last=(2, 2, 2)), 99))[0]) == 100


def test_a_map_of_a_forecast_is_one_time(tmp_path):
    file = netcdf(tmp_path / "a.nc", last=(0, 0, 0))
    for start, x in ((None, 300), (datetime(2026, 5, 1, 6, 15), 150)):
        cells = map_cells(file, SITE | {"start_time": start})
        assert cells.mass @ cells.centres == pytest.approx([x, 50], abs=0.01)


def test_what_is_no_forecast_is_refused(table, tmp_path):
    assert "holds no trajectories" in refusal(forecast_data(table("1,0,5,5", "2,0,6,6")))
    assert "in two places at 0 s" in refusal(forecast_data(table("1,0,5,5", "1,0,6,6", "1,9,6,6")))
    with netCDF4.Dataset(tmp_path / "big.nc", "w") as data:
        names = [data.createDimension(name, 100_000).name for name in ("trajectory", "time")]
        for name in ("lon", "lat", "time"):
            data.createVariable(name, "f4", names[name == "time" :], zlib=True)
    assert "past the limit of 10,000,000 positions" in refusal(forecast_data(tmp_path / "big.nc"))
    with netCDF4.Dataset(tmp_path / "grid.nc", "w") as data:
        for name in ("lon", "lat", "time"):
            data.createVariable(name, "f4", data.createDimension(name, 2).name)
    assert "gdal_translate" in refusal(forecast_data(tmp_path / "grid.nc"))
    (tmp_path / "cut.nc").write_bytes(OPENDRIFT.read_bytes()[:3000])
    assert "damaged or unreadable NetCDF" in refusal(forecast_data(tmp_path / "cut.nc"))


@pytest.mark.parametrize(
    "spelling",
    [
        "2026-05-01T06:00:00.000Z",
        "2026-05-01 08:00+02:00",
        "2026/05/01 08:00 UTC+2",
        "01.05.2026 06:00",
        "1 May 2026 6:00 AM",
        "202605010600",
        "46143.25",
        f"{SIX:.0f}",
        f"{SIX:.0f}000",
        f"{SIX:.0f}000000000",
    ],
)
def test_times_as_they_are_written(spelling):
    assert (read_times([spelling], None).seconds.tolist(), read_times([spelling], None).is_dated) == ([SIX], True)


@pytest.mark.parametrize("spelling", ["05/01/2026 06:00", "2026-05-01 06:00 CST", "May 6:00", "soon"])
def test_a_time_that_might_be_several_is_refused(spelling):
    assert "start_time: " in refusal(mission_data(start_time=spelling))


def test_another_date_in_the_file_may_settle_the_order():
    assert read_times(["05/01/2026 06:00", "04/30/2026 06:00"], None).seconds[0] == SIX
    assert read_times(["01/05/2026 06:00", "30/04/2026 06:00"], None).seconds[0] == SIX


def test_the_shipped_forecast_is_what_its_script_writes():
    maps = conf_folder() / "mission/maps"
    assert runpy.run_path(str(maps / "make_drift.py"))["rows"]() == (maps / "drift.csv").read_text().splitlines()


@pytest.mark.parametrize(
    "meanings", ["active missing_data ship stranded", "active All dead ship stranded", "active outside hit the beach"]
)
def test_a_status_may_hold_a_space(tmp_path, meanings):
    file = netcdf(tmp_path / "a.nc", meanings=meanings)
    found, _, warnings = places(forecast_data(file))
    np.testing.assert_allclose(found[-1], [[200, 0], [100, 100]], atol=0.01)
    assert "stay ashore" in warnings


def test_a_status_that_cannot_be_told_apart_is_not_used(tmp_path):
    found, _, warnings = places(forecast_data(netcdf(tmp_path / "a.nc", meanings="active sank fast ran aground")))
    assert found.shape[1] == 3 and "its status is not used" in warnings


def ragged(file, rows, layout="particle_count", ids="id", meanings=None, kind="NETCDF4"):
    """Each row is a member, a time in steps of 10 minutes, and a status. Member m is at (100 × time, m)."""
    by_time = layout == "particle_count"
    member, step, status = np.array(sorted(rows, key=lambda row: row[by_time])).T
    with netCDF4.Dataset(file, "w", format=kind) as data:

        def add(name, dimension, values, **attributes):
            if dimension not in data.dimensions:
                data.createDimension(dimension, len(values))
            variable = data.createVariable(name, "f8" if values.dtype == float else "i4", dimension)
            variable[:] = values
            variable.setncatts(attributes)

        for name, values in zip(("longitude", "latitude"), lon_lat(np.c_[100 * step, member]).T, strict=True):
            add(name, "data", values)
        add("mass", "data", member + 1.0)
        units = "seconds since 2026-05-01T06:00:00"
        add("time", *(("time", 600 * np.unique(step)) if by_time else ("data", 600 * step)), units=units)
        if by_time:
            add(layout, "time", np.bincount(step))
        elif layout == "contiguous":
            add("length", "trajectory", np.unique(member, return_counts=True)[1], sample_dimension="data")
        elif layout == "indexed":
            add("owner", "data", np.unique(member, return_inverse=True)[1], instance_dimension="trajectory")
        if ids:
            add(ids, "data", member)
        if meanings:
            add("status_codes", "data", status, flag_meanings=meanings, flag_values="7 12 0 10 2 3")
    return file


AFLOAT = [(member, step, 2) for step in range(3) for member in (70, 10)]


@pytest.mark.parametrize(
    ("layout", "ids"),
    [("particle_count", "id"), ("particle_count", "pid"), ("contiguous", None), ("indexed", None), ("rows", "id")],
)
def test_positions_along_one_dimension(tmp_path, layout, ids):
    rows = [(40, 1, 2), *AFLOAT, (40, 2, 2)]
    found, mass, warnings = places(forecast_data(ragged(tmp_path / "a.nc", rows, layout, ids, kind="NETCDF3_CLASSIC")))
    expected = [[[0, 10], [100, 40], [0, 70]], [[150, 10], [150, 40], [150, 70]]]
    np.testing.assert_allclose(found[[0, 3]], expected, atol=0.01)
    assert mass == pytest.approx([1 / 3] * 3) and "1 of its 3 members (33.3%) are released later" in warnings
    assert places(forecast_data(tmp_path / "a.nc", keys={"columns": {"weight": "mass"}}))[1][0] == 11 / 123


@pytest.mark.parametrize("form", ["{}:{}", "{}: {},"])
def test_gnomes_status_codes(tmp_path, form):
    codes = {0: "not_released", 2: "in_water", 3: "on_land", 7: "off_maps", 10: "evaporated", 12: "to_be_removed"}
    fates = {10: [2, 2, 2, 2], 20: [2, 3, 2, 2], 30: [0, 0, 2, 2], 40: [2, 7, 7, 7], 50: [2, 2], 60: [2, 3]}
    rows = [(member, step, code) for member, own in fates.items() for step, code in enumerate(own)]
    file = ragged(tmp_path / "a.nc", rows, meanings=" ".join(form.format(*one) for one in codes.items()))
    found, _, warnings = places(forecast_data(file))
    np.testing.assert_allclose(found[0], [[0, 10], [0, 20], [200, 30], [0, 60]], atol=0.01)
    assert "2 of its 6 members (33.3%) end too soon without stranding" in warnings and "stay ashore" in warnings


def test_ragged_positions_that_cannot_be_told_apart_are_refused(tmp_path):
    found, _, warnings = places(forecast_data(ragged(tmp_path / "a.nc", AFLOAT, ids=None)))
    assert found[-1, :, 1] == pytest.approx([70, 10], abs=0.01) and "in the same order" in warnings
    assert "and no ids" in refusal(forecast_data(ragged(tmp_path / "b.nc", AFLOAT[1:], ids=None)))
    with netCDF4.Dataset(file := ragged(tmp_path / "c.nc", AFLOAT), "a") as data:
        data["particle_count"][0] = 1
    assert "adds up to 5, but it has 6 positions" in refusal(forecast_data(file))


@pytest.mark.parametrize(
    ("units", "rows"),
    [
        ("-,,-,-", ["a,2026-05-01 06:00,0,0", "a,2026-05-01 06:20,200,400"]),
        (",UTC,m,m", ["a,2026-05-01 06:00,0,0", "a,2026-05-01 06:20,200,400"]),
        ("[-],yyyy-mm-dd hh:mm,[km],(kilometres)", ["a,2026-05-01 06:00,0,0", "a,2026-05-01 06:20,0.2,0.4"]),
        ("1,minutes since 2026-05-01 05:00,m,m", ["a,60,0,0", "a,80,200,400"]),
        ("#,hours since 2026-05-01,km,km", ["a,6,0,0", "a,7,0.6,1.2"]),
    ],
)
def test_a_row_of_units_is_applied(table, units, rows):
    found, _, warnings = places(forecast_data(table(units, *rows)))
    assert (found[-1, 0].tolist(), warnings) == (pytest.approx([200, 400]), "")


def test_a_row_of_units_may_give_the_hemisphere(table):
    rows = ",min,degrees_west,degrees_north", "a,0,2.7,51.1", "a,20,2.7,51.1"
    found, _, warnings = places(forecast_data(table(*rows, header="id,time,lon,lat"), start_time=None))
    assert (found[-1, 0].tolist(), warnings) == (pytest.approx([0, 0], abs=0.01), "")


def test_what_a_row_of_units_cannot_settle_is_named(table):
    rows = "a,2026-05-01 06:00,0,0", "a,2026-05-01 06:20,200,400"
    assert "line 2: coordinates in 'ft' are not read" in refusal(forecast_data(table(",,ft,ft", *rows)))
    assert "read as UTC, whatever 'time CET' says" in places(forecast_data(table(",CET,m,m", *rows)))[2]
    assert "line 4: it has no time" in refusal(forecast_data(table(*rows, "a,,5,5")))
    assert "have no position" in places(forecast_data(table("b,2026-05-01 06:00,-,-", *rows)))[2]

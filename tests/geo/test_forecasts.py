"""Ensembles of trajectories, from the file to each member's place at each step."""

import runpy
from datetime import UTC, datetime
from pathlib import Path

import netCDF4
import numpy as np
import pytest
from mission_files import SITE, local, lon_lat, map_cells, mission_data, refusal

from torch_prstl.inputs.times import read_times
from torch_prstl.mission.loading import conf_folder, load_mission

OPENDRIFT = Path(__file__).parent / "data/opendrift.nc"
SIX = datetime(2026, 5, 1, 6, tzinfo=UTC).timestamp()


def forecast_data(file, horizon=4, keys=None, **sections):
    prior = {"kind": "forecast", "path": file, **(keys or {})}
    timing = {"formula": f"F[0,{horizon}] tom", "step_seconds": 300, "start_time": "2026-05-01T06:00:00Z"}
    return mission_data({"targets.tom.prior": prior}, **SITE | timing | sections)


def places(data):
    """[step, member, 2], the members' shares, and the warnings."""
    mission = load_mission(data)
    ensemble = mission.targets["tom"].prior.ensemble
    moves = np.concatenate([ensemble.starts[None], ensemble.moves.repeat(ensemble.lengths, axis=0)])
    return moves.cumsum(0), ensemble.mass.tolist(), "\n".join(mission.warnings)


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

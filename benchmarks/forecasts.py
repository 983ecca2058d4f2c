"""How long a large drift forecast takes to load, and in how much memory.

    python benchmarks/forecasts.py [--members 10000] [--times 500]

Each format is written to a temporary folder, and loaded in a process of its own. The mission spans the whole forecast.
"""

import argparse
import multiprocessing
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from tempfile import TemporaryDirectory

import netCDF4
import numpy as np
import torch
from flight_timing import peak_megabytes

import torch_prstl as prstl

MINUTE = 60


def write(folder: Path, members: int, times: int) -> None:
    steps = np.random.default_rng(0).normal(0, 1e-4, (2, members, times))
    lon, lat = steps.cumsum(2) + np.reshape([-8, 50], (2, 1, 1))
    with netCDF4.Dataset(folder / "drift.nc", "w") as data:
        names = [data.createDimension(name, size).name for name, size in (("trajectory", members), ("time", times))]
        clock = data.createVariable("time", "f8", "time")
        clock[:], clock.units = MINUTE * np.arange(times), "seconds since 2026-05-01 06:20"
        for name, values in (("lon", lon), ("lat", lat)):
            data.createVariable(name, "f4", names, zlib=True)[:] = values
    dates = (np.datetime64("2026-05-01T06:20:00") + MINUTE * np.arange(times)).astype(str)
    with (folder / "drift.csv").open("w") as table:
        table.write("trajectory,time,lon,lat\n")
        for member in range(members):
            rows = zip(dates, lon[member].tolist(), lat[member].tolist(), strict=True)
            table.writelines(f"{member},{date},{x:.6f},{y:.6f}\n" for date, x, y in rows)


def load(file: Path, times: int) -> str:
    data, before = prstl.load_mission("overboard").to_dict(), peak_megabytes(torch.device("cpu"))
    data["targets"]["swimmer"]["prior"]["path"], began = file, time.perf_counter()
    prstl.load_mission(data | {"formula": f"F[0,{(times - 1) * MINUTE // data['step_seconds']:.0f}] swimmer"})
    seconds, memory = time.perf_counter() - began, peak_megabytes(torch.device("cpu")) - before
    return f"{file.name}: {file.stat().st_size / 1e6:.0f} MB, loaded in {seconds:.1f} s and {memory:.0f} MB more"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--members", type=int, default=10_000)
    parser.add_argument("--times", type=int, default=500)
    options, context = parser.parse_args(), multiprocessing.get_context("spawn")
    with TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        pool.submit(write, Path(folder), options.members, options.times).result()
        for name in ("drift.nc", "drift.csv"):
            print(pool.submit(load, Path(folder, name), options.times).result())


if __name__ == "__main__":
    main()

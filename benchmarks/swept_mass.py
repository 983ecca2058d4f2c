"""How much of a lost-person map the route sweeps while nothing is seen, beside an ideal spiral from the start.

    python benchmarks/swept_mass.py MAP.npy [MAP.npy ...] [--kilometres 20] [--drones 1]

Each map takes the place of the lost_person mission's own: it fills that area, with its first row in the south.
The kilometres are each drone's. A team takes off from the mission's start, facing evenly round the compass.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import torch_prstl as prstl
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.runtime.device import resolve_device
from torch_prstl.simulation.simulator import blind_routes

SUBCELL = 5.0  # metres; whole cells would pay a route for lining up with the grid


def marks_along(route: np.ndarray, metres: float) -> np.ndarray:
    along = np.r_[0, np.hypot(*np.diff(route, axis=0).T).cumsum()]
    marks = np.arange(0, min(metres, along[-1]), 2.0)
    return np.c_[np.interp(marks, along, route[:, 0]), np.interp(marks, along, route[:, 1])]


def swept_mass(mission: Mission, cells: np.ndarray, marks: np.ndarray) -> float:
    """The mass of the map, as given, within the camera's range of the marks."""
    track = KDTree(marks)
    x, y = (np.arange(low + SUBCELL / 2, high, SUBCELL) for low, high in (mission.area.x, mission.area.y))
    gap, _ = track.query(np.stack(np.meshgrid(x, y), -1), distance_upper_bound=mission.camera.range)
    rows, columns = np.arange(len(y)) * cells.shape[0] // len(y), np.arange(len(x)) * cells.shape[1] // len(x)
    return float(cells[np.ix_(rows, columns)][np.isfinite(gap)].sum() * cells.size / gap.size)


def spiral(swath: float) -> np.ndarray:
    turns = np.arange(0, 32, 0.003)
    return swath * turns[:, None] * np.c_[np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("maps", nargs="+", type=Path)
    parser.add_argument("--kilometres", type=float, default=20)
    parser.add_argument("--drones", type=int, default=1)
    parser.add_argument("--routes", type=Path, help="a folder to save the routes in")
    options = parser.parse_args()
    data, metres, missions, results = prstl.load_mission("lost_person").to_dict(), 1000 * options.kilometres, [], []
    data["formula"] = f"F[0,{round(metres / data['agent']['speed'])}] person"
    if options.drones > 1:
        agent, headings = data.pop("agent"), np.linspace(0, 360, options.drones, endpoint=False).tolist()
        starts = (agent["start"] | {"heading_deg": heading} for heading in headings)
        data["agents"] = {f"drone_{number}": agent | {"start": start} for number, start in enumerate(starts)}
    for path in options.maps:
        data["targets"]["person"]["prior"]["path"] = str(path.resolve())
        missions.append(prstl.load_mission(data))
    for path, mission in zip(options.maps, missions, strict=True):
        sizes = {"particles": resolution_of(mission).particles, "seed": 0, "device": resolve_device("auto")}
        routes = blind_routes([mission], PlannerSettings(), **sizes, compile=False)[0, ..., :2].double().numpy()
        if options.routes:
            np.save(options.routes / path.name, routes.squeeze())
        flown = np.concatenate([marks_along(route, metres) for route in routes.swapaxes(0, 1)])
        ideal = marks_along(spiral(2 * mission.camera.range), metres * options.drones)
        results.append([swept_mass(mission, np.load(path), marks) for marks in (flown, ideal)])
        print("{}: tour {:.4f}, spiral {:.4f}".format(path.name, *results[-1]), flush=True)
    print("mean: tour {:.4f}, spiral {:.4f}".format(*np.mean(results, 0)))


if __name__ == "__main__":
    main()

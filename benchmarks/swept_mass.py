"""How much of a lost-person map the route sweeps while nothing is seen, beside an ideal spiral from the start.

    python benchmarks/swept_mass.py MAP.npy [MAP.npy ...] [--kilometres 20]

Each map takes the place of the lost_person mission's own: it fills that area, with its first row in the south.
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


def swept_mass(mission: Mission, cells: np.ndarray, route: np.ndarray, metres: float) -> float:
    """The mass of the map, as given, within the camera's range of the route's first `metres`."""
    along = np.r_[0, np.hypot(*np.diff(route, axis=0).T).cumsum()]
    marks = np.arange(0, min(metres, along[-1]), 2.0)
    track = KDTree(np.c_[np.interp(marks, along, route[:, 0]), np.interp(marks, along, route[:, 1])])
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
    parser.add_argument("--routes", type=Path, help="a folder to save the routes in")
    options = parser.parse_args()
    data, metres, missions, results = prstl.load_mission("lost_person").to_dict(), 1000 * options.kilometres, [], []
    data["formula"] = f"F[0,{round(metres / data['agent']['speed'])}] person"
    for path in options.maps:
        data["targets"]["person"]["prior"]["path"] = str(path.resolve())
        missions.append(prstl.load_mission(data))
    for path, mission in zip(options.maps, missions, strict=True):
        sizes = {"particles": resolution_of(mission).particles, "seed": 0, "device": resolve_device("auto")}
        route = blind_routes([mission], PlannerSettings(), **sizes, compile=False)[0, :, :2].double().numpy()
        routes = route, spiral(2 * mission.camera.range)
        if options.routes:
            np.save(options.routes / path.name, routes[0])
        results.append([swept_mass(mission, np.load(path), route, metres) for route in routes])
        print("{}: tour {:.4f}, spiral {:.4f}".format(path.name, *results[-1]), flush=True)
    print("mean: tour {:.4f}, spiral {:.4f}".format(*np.mean(results, 0)))


if __name__ == "__main__":
    main()

"""The time and memory of a team, beside those of its first drone alone.

    python benchmarks/team_cost.py [--drones 8] [--episodes 1 32]

Each flight has a process of its own. Its memory is the peak, less what the process held when it had loaded the mission.
"""

import argparse
import multiprocessing
import resource
import time

import torch_prstl as prstl

FORMULAS = {
    "three targets": "G[0,30] (F[0,40] red & F[0,40] blue & F[0,40] magenta)",
    "one target": "G[0,20] F[0,20] red",
    "regions": " & ".join(f"F[0,60] pad{number}" for number in range(6)) + " & G[0,60] !pond",
}
PADS = {f"pad{n}": {"kind": "circle", "center": [15 + 35 * (n % 3), 35 + 50 * (n // 3)], "radius": 5} for n in range(6)}
REGIONS = PADS | {"pond": {"kind": "circle", "center": [50, 60], "radius": 9}}


def cost(formula: str, drones: int, episodes: int) -> tuple[float, float]:
    """Seconds and megabytes."""
    data, names = prstl.load_mission("surveillance").to_dict(), prstl.parse(formula).names
    agent = data.pop("agent")
    starts = (agent["start"] | {"x": 20 + 9 * (n % 8), "y": 10 - 9 * (n // 8)} for n in range(drones))
    data["agents"] = {f"drone_{number}": agent | {"start": start} for number, start in enumerate(starts)}
    for key, entries in {"targets": data["targets"], "regions": REGIONS}.items():
        data[key] = {name: entry for name, entry in entries.items() if name in names}
    mission = prstl.load_mission(data | {"formula": formula, "separation": 5})
    before, began = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, time.perf_counter()
    flights = prstl.simulate(mission, episodes=episodes, compile=False, device="cpu", progress=False)
    assert not flights.collided.any()
    return time.perf_counter() - began, (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--drones", type=int, default=8)
    parser.add_argument("--episodes", type=int, nargs="+", default=[1, 32])
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for name, formula in FORMULAS.items():
            for episodes in options.episodes:
                one, all_ = (pool.apply(cost, (formula, drones, episodes)) for drones in (1, options.drones))
                print(
                    f"{name}, {episodes} episodes: {all_[0]:.1f} s, {all_[0] / one[0]:.1f} times one drone's; "
                    f"{all_[1]:.0f} MB, {all_[1] / one[1]:.1f} times",
                    flush=True,
                )


if __name__ == "__main__":
    main()

"""How the tour's time and memory grow with the episodes, the particles and the horizon.

    python benchmarks/scaling.py [--device auto]

Each flight has a process of its own, and so its own peak of memory. Compilation is left out of both.
"""

import argparse
import multiprocessing
import re
from concurrent.futures import ProcessPoolExecutor

import torch
from flight_timing import fly, peak_megabytes

import torch_prstl as prstl
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.runtime.device import resolve_device


def flight(
    device: torch.device, name: str, compile: bool, episodes: int, more: int, longer: int
) -> tuple[float, float]:
    """With `more` times the particles, and every window `longer` times as long."""
    data = prstl.load_mission(name).to_dict()
    formula = re.sub(r"(?<=[FGU]\[0,)\d+", lambda end: str(longer * int(end[0])), data["formula"])
    mission = prstl.load_mission(data | {"formula": formula})
    timing = fly(mission, "tour", range(episodes), device, compile, more * resolution_of(mission).particles)
    return timing.seconds, peak_megabytes(device)


def apart(*arguments: object) -> tuple[float, float]:
    """The second of two: the first fills the compiler's cache."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return [pool.submit(flight, *arguments).result() for _ in range(2)][-1]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--device", default="auto")
    device = resolve_device(parser.parse_args().device)
    sizes = {"nothing": (64, 1, 1), "episodes": (640, 1, 1), "particles": (64, 10, 1), "horizon": (64, 1, 10)}
    for name in ("search", "surveillance"):
        results = {tenfold: apart(device, name, True, *each) for tenfold, each in sizes.items()}
        for tenfold, (seconds, peak) in results.items():
            ratio = seconds / results["nothing"][0]
            print(f"{name}, ten times {tenfold}: {seconds:.1f} s ({ratio:.1f} times), {peak:,.0f} MB", flush=True)
    for episodes in (1, 32):
        seconds, peak = apart(device, "lost_person", False, episodes, 1, 1)
        print(f"lost_person, {episodes} episodes, uncompiled: {seconds:.1f} s, {peak:,.0f} MB", flush=True)


if __name__ == "__main__":
    main()

"""How many missions that can be completed does the default planner complete?

    python benchmarks/puzzles.py [KIND ...] [--count 10] [--agent uav] [--hiker EPISODES] [--seed 0] [--save FOLDER]

The kinds are in puzzle_kinds.py. With --hiker each mission also has a hidden target, and the planner is set beside the
witness flown blind.
"""

import argparse
import logging
import statistics
import sys
import time
from itertools import islice
from pathlib import Path

import yaml
from puzzle_kinds import KINDS, puzzles, success_of, with_hiker

import torch_prstl as prstl

sys.path.append(str(Path(__file__).parents[1] / "examples"))
from own_agents import DoubleIntegrator, Holonomic

AGENTS = {"uav": None, "holonomic": Holonomic(speed=4), "integrator": DoubleIntegrator(thrust=0.6)}
# The witnesses of these kinds circle at a steady pace, or hover, which only the uav does.
STEADY = ("patrol", "settle", "inspections")


def flown(mission: dict, episodes: int) -> tuple[float, float]:
    """The success rate, and the seconds that it took."""
    began = time.perf_counter()
    flights = prstl.simulate(mission, episodes=episodes, particles=1024, compile=False, progress=False)
    return flights.success_rate, time.perf_counter() - began


def report(name: str, rows: list[tuple[float, float, float]]) -> None:
    rates, seconds, witnesses = zip(*rows, strict=True)
    figures = statistics.mean(rates), statistics.mean(witnesses), statistics.median(seconds), max(seconds)
    print("{:14} tour {:.3f}  witness {:.3f}  median {:.1f} s  longest {:.1f} s".format(name, *figures), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("kinds", nargs="*", help=", ".join(KINDS))
    parser.add_argument("--agent", choices=AGENTS, default="uav")
    parser.add_argument("--save", type=Path, help="a folder to write the missions to")
    for name, default in {"count": 10, "hiker": 0, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    logging.disable(logging.WARNING)
    options, everything = parser.parse_args(), []
    if unknown := set(options.kinds) - set(KINDS):
        parser.error(f"there is no kind {min(unknown)}")
    if options.agent != "uav" and (options.hiker or options.save):
        parser.error("--hiker and --save are for the uav")
    for name in options.kinds or [name for name in KINDS if options.agent == "uav" or name not in STEADY]:
        rows = []
        for number, (mission, witness) in enumerate(
            islice(puzzles(name, options.seed, AGENTS[options.agent]), options.count)
        ):
            mission = with_hiker(mission, witness) if options.hiker else mission
            if options.save:
                options.save.mkdir(parents=True, exist_ok=True)
                (options.save / f"{name}_{number}.yaml").write_text(yaml.safe_dump(mission, default_flow_style=None))
            rows.append(
                (*flown(mission, options.hiker or 1), success_of(mission, witness, 2000) if options.hiker else 1.0)
            )
        report(name, rows)
        everything += rows
    report("all", everything)


if __name__ == "__main__":
    main()

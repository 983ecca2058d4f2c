"""Is the default planner ever significantly worse than `paper` or `greedy`? Tried on random missions.

python benchmarks/random_missions.py [--missions 20] [--episodes 64] [--particles 256] [--seed 0]
"""

import argparse
import random

from scipy.stats import binomtest

import torch_prstl as prstl
from torch_prstl.experiment.simulate import Episode, simulate
from torch_prstl.planning.device import resolve_device
from torch_prstl.planning.settings import PlannerSettings

FORMULAS = (
    "F[0,{long}] a",
    "F[0,{long}] a & F[0,{long}] b",
    "F[0,{long}] (a & F[0,{short}] b)",
    "F[{short},{long}] a",
    "G[0,{short}] F[0,{long}] a",
    "F[0,{long}] a & G[0,{long}] !b",
    "F[0,{long}] a & G[0,{long}] !wall & F[{short},{long}] home",
    "!b U[0,{long}] a",
    "F[0,{short}] a | F[0,{long}] b",
    "F[0,{long}] a & P<0.2 [F[0,{long}] b]",
    "F[0,{long}] G[0,1] a",
    "F[0,{short}] G[0,{short}] F[0,6] a",
)


def random_mission(rng: random.Random, formula: str) -> dict:
    size = rng.choice([60, 100, 1000])

    def place() -> list[float]:
        return [size * rng.uniform(0.2, 0.8), size * rng.uniform(0.4, 0.85)]

    def target() -> dict:
        parts = [{"weight": rng.uniform(1, 3), "mean": place(), "std": size * rng.uniform(0.03, 0.1)} for _ in range(2)]
        motion = rng.choice([{"kind": "static"}, {"kind": "random_walk", "speed": size * rng.uniform(0.003, 0.015)}])
        return {"prior": {"kind": "mixture", "parts": parts[: rng.randint(1, 2)]}, "motion": motion}

    formula = formula.format(short=rng.randint(10, 16), long=rng.randint(22, 32))
    names, start = prstl.parse(formula).names, [size * rng.uniform(0.2, 0.8), size * 0.1]
    turn, sight = rng.choice([30, 45, 60]), size * rng.uniform(0.12, 0.25)
    regions = {
        "wall": {"kind": "circle", "center": place(), "radius": size * 0.08},
        "home": {"kind": "circle", "center": start, "radius": size * 0.1},
    }
    return {
        "formula": formula,
        "area": {"x": [0, size], "y": [0, size]},
        "agent": {
            "start": {"x": start[0], "y": start[1], "heading_deg": rng.uniform(0, 180)},
            "speed": size * rng.uniform(0.05, 0.08),
            "turns_deg": [0, turn, -turn],
        },
        "camera": {
            "range": sight,
            "fov_deg": rng.choice([45, 60, 120, 360]),
            "alpha": rng.uniform(0.5, 1),
            "falloff": sight**2 * rng.uniform(0.7, 3),
        },
        "targets": {name: target() for name in names if name not in regions},
        "regions": {name: regions[name] for name in names if name in regions},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"missions": 20, "episodes": 64, "particles": 256, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    rng, device = random.Random(options.seed), resolve_device("auto")
    totals, losses = dict.fromkeys(["tour", "paper", "greedy"], 0.0), 0
    print(" tour paper greedy  formula (! marks a paired sign test with p < 0.05 against tour)")
    for index in range(options.missions):
        mission = prstl.load_mission(random_mission(rng, FORMULAS[index % len(FORMULAS)]))
        episodes = [Episode(mission, options.seed, number) for number in range(options.episodes)]
        wins, cells = {}, []
        for name in totals:
            flights = simulate(
                episodes, PlannerSettings(name), particles=options.particles, device=device, compile=False
            )
            wins[name] = flights.success
            better, differ = int((wins[name] & ~wins["tour"]).sum()), int((wins[name] != wins["tour"]).sum())
            significant = differ > 0 and binomtest(better, differ, alternative="greater").pvalue < 0.05
            rate = float(wins[name].float().mean())
            totals[name], losses = totals[name] + rate, losses + significant
            cells.append(f"{rate:5.2f}{'!' if significant else ' '}")
        print("".join(cells), mission.formula, flush=True)
    print("".join(f"{total / options.missions:5.2f} " for total in totals.values()), "mean")
    print(f"tour is significantly worse in {losses} of {2 * options.missions} comparisons")


if __name__ == "__main__":
    main()

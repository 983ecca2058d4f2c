"""On random missions: is the default planner ever significantly worse than `paper` or `greedy`, and is its score true?

python benchmarks/random_missions.py [--missions 20] [--episodes 512] [--rivals paper greedy] [--seed 0]
    [--shipped] [--predicates]
"""

import argparse
import random

import numpy as np
import torch
from scipy.stats import binomtest

import torch_prstl as prstl
from torch_prstl.mission.loading import shipped_missions
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.controller import HOPELESS
from torch_prstl.planning.resolution import resolution_of
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.report.calibration import Calibration
from torch_prstl.runtime.device import resolve_device
from torch_prstl.simulation.recording import Recording
from torch_prstl.simulation.simulator import Episode, simulate
from torch_prstl.sweeps.storage.results import binned_scores

# A wide map would get 65,536, with which the rivals take hours.
MOST_PARTICLES = 4096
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

WITH_PREDICATES = (
    "F[0,{long}] a & G[0,{long}] distance(b) > {near}",
    "F[0,{long}] distance(a) < {near}",
    "F[0,{long}] (home & O[0,{short}] a)",
    "F[0,{long}] a & G[0,{long}] distance(a) > {near}",
    "F[0,{long}] (a & distance(a) < {near})",
    "F[0,{short}] (distance(a) < {near} & F[0,{short}] home)",
    "G[0,{long}] (distance(a) > {near} & distance(b) > {near}) & F[0,{long}] wall",
    "F[0,{long}] (a & O b) & G[0,{long}] distance(wall) > {near}",
    "F[0,{long}] distance(a) < {near} & F[0,{long}] b",
    "F[0,{long}] (a & heading_deg < 0)",
)


def random_mission(rng: random.Random, formula: str) -> dict:
    size = rng.choice([60, 100, 1000])

    def place() -> list[float]:
        return [size * rng.uniform(0.2, 0.8), size * rng.uniform(0.4, 0.85)]

    def target() -> dict:
        parts = [{"weight": rng.uniform(1, 3), "mean": place(), "std": size * rng.uniform(0.03, 0.1)} for _ in range(2)]
        motion = rng.choice([{"kind": "static"}, {"kind": "random_walk", "speed": size * rng.uniform(0.003, 0.015)}])
        return {"prior": {"kind": "mixture", "parts": parts[: rng.randint(1, 2)]}, "motion": motion}

    formula = formula.format(short=rng.randint(10, 16), long=rng.randint(22, 32), near=7 * size / 100)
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


def flown(mission: Mission, planner: str, numbers: range) -> Recording:
    episodes = [Episode(mission, 0, number) for number in numbers]
    particles = min(resolution_of(mission).particles, MOST_PARTICLES)
    return simulate(
        episodes, PlannerSettings(planner), particles=particles, device=resolve_device("auto"), compile=False
    )


def honesty(flights: Recording) -> tuple[float, float, int]:
    """The score at step 0, the calibration error, and how many successful flights were at some time called hopeless."""
    calibration = Calibration(*(part.numpy() for part in binned_scores(flights, slice(None))))
    written_off = (flights.satisfaction < HOPELESS).any(1) & flights.success
    return float(flights.satisfaction[:, 0].mean()), calibration.error, int(written_off.sum())


def beats(rival: torch.Tensor, tour: torch.Tensor) -> bool:
    """By a one-sided sign test on the paired episodes, at 5%."""
    better, differ = int((rival & ~tour).sum()), int((rival != tour).sum())
    return differ > 0 and binomtest(better, differ, alternative="greater").pvalue < 0.05


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"missions": 20, "episodes": 512, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    parser.add_argument("--rivals", nargs="*", default=["paper", "greedy"])
    parser.add_argument("--shipped", action="store_true", help="fly the shipped missions too")
    parser.add_argument("--predicates", action="store_true", help="draw formulas with predicates and past operators")
    options = parser.parse_args()
    formulas = WITH_PREDICATES if options.predicates else FORMULAS
    rng, rows, losses, written_off = random.Random(options.seed), [], 0, 0
    sources = [random_mission(rng, formulas[index % len(formulas)]) for index in range(options.missions)]
    first, fresh = range(options.episodes), range(options.episodes, 3 * options.episodes)
    print("score  error  tour  ", "  ".join(options.rivals))
    for mission in map(prstl.load_mission, [*sources, *(shipped_missions() if options.shipped else ())]):
        tour = flown(mission, "tour", first)
        wins = {"tour": tour.success} | {name: flown(mission, name, first).success for name in options.rivals}
        score, error, wrongly = honesty(tour)
        rows.append([score, error, *(float(each.float().mean()) for each in wins.values())])
        written_off += wrongly
        print("  ".join(f"{figure:.3f}" for figure in rows[-1]), mission.formula, flush=True)
        # One test in twenty fires by chance, so a loss is tried again on twice as many fresh episodes.
        for name in (name for name in options.rivals if beats(wins[name], wins["tour"])):
            rival, ours = (flown(mission, each, fresh).success for each in (name, "tour"))
            losses += beats(rival, ours)
            print(f"  {name} led; on fresh episodes it has {rival.float().mean():.2f}, tour {ours.float().mean():.2f}")
    table = np.array(rows)
    print("  ".join(f"{figure:.3f}" for figure in table.mean(0)), "mean")
    print(f"Confirmed losses of tour: {losses} in {len(options.rivals) * len(rows)} comparisons")
    print(
        f"First score within 0.15 of the success rate: {(abs(table[:, 0] - table[:, 2]) <= 0.15).sum()} of {len(rows)}"
    )
    print(f"Called hopeless: {written_off} of {round(table[:, 2].sum() * options.episodes)} successful flights")


if __name__ == "__main__":
    main()

"""On random missions: is a team ever significantly worse than a fixed division of the work, or than one drone fewer?

    python benchmarks/random_teams.py [--missions 20] [--episodes 256] [--seed 0]

In the fixed division each drone has a pilot of its own for its parts of the formula, and may ignore the separation.
Of all divisions, it is the one that those pilots score highest at step 0.
"""

import argparse
import itertools
import logging
import math
import random
from functools import cache

import numpy as np
import torch
from random_missions import beats, flown, random_mission

import torch_prstl as prstl
from torch_prstl.estimation.tracker import Tracker
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.models.team import start_poses
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.stage import Stage

# The parts that may be divided, and a safety constraint that binds all.
FORMULAS = (
    ("F[0,{short}] a; F[0,{short}] b", ""),
    ("F[0,{long}] a; F[0,{long}] b; F[0,{long}] c", ""),
    ("G[0,8] F[0,{short}] a; G[0,8] F[0,{short}] b", ""),
    ("F[0,{short}] (a & F[0,10] b); F[0,{long}] c", ""),
    ("F[0,{short}] a; F[{short},{long}] b; F[0,{long}] c", "G[0,{long}] !wall"),
    ("F[0,{short}] a; F[0,{long}] b; F[{short},{long}] home", ""),
    ("F[0,{short}] a", ""),
    ("(F[0,{short}] a | F[0,{short}] b); F[0,{short}] c", ""),
    ("F[0,{long}] G[0,1] a; F[0,{short}] b", "G[0,{long}] !wall"),
    ("F[0,{short}] a; F[0,{long}] b", "G[0,{long}] !c"),
)


class Sample:
    def __init__(self, rng: random.Random, parts: str, safety: str) -> None:
        steps = {"short": rng.randint(13, 18), "long": rng.randint(22, 28)}
        self.parts, self.safety = parts.format(**steps).split("; "), safety.format(**steps)
        self.data = random_mission(rng, self.formula(self.parts))
        agent, camera, size = self.data.pop("agent"), self.data["camera"], self.data["area"]["x"][1]
        start = agent["start"]
        self.agents = [
            {
                "start": start | {"x": start["x"] + offset * size, "heading_deg": rng.uniform(45, 135)},
                "speed": agent["speed"] * rng.uniform(0.8, 1.2),
                "turns_deg": agent["turns_deg"],
                "camera": camera | {"alpha": rng.uniform(0.5, 1)},
            }
            for offset in (0, 0.12, -0.12)[: rng.randint(2, 3)]
        ]
        self.separation = 0.05 * size

    def formula(self, parts: list[str]) -> str:
        return " & ".join(filter(None, [*parts, self.safety])) or "true"

    def team(self, drones: int, separation: float) -> Mission:
        agents = dict(zip(("alpha", "bravo", "charlie"), self.agents[:drones], strict=False))
        return prstl.load_mission(self.data | {"agents": agents, "separation": separation})

    def alone(self, drone: int, parts: tuple[int, ...]) -> Mission:
        agent, formula = dict(self.agents[drone]), self.formula([self.parts[part] for part in parts])
        names = prstl.parse(formula).names
        targets = {name: target for name, target in self.data["targets"].items() if name in names}
        own = {"formula": formula, "camera": agent.pop("camera"), "agent": agent, "targets": targets}
        return prstl.load_mission(self.data | own | ({} if names else {"formula": "x > 0"}))

    def best_division(self) -> list[Mission]:
        @cache
        def score(drone: int, parts: tuple[int, ...]) -> float:
            pilot = prstl.Pilot(self.alone(drone, parts), compile=False)
            pilot.step(start_poses([pilot.mission])[:, 0], dict.fromkeys(pilot.mission.targets, False))
            return float(pilot.probability)

        drones = range(len(self.agents))
        divisions = (
            [(drone, tuple(part for part, owner in enumerate(owners) if owner == drone)) for drone in drones]
            for owners in itertools.product(drones, repeat=len(self.parts))
        )
        best = max(divisions, key=lambda division: math.prod(score(*share) for share in division))
        return [self.alone(*share) for share in best]


def divided(team: Mission, shares: list[Mission], numbers: range) -> torch.Tensor:
    """Whether each episode satisfies the team's formula. Any drone's sighting counts, but only its own pilot hears."""
    missions, keys = [team] * len(numbers), episode_keys([0] * len(numbers), numbers, torch.device("cpu"))
    stage = Stage(HiddenWorld(missions, keys), Tracker(missions, keys, 16, Compiler(False)))
    pilots = [prstl.Pilot(share, episodes=len(numbers), device="cpu", compile=False) for share in shares]
    stage.look()
    while not stage.tracker.finished.all():
        seen = dict(zip(team.targets, stage.tracker.reports.seen.unbind(2), strict=True))
        controls = [
            pilot.step(stage.hidden.pose[:, drone], {name: seen[name][:, drone] for name in pilot.mission.targets})
            for drone, pilot in enumerate(pilots)
        ]
        stage.hidden.step(torch.stack(controls, 1))
        stage.look()
    return stage.success()


def compare(sample: Sample, episodes: int) -> tuple[list[float], int, int]:
    """The team's first score and the three success rates; its confirmed losses; and its breaches of the separation."""
    drones, shares = len(sample.agents), sample.best_division()
    team, fewer = (sample.team(count, sample.separation) for count in (drones, drones - 1))
    rivals = {
        "the fixed division": lambda numbers: divided(sample.team(drones, 0), shares, numbers),
        "one drone fewer": lambda numbers: flown(fewer, "tour", numbers).success,
    }
    ours, losses, fresh = flown(team, "tour", range(episodes)), 0, range(episodes, 3 * episodes)
    wins = {name: rival(range(episodes)) for name, rival in rivals.items()}
    row = [float(each.float().mean()) for each in (ours.satisfaction[:, 0], ours.success, *wins.values())]
    print("  ".join(f"{figure:.3f}" for figure in row), f"{drones} drones:", team.formula, flush=True)
    # One test in twenty fires by chance, so a loss is tried again on twice as many fresh episodes.
    for name in (name for name in rivals if beats(wins[name], ours.success)):
        rival, again = rivals[name](fresh), flown(team, "tour", fresh).success
        losses += beats(rival, again)
        print(f"  {name} led; on fresh episodes it has {rival.float().mean():.2f}, the team {again.float().mean():.2f}")
    return row, losses, int(ours.collided.sum())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"missions": 20, "episodes": 256, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    rng = random.Random(options.seed)
    logging.disable(logging.WARNING)  # the pilots of a division give notice of each lost episode
    samples = [Sample(rng, *FORMULAS[index % len(FORMULAS)]) for index in range(options.missions)]
    print("score  team   fixed  fewer")
    rows, losses, breaches = zip(*(compare(sample, options.episodes) for sample in samples), strict=True)
    print("  ".join(f"{figure:.3f}" for figure in np.mean(rows, 0)), "mean")
    print(f"Confirmed losses of the team: {sum(losses)} in {2 * len(rows)} comparisons")
    print(f"Episodes that broke the separation: {sum(breaches)}")


if __name__ == "__main__":
    main()

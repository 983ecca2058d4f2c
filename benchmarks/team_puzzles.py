"""Team missions of regions that can be completed, since each is built round random routes that do so.

python benchmarks/team_puzzles.py [--each 6] [--seed 0] [--kinds relay door ...]
"""

import argparse
import logging
import math
import random
import statistics
import time
from collections.abc import Callable, Iterator

import torch

import torch_prstl as prstl
from torch_prstl.models.team import build_team, start_poses

STEPS, SEPARATION, SLACK = 32, 5, 2


class Layout:
    """Random routes for two to four drones, and the regions put on and beside them."""

    def __init__(self, rng: random.Random) -> None:
        self.rng, self.regions = rng, {}
        self.drones = ["alpha", "bravo", "charlie", "delta"][: rng.randint(2, 4)]
        agents = {name: self._agent(place) for place, name in enumerate(self.drones)}
        self.data = {"area": {"x": [-100, 100], "y": [-100, 100]}, "agents": agents, "separation": SEPARATION}
        blank = [prstl.load_mission(self.data | {"formula": "x > 0"})]
        team, poses = build_team(blank, torch.device("cpu")), [start_poses(blank)]
        self.controls = torch.tensor([self._route() for _ in self.drones]).T
        for control in self.controls:
            poses.append(team.advance(poses[-1], control[None]))
        self.places = torch.cat(poses)[..., :2].double()

    def _agent(self, place: int) -> dict:
        start, turn = {"x": 9.0 * place, "y": 0, "heading_deg": self.rng.uniform(0, 360)}, self.rng.choice([30, 45, 60])
        return {"start": start, "speed": self.rng.choice([4, 6, 8]), "turns_deg": [0, turn, -turn]}

    def _route(self) -> list[int]:
        runs = ([self.rng.choice([0, 0, 1, 2])] * self.rng.randint(1, 3) for _ in range(STEPS))
        return [control for run in runs for control in run][:STEPS]

    def circle(self, centre: list[float], radius: float) -> str:
        name = f"r{len(self.regions)}"
        self.regions[name] = {"kind": "circle", "center": centre, "radius": radius}
        return name

    def on(self, drone: int, step: int, radius: float = 5) -> str:
        return self.circle(self.places[step, drone].tolist(), radius)

    def beside(self) -> str:
        """A circle that leaves the routes a few metres."""
        spots = self.places.flatten(0, 1)
        while True:
            centre = self.rng.choice(list(spots)) + torch.tensor([self.rng.uniform(-25, 25) for _ in "xy"])
            if (room := float((spots - centre).norm(dim=1).min()) - 5) > 3:
                return self.circle(centre.tolist(), room)

    def anyone(self) -> int:
        return self.rng.randrange(len(self.drones))

    def two(self) -> list[int]:
        return self.rng.sample(range(len(self.drones)), 2)

    def visit(self, drone: int, first: int = 8, last: int = STEPS - SLACK, suffix: str = "") -> str:
        step = self.rng.randint(first, last)
        return f"F[{self.rng.choice([0, step - SLACK])},{step + SLACK}] {self.on(drone, step)}{suffix}"

    def everyone(self, name: str) -> str:
        return " & ".join(f"{name}@{drone}" for drone in self.drones)


def visits(at: Layout) -> list[str]:
    return [at.visit(drone) for drone in range(len(at.drones)) for _ in range(2)]


def personal(at: Layout) -> list[str]:
    return [*(at.visit(place, suffix=f"@{name}") for place, name in enumerate(at.drones)), at.visit(at.anyone())]


def together(at: Layout) -> list[str]:
    step = at.rng.randint(12, STEPS - SLACK)
    places = " & ".join(at.on(drone, step) for drone in range(len(at.drones)))
    return [f"F[0,{step + SLACK}] ({places})", at.visit(at.anyone())]


def relay(at: Layout) -> list[str]:
    (one, other), step = at.two(), at.rng.randint(8, 20)
    return [
        f"F[0,{step + SLACK}] ({at.on(one, step)} & F[1,4] ({at.on(other, step + 3)} & F[1,6] {at.on(one, step + 8)}))"
    ]


def door(at: Layout) -> list[str]:
    (one, other), step = at.two(), at.rng.randint(8, 16)
    gate = at.on(other, step + 6, 14)
    return [f"(!{gate} U[0,{step + SLACK}] {at.on(one, step)})", at.visit(other, step + 6, step + 9)]


def fenced(at: Layout) -> list[str]:
    low, high = (part.tolist() for part in at.places.flatten(0, 1).aminmax(dim=0))
    at.regions["field"] = {"kind": "box", "x": [low[0] - 2, high[0] + 2], "y": [low[1] - 2, high[1] + 2]}
    return [f"G[0,{STEPS}] ({at.everyone('field')})", *(at.visit(drone) for drone in range(len(at.drones)))]


def watch(at: Layout) -> list[str]:
    (one, other), step = at.two(), at.rng.randint(8, 20)
    places = at.places[step : step + 7, one]
    post = at.circle(places.mean(0).tolist(), float((places - places.mean(0)).norm(dim=1).max()) + 1)
    return [f"G[{step},{step + 6}] {post}", at.visit(other, step, step + 6), at.visit(one)]


def choice(at: Layout) -> list[str]:
    far = at.circle([300 * part(at.rng.uniform(0, math.tau)) for part in (math.cos, math.sin)], 5)
    return [f"(F[0,9] {far} | {at.visit(drone)} & {at.visit(at.anyone())})" for drone in at.two()]


KINDS = {kind.__name__: kind for kind in (visits, personal, together, relay, door, fenced, watch, choice)}


def puzzles(kind: Callable[[Layout], list[str]], rng: random.Random) -> Iterator[dict]:
    while True:
        at = Layout(rng)
        parts = [*kind(at), f"G[0,{STEPS}] !({' | '.join(at.beside() for _ in range(3))})"]
        mission = at.data | {"formula": " & ".join(parts), "regions": at.regions, "horizon": STEPS}
        if prstl.route_probability(mission, at.controls[None], samples=1)[0] == 1:
            yield mission


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--each", type=int, default=6)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--kinds", nargs="+", default=list(KINDS), choices=KINDS)
    options, completed, seconds = parser.parse_args(), 0, []
    logging.disable(logging.WARNING)  # some kinds have a goal that is meant to be out of reach
    for name in options.kinds:
        missions, failed = puzzles(KINDS[name], random.Random(f"{name} {options.seed}")), []
        for number in range(options.each):
            mission, began = next(missions), time.perf_counter()
            if not prstl.simulate(mission, episodes=1, progress=False).success:
                failed.append(number)
            seconds.append(time.perf_counter() - began)
        completed += options.each - len(failed)
        print(f"{name}: failed {failed or 'none'}; at most {max(seconds[-options.each :]):.0f} s", flush=True)
    print(f"{completed} of {len(seconds)} completed, in a median of {statistics.median(seconds):.1f} s")


if __name__ == "__main__":
    main()

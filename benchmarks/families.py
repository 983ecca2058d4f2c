"""Families of missions that need a look before a commitment, a long tour, or a sighting at every step.

    python benchmarks/families.py [FAMILY ...] [--missions 8] [--episodes 48] [--seed 0]

Each family has a *witness*: a simple policy written for it, which shows what can be reached on the same episodes.
"""

import argparse
import logging
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from numpy.random import Generator
from numpy.typing import ArrayLike
from torch import Tensor

import torch_prstl as prstl

TURNS = [0, 45, -45, 90, -90]


def circle(centre: ArrayLike, radius: float) -> dict:
    return {"kind": "circle", "center": [*map(float, centre)], "radius": float(radius)}


def blob(centre: ArrayLike, spread: float, walk: float = 0.0, drift: ArrayLike = (0, 0)) -> dict:
    prior = {"kind": "gaussian", "mean": [*map(float, centre)], "std": float(spread)}
    return {"prior": prior, "motion": {"kind": "random_walk", "speed": float(walk), "drift": [*map(float, drift)]}}


def at_one_of(places: np.ndarray, weights: np.ndarray, spread: float) -> dict:
    each = zip(places.tolist(), weights.tolist(), strict=True)
    return {"prior": {"kind": "mixture", "parts": [{"weight": w, "mean": at, "std": spread} for at, w in each]}}


def mission_of(
    formula: str, size: float, start: ArrayLike, moves: dict, camera: dict, targets: dict, regions: dict | None = None
) -> dict:
    start = dict(zip(("x", "y", "heading_deg"), map(float, start), strict=True))
    area, camera = {"x": [0, size], "y": [0, size]}, {"falloff": math.inf} | camera
    sections = {"agent": {"start": start} | moves, "camera": camera, "targets": targets, "regions": regions or {}}
    return {"formula": formula, "area": area} | sections


def scattered(rng: Generator, count: int, low: ArrayLike, high: ArrayLike, apart: float) -> np.ndarray:
    while True:
        places = rng.uniform(low, high, (count, 2))
        if np.linalg.norm(places[:, None] - places, axis=-1)[np.triu_indices(count, 1)].min() > apart:
            return places


def cheapest(view: Any, cost: Callable[[Tensor], Tensor]) -> Tensor:
    """The first of the three controls that cost least. `cost` takes poses, [episode, option, 3]."""
    poses, total, controls = view.pose[:, None], torch.zeros(len(view.pose), 1), torch.arange(view.controls)
    for _ in range(3):
        poses = view.advance(poses[:, :, None], controls[None, None]).flatten(1, 2)
        total = total.repeat_interleave(len(controls), 1) + cost(poses)
    return total.argmin(1) // len(controls) ** 2


def bearing(poses: Tensor, goal: Tensor) -> tuple[Tensor, Tensor]:
    """The distance to each episode's goal, and how far each pose is from facing it."""
    way = goal[:, None] - poses[..., :2]
    return way.norm(dim=-1), 1 - (way[..., 1].atan2(way[..., 0]) - poses[..., 2]).cos()


def centre(view: Any, name: str) -> Tensor:
    points, weights = view.belief(name)
    return (weights[..., None] * points[..., :2]).sum(1)


class LookThenEnter:
    """Watch the likeliest free place from outside the danger, and enter once it is nearly sure or time runs out."""

    def __init__(self, places: np.ndarray, danger: float, post: float, last: int) -> None:
        self.places, self.danger, self.post, self.last = torch.tensor(places).float(), danger, post, int(last)

    def act(self, view: Any) -> Tensor:
        free, pose = 1, view.pose
        for name in view.mission.targets:
            points, weights = view.belief(name)
            free = free * (
                1 - ((torch.cdist(self.places[None], points[..., :2]) < self.danger) * weights[:, None]).sum(-1)
            )
        best = (free / (4 * self.post + torch.cdist(pose[:, :2], self.places))).argmax(1)
        waits = (free.gather(1, best[:, None]) < 0.99) & (view.time < self.last)

        def cost(poses: Tensor) -> Tensor:
            distance, askew = bearing(poses, self.places[best])
            others = (torch.cdist(poses[..., :2], self.places[None]) < 1.2 * self.danger) & (free < 0.99)[:, None]
            trespass = others.sum(-1) * (view.time < self.last)
            return (distance - self.post * waits).abs() + self.post / 5 * askew + 1000 * trespass

        return cheapest(view, cost)


class NearestFirst:
    """Fly at the nearest target that has not been seen."""

    def act(self, view: Any) -> Tensor:
        names = list(view.mission.targets)
        places = torch.stack([centre(view, name) for name in names], 1)
        is_seen = torch.stack([view.signals[name].any(1) for name in names], 1)
        goal = places[
            torch.arange(len(places)), ((places - view.pose[:, None, :2]).norm(dim=-1) + 1e9 * is_seen).argmin(1)
        ]
        return cheapest(view, lambda poses: bearing(poses, goal)[0] + 3 * bearing(poses, goal)[1])


class KeepAt:
    """Keep this far from where the target will be."""

    def __init__(self, distance: float, drift: ArrayLike = (0, 0)) -> None:
        self.distance, self.drift = distance, torch.tensor(drift).float()

    def act(self, view: Any) -> Tensor:
        goal = centre(view, "t") + 2 * self.drift
        return cheapest(view, lambda poses: (bearing(poses, goal)[0] - self.distance).square())


def doors(rng: Generator) -> tuple[dict, Any]:
    """A noisy camera, and a tiger behind one of two or three doors."""
    count, steps = rng.integers(2, 4), rng.integers(32, 46)
    places = scattered(rng, count, (10, 28), (70, 45), 22)
    camera = {
        "range": 20,
        "fov_deg": rng.choice([60.0, 90.0]),
        "alpha": rng.uniform(0.5, 0.8),
        "false_alarm": rng.uniform(0, 0.15),
    }
    formula = f"F[0,{steps}] ({' | '.join(f'd{at}' for at in range(count))}) & G[0,{steps}] distance(t) > 8"
    targets, regions = (
        {"t": at_one_of(places, rng.uniform(1, 2, count), 1)},
        {f"d{at}": circle(one, 3) for at, one in enumerate(places)},
    )
    moves = {"speeds": [0, 3], "turns_deg": TURNS}
    return mission_of(formula, 80, (40, 5, 90), moves, camera, targets, regions), LookThenEnter(
        places, 8, 14, steps - 7
    )


def pads(rng: Generator) -> tuple[dict, Any]:
    """Settle on a pad that nobody stands on."""
    count, steps, stay = rng.integers(3, 5), rng.integers(38, 50), rng.integers(2, 5)
    places, names = scattered(rng, count, (30, 60), (170, 140), 50), ["a", "b", "c"][: rng.integers(1, count)]
    camera = {"range": 45, "fov_deg": rng.uniform(60, 100), "alpha": rng.uniform(0.7, 0.9), "falloff": 4000}
    clear, any_pad = " & ".join(f"distance({name}) > 15" for name in names), " | ".join(f"p{at}" for at in range(count))
    targets = {name: at_one_of(places, rng.uniform(1, 3, count), 3) for name in names}
    moves, regions = {"speeds": [0, 8], "turns_deg": TURNS}, {f"p{at}": circle(one, 7) for at, one in enumerate(places)}
    formula = f"F[0,{steps}] G[0,{stay}] ({any_pad}) & G[0,{steps + stay}] ({clear})"
    return mission_of(formula, 200, (100, 10, 90), moves, camera, targets, regions), LookThenEnter(
        places, 21, 32, steps - 6
    )


def flock(rng: Generator) -> tuple[dict, Any]:
    """Many targets, each near a place of its own."""
    count = rng.integers(8, 15)
    places, steps = scattered(rng, count, 40, 360, 45), int(rng.uniform(31, 38) * count**0.5)
    camera = {"range": 35, "fov_deg": rng.choice([120.0, 360.0]), "alpha": rng.uniform(0.75, 0.9)}
    targets = {f"s{at}": blob(one, rng.uniform(8, 14), 0.5) for at, one in enumerate(places)}
    formula, moves = " & ".join(f"F[0,{steps}] {name}" for name in targets), {"speed": 12, "turns_deg": TURNS[:3]}
    return mission_of(formula, 400, (10, 10, 45), moves, camera, targets), NearestFirst()


def field(rng: Generator) -> tuple[dict, Any]:
    """Several targets, anywhere in one field."""
    size, reach = rng.uniform(70, 110), rng.uniform(10, 14)
    steps, targets = (
        int(rng.uniform(1.3, 1.6) * size**2 / (10 * reach)),
        {f"m{at}": {"prior": {"kind": "uniform"}} for at in range(rng.integers(3, 10))},
    )
    camera = {"range": reach, "fov_deg": 360, "alpha": rng.uniform(0.85, 0.97)}
    formula, moves = " & ".join(f"F[0,{steps}] {name}" for name in targets), {"speed": 5, "turns_deg": TURNS}
    return mission_of(formula, size, (5, 5, 0), moves, camera, targets), "lawnmower"


def view(rng: Generator) -> tuple[dict, Any]:
    """A fixed wing must see a target at every step."""
    first, speed = rng.choice([0, 0, 5]), rng.uniform(10, 16)
    camera = {"range": speed * rng.uniform(3.5, 5), "fov_deg": 360, "alpha": rng.uniform(0.985, 1)}
    start = (*(200 + rng.normal(0, 10 + 4 * first, 2)), rng.uniform(0, 360))
    formula, targets = (
        f"G[{first},{first + rng.integers(8, 21)}] t",
        {"t": blob((200, 200), rng.uniform(2, 8), rng.choice([0, 1]))},
    )
    return mission_of(formula, 400, start, {"speed": speed, "turns_deg": TURNS[:3]}, camera, targets), KeepAt(0)


def shadow(rng: Generator) -> tuple[dict, Any]:
    """Follow a wandering target, neither too near nor too far."""
    near, far, drift = rng.uniform(8, 12), rng.uniform(36, 45), rng.uniform(0, 2, 2)
    camera = {"range": 60, "fov_deg": 360, "alpha": rng.uniform(0.8, 0.95), "locates": rng.uniform(2, 4)}
    formula = f"G[15,{rng.integers(40, 61)}] (distance(t) < {far:.0f} & distance(t) > {near:.0f})"
    moves, targets = {"speeds": [0, 4, 8], "turns_deg": TURNS}, {"t": blob((110, 150), 15, rng.uniform(2, 4), drift)}
    return mission_of(formula, 400, (40, 100, 30), moves, camera, targets), KeepAt((near + far) / 2, drift)


FAMILIES = {family.__name__: family for family in (doors, pads, flock, field, view, shadow)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("families", nargs="*", default=list(FAMILIES), help=", ".join(FAMILIES))
    for name, default in {"missions": 8, "episodes": 48, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    settings = {"episodes": options.episodes, "compile": False, "progress": False}
    for name in options.families:
        rng, rows = np.random.default_rng(options.seed), []
        for _ in range(options.missions):
            (mission, witness), began = FAMILIES[name](rng), time.process_time()
            ours = prstl.simulate(mission, **settings)
            seconds, theirs = time.process_time() - began, prstl.simulate(mission, witness, particles=256, **settings)
            rows.append(
                [ours.success_rate, float(ours.scores[:, 0].mean()), theirs.success_rate, seconds / options.episodes]
            )
        print(name, "(success, first score, witness):", " ".join("({:.2f} {:.2f} {:.2f})".format(*row) for row in rows))
        print(
            "  mean: success {:.3f}, first score {:.3f}, witness {:.3f}; {:.2f} CPU s an episode".format(
                *np.mean(rows, 0)
            ),
            flush=True,
        )


if __name__ == "__main__":
    main()

"""Does the pilot stay safe in a real control loop? Random missions, alone and in teams, are flown twice.

    python benchmarks/control_loop.py [--flights 200] [--deadline 0.1] [--margin 1] [--seed 0]

Both flights lose 20% of their pictures, and a team loses a drone half of the time. The second also has a deadline, and
a position error that adds up from step to step, with a standard deviation of 1% to 5% of a step. A plain simulator
written here judges them, to the horizon.
"""

import argparse
import itertools
import logging
import time
from typing import NamedTuple

import numpy as np

import torch_prstl as prstl

SPEED, TURNS, SEPARATION, STEPS = 6.0, [0, 45, -45], 5.0, 40
FORMULAS = (
    "F[0,40] a & F[0,40] b & G[0,40] !(tower | mast | away)",
    "F[0,28] a & F[28,40] base & G[0,40] !(tower | mast | away)",
    "F[0,25] (a & F[0,15] b) & G[0,40] !(tower | away) & (!mast U[0,40] base)",
)


class Outcome(NamedTuple):
    success: bool
    breach: bool
    longest: float  # of the steps after the first, in seconds


def mission_of(rng: np.random.Generator, drones: int, margin: float) -> dict:
    def circle(x: float, y: float, radius: float) -> dict:
        return {"kind": "circle", "center": [float(x), float(y)], "radius": float(radius)}

    def target(x: float) -> dict:
        return {"prior": {"kind": "gaussian", "mean": [x + rng.uniform(-8, 8), rng.uniform(65, 78)], "std": 7}}

    starts = [{"x": 50.0 + 18 * at, "y": 14.0, "heading_deg": rng.uniform(70, 110)} for at in (-1, 1, 0)[:drones]]
    return {
        "formula": FORMULAS[rng.integers(len(FORMULAS))],
        "area": {"x": [0, 100], "y": [0, 100]},
        "agents": {f"d{at}": {"start": one, "speed": SPEED, "turns_deg": TURNS} for at, one in enumerate(starts)},
        "separation": SEPARATION,
        "margin": margin,
        "camera": {"range": 20, "fov_deg": 60, "alpha": 0.9, "falloff": 800},
        "targets": {"a": target(30), "b": target(70)},
        "regions": {
            "tower": circle(rng.uniform(40, 60), rng.uniform(45, 55), rng.uniform(7, 11)),
            "mast": circle(rng.choice([20, 80]), rng.uniform(45, 55), rng.uniform(3, 6)),
            "base": circle(rng.uniform(35, 65), 26, 8),
            "away": {"kind": "box", "x": [0, 100], "y": [0, 100], "outside": True},
        },
    }


def gap(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The distance from the origin to segments."""
    run = end - start
    along = np.clip(-(start * run).sum(-1) / np.maximum((run * run).sum(-1), 1e-12), 0, 1)
    return np.linalg.norm(start + along[..., None] * run, axis=-1)


def fly(mission: dict, seed: int, error: float, deadline: float | None, **options: int) -> Outcome:
    luck, noise = np.random.default_rng(seed), np.random.default_rng([seed, 1])
    pose = np.array([[*one["start"].values()] for one in mission["agents"].values()]) * [1, 1, np.pi / 180]
    places = {name: luck.normal(one["prior"]["mean"], 7).clip(0, 100) for name, one in mission["targets"].items()}
    leaves = luck.integers(3, 25) if len(pose) > 1 and luck.random() < 0.5 else STEPS + 1
    pilot, before, trace, longest, is_close = prstl.Pilot(mission, compile=False, **options), pose, [], 0.0, False
    for now in range(STEPS + 1):
        flying = (np.arange(len(pose)) != 1) | (now < leaves)
        looked, seen = (luck.random(len(pose)) > 0.2) & flying, {}
        for name, place in places.items():
            way = (place - pose[:, :2]) @ [1, 1j] * np.exp(-1j * pose[:, 2])
            chance = 0.9 * np.exp(-(abs(way) ** 2) / 800) * (abs(way) <= 20) * (abs(np.angle(way)) <= np.pi / 6)
            seen[name] = (luck.random(len(pose)) < chance)[None] & looked
        tails, heads = before[flying, :2], pose[flying, :2]
        circles = {name: one for name, one in mission["regions"].items() if name != "away"}
        met = {
            name: gap(tails - one["center"], heads - one["center"]) <= one["radius"] for name, one in circles.items()
        }
        trace.append({name: bool(flags.any()) for name, flags in (seen | met | {"away": abs(heads - 50) > 50}).items()})
        for one, other in itertools.combinations(range(len(heads)), 2):
            is_close |= bool(gap(tails[one] - tails[other], heads[one] - heads[other]) < SEPARATION)
        began = time.perf_counter()
        control = pilot.step(pose[None], seen, looked[None], flying=flying[None], deadline=deadline if now else None)
        longest = max(longest, (time.perf_counter() - began) * (now > 0))
        moves = np.c_[SPEED * np.cos(pose[:, 2]), SPEED * np.sin(pose[:, 2]), np.radians(TURNS)[control[0].numpy()]]
        before, pose = pose, pose + moves + noise.normal(0, error * SPEED, pose.shape) * [1, 1, 0]
    signals = {name: np.array([step[name] for step in trace]) for name in trace[0]}
    is_open = np.maximum.accumulate(signals["base"]) & ("U" in mission["formula"])
    breach = is_close or bool((signals["tower"] | signals["away"] | (signals["mast"] & ~is_open)).any())
    return Outcome(bool(prstl.probability(mission["formula"], signals)[0]) and not is_close, breach, longest)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for name, default in {"flights": 200, "deadline": 0.1, "margin": 1.0, "seed": 0}.items():
        parser.add_argument(f"--{name}", type=type(default), default=default)
    options = parser.parse_args()
    logging.disable(logging.WARNING)
    rng, rows = np.random.default_rng(options.seed), []
    for number in range(options.flights):
        mission, seed, error = (
            mission_of(rng, 1 + number % 2, options.margin),
            rng.integers(1 << 30),
            rng.uniform(0.01, 0.05),
        )
        rows.append((fly(mission, seed, 0, None), fly(mission, seed, error, options.deadline)))
        if any(one.breach for one in rows[-1]):
            print(f"flight {number}, error {error:.3f}: {rows[-1]}", flush=True)
    for name, some in (("alone", rows[::2]), ("in teams", rows[1::2]), ("all", rows)):
        for kind, flights in zip(("calm", "deadline and error"), zip(*some, strict=True), strict=True):
            success, breaches, longest = zip(*flights, strict=True)
            figures = f"success {np.mean(success):.3f}, breaches {sum(breaches)} of {len(flights)}"
            print(f"{name}, {kind}: {figures}, longest step of the median flight {np.median(longest):.3f} s")


if __name__ == "__main__":
    main()

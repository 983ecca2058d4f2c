"""An outside benchmark: the Drone POMDP of the probabilistic model checking literature.

    python benchmarks/intruder.py [--episodes 2000] [--seed 0]

A drone crosses a grid of cells 0..N from corner to corner, and each of its moves fails with the chance 0.3. An intruder
walks at random, and is seen within R cells along each axis. They take turns, and must never share a cell. The published
values are the best in the logs of SAYNT (Andriushchenko et al., CAV 2023), and have no deadline; here it is 12 N moves.
"""

import argparse
import math
import time

import torch
from torch import Tensor

import torch_prstl as prstl

PUBLISHED = {(4, 1): 0.893, (4, 2): 0.971, (8, 2): 0.963}


class Piece:
    """Its state is its cell, and 1 if the next turn is its own."""

    draws = 1

    def __init__(self, size: int) -> None:
        self.size = size

    def moved(self, state: Tensor, direction: Tensor, succeeds: Tensor | bool = True) -> Tensor:
        way = state.new_tensor([[1, 0], [0, 1], [-1, 0], [0, -1]])[direction]
        cell, turn = state.split(2, -1)
        return torch.cat([(cell + way * turn * succeeds).clamp(0, self.size), 1 - turn], -1)


class Drone(Piece):
    start, controls, coordinates = (0.0, 0.0, 0.0), 4, ("x", "y", "turn")

    def step(self, state: Tensor, control: Tensor, noise: Tensor) -> Tensor:
        return self.moved(state, control, noise >= 0.3)


class Intruder(Piece):
    def sample(self, noise: Tensor) -> Tensor:
        return noise.new_tensor([self.size - 1, self.size, 1]).expand(*noise.shape[:-1], 3)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        return self.moved(state, (4 * noise[..., 0]).long() % 4)


def mission_of(size: int, sight: int) -> dict:
    edges, intruder = [-0.5, size + 0.5], Intruder(size)
    # Up to R = 2, the square of sight has the same cells as the disc through its corners.
    camera = {"range": math.hypot(sight, sight) + 0.05, "fov_deg": 360, "alpha": 1, "falloff": math.inf}
    return {
        "formula": f"(distance(intruder) > 0.5) U[0,{24 * size}] goal",
        "area": {"x": edges, "y": edges},
        "agent": Drone(size),
        "camera": camera | {"locates": 0.05},
        "targets": {"intruder": {"prior": intruder, "motion": intruder}},
        "regions": {"goal": {"kind": "circle", "center": [size, size], "radius": 0.3}},
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--episodes", type=int, default=2000)
    parser.add_argument("--seed", type=int, default=0)
    options = vars(parser.parse_args())
    for (size, sight), published in PUBLISHED.items():
        began = time.process_time()
        flights = prstl.simulate(mission_of(size, sight), particles=256, compile=False, progress=False, **options)
        figures = f"{flights.success_rate:.3f}, first score {flights.scores[:, 0].mean():.3f}, published {published}"
        print(f"N = {size}, R = {sight}: success {figures}; {time.process_time() - began:.0f} CPU s", flush=True)


if __name__ == "__main__":
    main()

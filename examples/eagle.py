"""Eagle's 1984 search for a moving target, posed through models of the user's own.

The cells of a 3 × 3 grid are numbered by row; a state is (column, row). Run: python examples/eagle.py
"""

import torch
from torch import Tensor

import torch_prstl as prstl

LOOKS = 10
MOVES = torch.tensor([[0.0, 0], [1, 0], [-1, 0], [0, 1], [0, -1]])
STAY = 0.4
OPTIMUM = {1: 0.7786, 2: 0.8631}  # as published, by starting cell


def place(cell: int) -> list[float]:
    return [(cell - 1) % 3, (cell - 1) // 3]


class Searcher:
    """Stays or moves to a neighbour; a move off the grid stays."""

    controls = len(MOVES)

    def __init__(self, cell: int) -> None:
        self.start = place(cell)

    def step(self, state: Tensor, control: Tensor) -> Tensor:
        return (state + MOVES.to(state.device)[control]).clamp(0, 2)


class SameCell:
    """Detects with certainty in the searcher's own cell."""

    def likelihood(self, agent: Tensor, target: Tensor) -> Tensor:
        return ((agent[..., 0] == target[..., 0]) & (agent[..., 1] == target[..., 1])).float()


class Evader:
    """Starts in cell 9. It moves only after a look, so a third coordinate says whether the looks have begun."""

    draws = 1

    def sample(self, noise: Tensor) -> Tensor:
        return noise.new_tensor([*place(9), 0]).expand(*noise.shape[:-1], 3)

    def step(self, state: Tensor, noise: Tensor) -> Tensor:
        cell, begun = state[..., :2], state[..., 2:]
        neighbours = cell[..., None, :] + MOVES.to(state.device)[1:]
        exists = ((neighbours >= 0) & (neighbours <= 2)).all(-1)
        pick = ((noise - STAY) / (1 - STAY) * exists.sum(-1, keepdim=True)).floor()
        chosen = exists & (exists.cumsum(-1) - 1 == pick)
        moved = torch.where(chosen.any(-1, keepdim=True) & (begun > 0), (neighbours * chosen[..., None]).sum(-2), cell)
        return torch.cat([moved, torch.ones_like(begun)], -1)


def mission(cell: int) -> dict:
    return {
        "formula": f"F[1,{LOOKS}] target",
        "area": {"x": [0, 2], "y": [0, 2]},
        "agent": Searcher(cell),
        "camera": SameCell(),
        "targets": {"target": {"prior": Evader(), "motion": Evader()}},
    }


def plan(cell: int, particles: int = 16_384) -> tuple[list[int], list[int]]:
    """The controls chosen, and the cells looked at, while the target stays unseen."""
    pilot = prstl.Pilot(mission(cell), particles=particles, device="cpu", compile=False)
    searcher = Searcher(cell)
    state, controls, cells = torch.tensor([searcher.start]).float(), [], []
    for _ in range(LOOKS):
        control = pilot.step(state, {"target": False})
        state = searcher.step(state, control)
        controls.append(int(control))
        cells.append(int(3 * state[0, 1] + state[0, 0]) + 1)
    return controls, cells


def exact_chance(cells: list[int]) -> float:
    """The chance of a detection, from the target's Markov chain."""
    places = torch.tensor([place(cell) for cell in range(1, 10)], dtype=torch.float64)
    adjacent = (torch.cdist(places, places, p=1) == 1).double()
    transition = STAY * torch.eye(9) + (1 - STAY) * adjacent / adjacent.sum(1, keepdim=True)
    unseen = torch.eye(9, dtype=torch.float64)[8]
    for cell in cells:
        unseen[cell - 1] = 0
        unseen = unseen @ transition
    return 1 - float(unseen.sum())


if __name__ == "__main__":
    for start, optimum in OPTIMUM.items():
        controls, cells = plan(start)
        estimate, error = prstl.route_probability(mission(start), [controls])
        print(f"From cell {start}: {cells}")
        print(f"  exact {exact_chance(cells):.4f}, sampled {estimate[0]:.4f} ± {error[0]:.4f}, optimum {optimum}")

"""The agent's dynamics x′ = f(x, u)."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.mission import schema
from torch_prstl.runtime.tensors import State, per_row


@runtime_checkable
class AgentModel(Protocol):
    @property
    def controls(self) -> int: ...

    @property
    def draws(self) -> int:
        """The uniform numbers that a step takes; 0 if it is deterministic."""

    def step(self, state: State, control: Int[Tensor, "..."], noise: Tensor | None = None) -> State:
        """`noise` is [..., draw]. Without it this is the *nominal* step, in which every draw is 0.5."""

    def dubins(self) -> "Uav | None":
        """The Dubins vehicle that it is, whose travel times have closed forms. None if they must be measured."""


class Uav(NamedTuple):
    """The paper's UAV: move at its speed along the old heading, then turn. Its state is x, y, heading."""

    speed: Float[Tensor, " row"]  # the greatest
    turns: Float[Tensor, "row control"]
    speeds: Float[Tensor, "row control"] | None  # None if there is only one, so that siblings share their position
    controls: int  # PyTorch 2.10 cannot trace a property of a named tuple
    draws: int = 0

    @staticmethod
    def of(agents: Sequence[schema.Agent]) -> "Uav":
        moves = [[(speed, math.radians(math.remainder(turn, 360))) for speed, turn in one.moves] for one in agents]
        speeds, turns = torch.tensor(moves).float().movedim(-1, 0).contiguous()
        return Uav(speeds.amax(1), turns, speeds if len(agents[0].speeds or ()) > 1 else None, turns.shape[1])

    def dubins(self) -> "Uav":
        return self

    def path(self, state: State, controls: Int[Tensor, "row option step"], wind: Float[Tensor, "row 2"]) -> State:
        """The state and those after each of the controls, [row, option, point], in closed form."""
        rows = torch.arange(len(controls), device=controls.device)[:, None, None]
        x, y, heading = (part.double()[:, None, None] for part in state)
        heading = heading + pad(self.turns[rows, controls].double().cumsum(-1), (1, 0))
        speed = self.speed[rows] if self.speeds is None else self.speeds[rows, controls]
        x = x + pad((speed * heading[..., :-1].cos() + wind[:, 0, None, None]).cumsum(-1), (1, 0))
        y = y + pad((speed * heading[..., :-1].sin() + wind[:, 1, None, None]).cumsum(-1), (1, 0))
        return x.float(), y.float(), (heading - math.tau * (heading / math.tau).round()).float()

    def step(self, state: State, control: Int[Tensor, "..."], noise: Tensor | None = None) -> State:
        """`control` has as many dimensions as the state's coordinates."""
        x, y, heading = state
        rows = per_row(torch.arange(self.turns.shape[0], device=x.device), control)
        speed = per_row(self.speed, x) if self.speeds is None else self.speeds[rows, control]
        turned = heading + self.turns[rows, control]
        return x + speed * heading.cos(), y + speed * heading.sin(), turned - math.tau * (turned / math.tau).round()

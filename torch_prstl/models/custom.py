"""Adapters for users' own models, which take and give plain [..., coordinate] tensors (docs/models.md)."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.inputs.errors import MissionError
from torch_prstl.models.camera import View
from torch_prstl.models.motion import Walk
from torch_prstl.runtime.tensors import State, join

DEFAULT_DRAWS = 4


def draws_of(model: Any) -> int:
    return int(getattr(model, "draws", DEFAULT_DRAWS))


def sample_custom(model: Any, noise: Tensor) -> Tensor:
    points = model.sample(noise[..., : draws_of(model)].float())
    return _checked(points, model, "sample", (*noise.shape[:-1], None))


class CustomAgent(NamedTuple):
    model: Any
    controls: int
    draws: int

    def step(self, state: State, control: Int[Tensor, "..."], noise: Tensor | None = None) -> State:
        *coordinates, control = torch.broadcast_tensors(*state, control, *(() if noise is None else noise.unbind(-1)))[
            : len(state) + 1
        ]
        before, drawn = torch.stack(coordinates, -1), []
        if self.draws:
            drawn = [(before.new_full((), 0.5) if noise is None else noise).expand(*control.shape, self.draws)]
        return _checked(self.model.step(before, control, *drawn), self.model, "step", before.shape).unbind(-1)

    def dubins(self) -> None:
        return None


class CustomSensor(NamedTuple):
    model: Any

    def likelihood(self, agent: State, target: State, rough: bool = False) -> Tensor:
        agents, targets = join(agent), join(target)
        shape = torch.broadcast_shapes(agents.shape[:-1], targets.shape[:-1])
        chance = self.model.likelihood(agents.expand(*shape, -1), targets.expand(*shape, -1))
        return _checked(chance, self.model, "likelihood", shape).clamp(0, 1)

    def detects(self, agent: State, target: State, luck: Tensor) -> Tensor:
        return self.likelihood(agent, target) > luck

    def view(self, stride: Float[Tensor, " row"]) -> View:
        """It is taken to see all round, as far as its `range` or else half a step."""
        declared = getattr(self.model, "range", None)
        sight = stride / 2 if declared is None else torch.full_like(stride, float(declared))
        return View(sight, torch.full_like(stride, math.pi), (math.pi / 2) * sight * sight)


class MixedMotion(NamedTuple):
    """Targets of which some move by their users' models (None for those that walk), each in its own dimension."""

    walk: Walk
    models: tuple[Any, ...]
    dimensions: tuple[int, ...]
    built_in: tuple[bool, ...]  # neither the prior nor the motion is the user's
    draws: int

    def step(self, points: State, noise: Tensor) -> State:
        walkers = (*points[:2], points[-1]) if self.walk.covered else points[:2]
        walked = self.walk.step(walkers, noise)
        defaults = join((*walked[:2], *points[2 : len(points) - self.walk.covered], *walked[2:]))
        before = join(points)
        noise = noise.expand(*before.shape[:-1], -1)
        moved = []
        for index, (model, size) in enumerate(zip(self.models, self.dimensions, strict=True)):
            if model is None:
                moved.append(defaults[:, index])
                continue
            own = before[:, index, :, :size]
            after = _checked(model.step(own, noise[:, index, :, : draws_of(model)]), model, "step", own.shape)
            moved.append(torch.cat([after, before[:, index, :, size:]], -1))
        return tuple(coordinate.contiguous() for coordinate in torch.stack(moved, 1).unbind(-1))

    def repeated(self, targets: tuple[int, ...]) -> "MixedMotion":
        lists = (
            (*each, *(each[target] for target in targets)) for each in (self.models, self.dimensions, self.built_in)
        )
        return MixedMotion._make([self.walk.repeated(targets), *lists, self.draws])


def _checked(result: Any, model: Any, method: str, shape: Sequence[Any]) -> Tensor:
    """`result` as float32, if it has `shape`, in which None stands for any size."""
    if isinstance(result, Tensor) and result.ndim == len(shape):  # noqa: SIM102
        if all(wanted is None or size == wanted for size, wanted in zip(result.shape, shape, strict=True)):
            return result.float()
    got = list(result.shape) if isinstance(result, Tensor) else type(result).__name__
    wanted = ["coordinates" if size is None else size for size in shape]
    raise MissionError(f"{type(model).__name__}.{method} must return a tensor of shape {wanted}, not {got}")

"""Keeps a drone clear of its team mates, whose routes are known.

Separation holds from step to step because every drone always has a whole route that is clear of the others'. A plan
that ends early is completed by an *escape*: one control held for good, which for a UAV is a circle or a straight line,
perhaps after a few steps of another.
"""

import itertools
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.team import closest
from torch_prstl.models.world import World
from torch_prstl.runtime.tensors import State, join, per_row, position

# Escapes are made of at most so many of the controls. The first of two is held for so many steps.
MOST_ESCAPE_CONTROLS = 5
SWERVE = 3
ELEMENTS_AT_ONCE = 1 << 21


class Traffic(NamedTuple):
    places: Float[Tensor, "row mate point 2"]  # now, and after each step
    room: Float[Tensor, "row mate step"]  # the distance to keep during each leg; 0 where there is none to keep

    def intrusion(self, places: Float[Tensor, "row option point 2"], margin: Float[Tensor, " row"]) -> Tensor:
        """[row, option, 2]: by how much each route comes too close, over all its legs; and within `margin` of that."""
        parts = []
        most = max(1, ELEMENTS_AT_ONCE // (places.shape[1] * self.room[0].numel()))
        for own, theirs, room, wider in zip(*(part.split(most) for part in (places, *self, margin)), strict=True):
            x, y = (own[:, :, None] - theirs[:, None]).unbind(-1)
            short = room[:, None] - closest((x[..., :-1], y[..., :-1]), (x[..., 1:], y[..., 1:]))
            wary = short + ((room > 0) * per_row(wider, room))[:, None]
            parts.append(torch.stack([one.clamp(min=0).sum((2, 3)) for one in (short, wary)], -1))
        return torch.cat(parts)


def rolled_out(world: World, state: State, controls: Int[Tensor, "row option step"]) -> Tensor:
    """[row, option, point, state]: the present state, and that after each control, in the steady wind."""
    if (uav := world.agent.dubins()) is not None:
        return join(uav.path(state, controls, world.wind))
    states = [tuple(part[:, None].expand(controls.shape[:2]) for part in state)]
    for control in controls.unbind(2):
        states.append(world.advance(states[-1], control))
    return join(tuple(torch.stack(part, 2) for part in zip(*states, strict=True)))


def places_of(poses: Float[Tensor, "*batch state"]) -> Float[Tensor, "*batch 2"]:
    return join(position(poses.unbind(-1)))


def with_escapes(controls: Int[Tensor, "row step"], count: int) -> Int[Tensor, "row option step"]:
    """Each way to go on from where `controls` turn to −1. The agent has `count` controls."""
    picks = sorted({round(at * (count - 1) / (MOST_ESCAPE_CONTROLS - 1)) for at in range(MOST_ESCAPE_CONTROLS)})
    first, then = controls.new_tensor(list(itertools.product(picks, picks))).T[..., None]
    is_swerving = ((controls < 0).cumsum(1) <= SWERVE)[:, None]
    return torch.where(controls[:, None] >= 0, controls[:, None], torch.where(is_swerving, first, then))


def completed(
    world: World, state: State, controls: Int[Tensor, "row step"], traffic: Traffic | None, margin: Tensor
) -> tuple[Int[Tensor, "row step"], Bool[Tensor, " row"]]:
    """The controls with the escape that stays nearest, of those that are clear; and whether any is."""
    options = with_escapes(controls, world.agent.controls) if (controls < 0).any() else controls[:, None]
    places = places_of(rolled_out(world, state, options))
    rows = torch.arange(len(controls), device=controls.device)
    away = (places - places[rows, 0, (controls >= 0).sum(1)][:, None, None]).norm(dim=-1)[..., 1:]
    cost = (away * (controls < 0)[:, None]).amax(-1)
    intrusion = cost.new_zeros(*cost.shape, 2) if traffic is None else traffic.intrusion(places, margin)
    for part in intrusion.unbind(-1):
        part = torch.where(cost < torch.inf, part, torch.inf)
        cost = torch.where(part > part.amin(1, keepdim=True), torch.inf, cost)
    best = cost.argmin(1)
    return options[rows, best], intrusion[rows, best, 0] == 0

"""Where a route might usefully go: to each target in each scenario and on average, and into the goal regions."""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.sample import Scenarios
from torch_prstl.planning.tour.scenarios.worth import Worth
from torch_prstl.runtime.tensors import join, position, zip_tensors


class Places(NamedTuple):
    points: Float[Tensor, "row place 2"]
    weights: Float[Tensor, "row place"]
    follows: Int[Tensor, "row place"]  # the drift with which it moves
    reach: Float[Tensor, "row place"]  # how far from it a visit may be


def drifts_of(scenarios: Scenarios) -> Float[Tensor, "row drift point 2"]:
    """Displacements from now on: none, and then that of each target's mean."""
    if not scenarios.targets:
        return scenarios.gusts.new_zeros(len(scenarios.past), 1, scenarios.gusts.shape[1] + 1, 2)
    means = torch.stack([part[:, :, 0].mean(-1) for part in position(scenarios.targets)], -1)
    return pad(means - means[:, :, :1], (0, 0, 1, 0, 1, 0))


def places_for(scene: Scene, scenarios: Scenarios, worth: Worth, wants: Float[Tensor, "part goal"]) -> Places:
    """Those that the failures of a route with this `worth` point to weigh most. `wants` has the goals of each part."""
    outlines = join(scene.outlines)
    inward = torch.arange(outlines.shape[2], device=outlines.device)[:, None] % 4 / 3
    # Whatever the route fails at, another of the goals may do better.
    need = (
        scene.config.proposals.goal_weight
        + 2 * (1 - worth.chance) / max(wants.shape[1], 1)
        + ((1 - worth.parts[:, 0, :, None]) * wants).amax(1)
    )
    weights = (need[..., None] / outlines.shape[2]).expand(outlines.shape[:3]).flatten(1)
    points = outlines + inward * (outlines.mean(2, keepdim=True) - outlines)
    goals = Places(
        pad(points.flatten(1, 2), (0, 0, 0, 1)),
        *(pad(part, (0, 1)) for part in (weights, weights.long() * 0, weights * 0)),
    )
    if not scenarios.targets:
        return goals
    return zip_tensors(lambda parts: torch.cat(parts, 1), [_of_targets(scene, scenarios, worth), goals])


def _of_targets(scene: Scene, scenarios: Scenarios, worth: Worth) -> Places:
    points = join(tuple(part[:, :, 0, 0] for part in position(scenarios.targets)))
    nearness = scene.world.nearness
    weights = (
        worth.failing[:, 0] + scene.config.proposals.target_weight * worth.matters[:, 0, :, None]
    ) / points.shape[2]
    total = weights.sum(-1, keepdim=True).sqrt()  # so that a target with few failures still has its turn
    weights = torch.cat([weights / total.clamp(min=1e-9), total / 2], 2)
    points = torch.cat([points, points.mean(2, keepdim=True)], 2)
    reach = scene.scales.sight[:, None, None].repeat(1, *weights.shape[1:])
    if nearness is not None:  # a target's places take turns between the camera's reach and that of each predicate
        for at, owner in enumerate(nearness.owners):
            turns = slice(nearness.owners[:at].count(owner), None, nearness.owners.count(owner) + 1)
            reach[:, owner, turns] = scene.config.proposals.beyond * nearness.squares[:, at, None].clamp(min=0).sqrt()
    follows = torch.arange(1, points.shape[1] + 1, device=points.device)[:, None].expand_as(weights)
    return Places(points.flatten(1, 2), weights.flatten(1), follows.flatten(1), reach.flatten(1))

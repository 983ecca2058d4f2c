"""Priors as maps from uniform noise, [..., draw], to states, [..., coordinate]. They run once, on the CPU."""

from collections import defaultdict
from collections.abc import Sequence

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.inputs.fields import Pair
from torch_prstl.mission import schema
from torch_prstl.models.custom import draws_of, sample_custom
from torch_prstl.models.drift import COORDINATES, ensembles_of, first_step
from torch_prstl.models.motion import has_cover
from torch_prstl.runtime.tensors import State

Noise = Float[Tensor, "*batch draw"]
Points = Float[Tensor, "*batch coordinate"]

# One draw picks a part or a cell, two place the point, and one says whether it starts under cover.
BUILT_IN_DRAWS = 4


def prior_draws(mission: schema.Mission) -> int:
    priors = [target.prior for target in mission.targets.values()]
    return max([BUILT_IN_DRAWS, *(draws_of(prior.model) for prior in priors if isinstance(prior, schema.Custom))])


def sample_targets(missions: Sequence[schema.Mission], noise: Float[Tensor, "row target count draw"]) -> State:
    """Every row's targets, each coordinate [row, target, count]. Shorter states are padded with zeros."""
    rows_of = defaultdict(list)
    for row, mission in enumerate(missions):
        rows_of[id(mission)].append(row)
    place = max([2, *target_dimensions(missions[0])])
    width = place + COORDINATES * any(ensembles_of(missions[0])) + has_cover(missions[0])
    states = torch.zeros(width, *noise.shape[:3], dtype=torch.float32)
    for rows in rows_of.values():
        mission = missions[rows[0]]
        for index, target in enumerate(mission.targets.values()):
            draws = noise[rows, index].double()
            points = sample(target.prior, mission.area, draws).float().movedim(-1, 0)
            if isinstance(target.prior, schema.ForecastPrior):
                points, states[place, rows, index] = points[:2], points[2]
                states[place + 1, rows, index] = first_step(mission, index)
            states[: len(points), rows, index] = points
            if target.cover is not None:
                states[-1, rows, index] = (draws[..., 3] < target.cover.share).float()
    return tuple(states)


def target_dimensions(mission: schema.Mission) -> tuple[int, ...]:
    """How many coordinates each target's prior gives."""
    noise = torch.full((1, prior_draws(mission)), 0.5)
    priors = [target.prior for target in mission.targets.values()]
    return tuple(sample_custom(one.model, noise).shape[-1] if isinstance(one, schema.Custom) else 2 for one in priors)


def sample(prior: schema.Section, area: schema.Area, noise: Noise) -> Points:
    low, high = noise.new_tensor([area.x, area.y]).T
    match prior:
        case schema.Custom():
            return sample_custom(prior.model, noise)
        case schema.GaussianPrior():
            return _mixture([1.0], [prior.mean], [prior.std], low, high, noise)
        case schema.MixturePrior():
            weights, means, stds = zip(*((part.weight, part.mean, part.std) for part in prior.parts), strict=True)
            return _mixture(weights, means, stds, low, high, noise)
        case schema.ForecastPrior():
            member = _choose(noise.new_tensor(prior.ensemble.mass), noise[..., 0])
            return torch.cat([noise.new_tensor(prior.ensemble.starts)[member], member[..., None]], -1)
        case schema.MapPrior():
            cells = prior.cells
            cell = _choose(noise.new_tensor(cells.mass), noise[..., 0])
            return noise.new_tensor(cells.centres)[cell] + noise.new_tensor(cells.sizes)[cell] * (noise[..., 1:3] - 0.5)
    return low + (high - low) * noise[..., 1:3]


def _mixture(
    weights: Sequence[float],
    means: Sequence[Pair],
    stds: Sequence[Pair],
    low: Tensor,
    high: Tensor,
    noise: Noise,
) -> Points:
    """Gaussians cut to the area, by their inverse distribution functions. The cut reweighs the parts."""
    mean = noise.new_tensor(means)
    std = noise.new_tensor(stds).clamp(min=1e-12)
    below = torch.special.ndtr((low - mean) / std)
    above = torch.special.ndtr((high - mean) / std)
    part = _choose(noise.new_tensor(weights) * (above - below).prod(-1), noise[..., 0])
    quantile = below[part] + (above - below)[part] * noise[..., 1:3]
    return (mean[part] + std[part] * torch.special.ndtri(quantile)).clamp(low, high)


def _choose(mass: Float[Tensor, " option"], draw: Tensor) -> Tensor:
    total = mass.cumsum(0)
    return torch.searchsorted(total, draw * total[-1], right=True).clamp(max=len(mass) - 1)

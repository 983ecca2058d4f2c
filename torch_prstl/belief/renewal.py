"""Fresh particles: resampling when the weights degenerate, and recovery when no particle explains a look."""

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, Looks, PerTarget, degenerate, joint_likelihood, systematic
from torch_prstl.belief.located import error_of, is_located, report_density
from torch_prstl.models.camera import Camera
from torch_prstl.models.drift import walk_of
from torch_prstl.models.motion import Walk
from torch_prstl.models.noise import Keys, Stream, uniform
from torch_prstl.runtime.tensors import State, map_tensors, take_rows, zip_tensors

# Copies scatter by no more than this share of the camera's sight.
WIDEST_SCATTER = 1 / 3


def resample(
    looks: Looks,
    belief: Belief,
    pairs: Int[Tensor, " pair"],
    spread: Float[Tensor, "row target"],
    keys: Keys,
    time: Int[Tensor, "#row 1"],
) -> Float[Tensor, " pair"]:
    """Resample, in place, those of these beliefs that are degenerate. Gives their spreads; `spread` is before the look.

    Few of a row's beliefs are degenerate at once, so each pair of a row and a target becomes a row of its own.
    """
    _, targets, count = belief.weights.shape
    row, target = pairs // targets, pairs % targets
    keys, time = (keys, time) if len(keys) == 1 else take_rows((keys, time), row)

    def own(part: Tensor) -> Tensor:
        return part.expand(len(spread), *part.shape[1:])[row, target, None]

    draws = torch.arange(len(keys), device=row.device)
    offset, noise = (
        uniform(keys, time, stream, (targets, *shape))[draws, target, None]
        for stream, shape in ((Stream.RESAMPLING, (1,)), (Stream.JITTER, (count, 3)))
    )
    worn = map_tensors(own, belief)
    walk, movable = walk_of(looks[0][0].motion, spread, holds_members=True)
    chosen = systematic(worn.weights, offset, count)
    drawn, is_copy = worn.chosen(chosen), chosen == chosen.roll(1, -1)
    if movable is not None:
        is_copy = is_copy & own(movable[None])
    looks = [
        (take_rows(world, row), Evidence(take_rows(evidence.agent, row), *map_tensors(own, evidence[1:])))
        for world, evidence in looks
    ]
    # The fewer particles that carry the weight, the wider the gaps between them.
    spacing = own(spread)[..., None] * worn.weights.square().sum(-1, keepdim=True).sqrt()
    for world, _ in looks:
        if isinstance(world.camera, Camera):
            spacing = torch.minimum(spacing, WIDEST_SCATTER * world.camera.sight()[:, None, None])
    fresh = drawn._replace(points=_scatter(looks, map_tensors(own, walk), drawn.points, is_copy, spacing, noise))
    fresh = _where(degenerate(worn), fresh, worn)
    zip_tensors(lambda pair: pair[0].index_put_((row, target), pair[1][:, 0]), [belief, fresh])
    return fresh.spread()[:, 0]


def _scatter(looks: Looks, walk: Walk, points: State, is_copy: Tensor, spacing: Tensor, noise: Tensor) -> State:
    """Part the copies of a particle, as far as their own motion will not."""
    reach = (spacing.square() - walk.speed.square()).clamp(min=0).sqrt()
    shift = (2 * noise[..., :2] - 1) * (3**0.5 * reach[..., None])
    moved = (*walk.confine(points[0] + shift[..., 0], points[1] + shift[..., 1]), *points[2:])
    # Metropolis' rule keeps the copies consistent with the look that made them.
    accepted = is_copy & (noise[..., 2] * joint_likelihood(looks, points) < joint_likelihood(looks, moved))
    return tuple(torch.where(accepted, new, old) for new, old in zip(moved, points, strict=True))


def recover(
    looks: Looks,
    belief: Belief,
    lost: PerTarget,
    area: Float[Tensor, "row 2 2"],
    keys: Keys,
    time: int | Tensor,
) -> Belief:
    """Start the `lost` beliefs again from the first of `looks`: within the view after a sighting, or round its
    position if it has one; anywhere after a miss. The others count too, unless they contradict it.

    If even that explains nothing, the look is impossible under the models, and the belief stays.
    """
    (world, evidence), (_, targets, count) = looks[0], belief.weights.shape
    u, v = uniform(keys, time, Stream.RECOVERY, (2, targets, count)).expand(len(lost), -1, -1, -1).unbind(1)
    (west, east), (south, north) = area[..., None, None].permute(1, 2, 0, 3, 4)
    x, y = west + (east - west) * u, south + (north - south) * v
    seen = evidence.seen[..., None]
    if isinstance(world.camera, Camera):
        agent = tuple(part[:, None, None] for part in evidence.agent)
        view_x, view_y = world.camera.point_in_view(
            agent, torch.minimum(world.camera.range, 2 * world.camera.sight()), u, v
        )
        x, y = torch.where(seen, view_x, x), torch.where(seen, view_y, y)
    if evidence.where is not None:
        located, reach = is_located(evidence.where), 6 * error_of(world)
        x = torch.where(located, evidence.where[..., :1] + reach * (u - 0.5), x)
        y = torch.where(located, evidence.where[..., 1:] + reach * (v - 0.5), y)
    points = (x, y, *belief.points[2:])
    if world.covered:
        points = (*points[:-1], torch.where(seen, 0.0, points[-1]))
    weights = evidence.likelihood(world, points)
    if evidence.where is not None:  # a report from outside the view is believed, since the view is only a model
        unseeable = located & ~(weights.sum(-1, keepdim=True) > 0)
        weights = torch.where(unseeable, report_density(world, points, evidence.where, torch.ones_like(x)), weights)
    # Targets keep to the area, unless the view holds none of it.
    within = (x >= west) & (x <= east) & (y >= south) & (y <= north)
    for factor in (within, *(other.likelihood(theirs, points) for theirs, other in looks[1:])):
        weights = torch.where((weights * factor).sum(-1, keepdim=True) > 0, weights * factor, weights)
    total = weights.sum(-1, keepdim=True)
    return _where(lost & (total[..., 0] > 0), Belief(points, weights / total, belief.history), belief)


def _where(chosen: PerTarget, new: Belief, old: Belief) -> Belief:
    mask = chosen[..., None]
    points = tuple(torch.where(mask, fresh, stale) for fresh, stale in zip(new.points, old.points, strict=True))
    history = old.history
    if history is not None and new.history is not None:
        history = torch.where(mask[..., None], new.history, history)
    return Belief(points, torch.where(mask, new.weights, old.weights), history)

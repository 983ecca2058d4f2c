"""Each signal as a place to visit: where it is, and how fast a search there finds it."""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.belief.filter import systematic
from torch_prstl.models.batch import State, position, spread
from torch_prstl.models.regions import Point
from torch_prstl.models.world import World
from torch_prstl.planning.knobs import K, S
from torch_prstl.planning.relevance import Relevance
from torch_prstl.planning.task import Situation
from torch_prstl.planning.travel import Scales, steps_to

PerSignal = Float[Tensor, "row signal"]


class Goals(NamedTuple):
    """A belief is summed up by a few of its particles, its landmarks; a region by points on its outline."""

    outlines: Point  # each [row, region, landmark]
    appeal: Float[Tensor, "row signal landmark"]  # 0 for a landmark that forbidden regions hide
    anchor: Point  # each [row, signal]: the landmark with most others near it
    rate: PerSignal  # the chance of a sighting a step, while searching there
    patience: PerSignal  # steps of flight over which a landmark loses its pull


def landmarks_of(situation: Situation) -> tuple[State, Point]:
    """Particles that stand for each belief, [row, target, landmark], and points round each region."""
    chosen = systematic(situation.belief.weights, 0.5, S["probes"])
    points = tuple(part.gather(-1, chosen) for part in situation.belief.points)
    outlines = [region.outline(S["probes"]) for region in situation.world.regions]
    empty = points[0].new_zeros(len(chosen), 0, S["probes"])
    x, y = (torch.cat([empty, *(outline[axis][:, None] for outline in outlines)], 1) for axis in (0, 1))
    return points, (x, y)


def survey(
    world: World, scales: Scales, landmarks: State, outlines: Point, relevant: Relevance, remaining: Tensor
) -> Goals:
    targets, count = landmarks[0].shape[1:]
    x, y = torch.cat([landmarks[0], outlines[0]], 1), torch.cat([landmarks[1], outlines[1]], 1)
    is_target = (torch.arange(x.shape[1], device=x.device) < targets)[:, None]
    exposed = ~_walled_in(world, (x, y), torch.where(is_target, spread(scales.sight, x), 0.0), relevant, targets)

    # A look at one landmark covers the share of the others that lie within its footprint. A wide belief has
    # no landmarks that near, so the kernel widens and its count is scaled back.
    square = (x[..., None] - x[:, :, None]).square() + (y[..., None] - y[:, :, None]).square()
    footprint = spread(scales.footprint / math.tau, x)
    width = torch.maximum(footprint, square.mean(-1).mean(-1, keepdim=True) / (2 * count))
    company = ((square / (-2 * width[..., None])).clamp(min=-30).exp().sum(-1) - 0.9) / (count - 0.9)
    density = company * exposed * footprint / width
    # A slow agent mostly looks again at what it has just seen.
    freshness = (scales.speed * 2 * scales.sight * scales.half_angle.clamp(max=1) / scales.footprint).clamp(max=1)
    rate = K["rate"] * density.mean(-1) * freshness[:, None]
    patience = torch.minimum(K["soft"] / rate.clamp(min=1e-9), K["softmax"] * remaining).clamp(min=1)
    rate = torch.where(is_target[:, 0], rate, exposed.any(-1).float())
    densest = density.argmax(-1, keepdim=True)
    anchor = x.gather(-1, densest)[..., 0], y.gather(-1, densest)[..., 0]
    appeal = exposed * torch.where(is_target, (K["dens"] * (company / company.amax(-1, keepdim=True)).log()).exp(), 1.0)
    return Goals(outlines, appeal, anchor, rate, torch.where(is_target[:, 0], patience, 0.5))


def _walled_in(
    world: World, point: Point, sight: Tensor, relevant: Relevance, targets: int
) -> Bool[Tensor, "row signal landmark"]:
    """Whether a landmark lies out of sight within a region that is forbidden for as long as it is of use."""
    hidden = torch.zeros_like(point[0], dtype=torch.bool)
    for index, region in enumerate(world.regions):
        lasting = (relevant.fatal[:, targets + index, None] | ~relevant.useful).all(-1) & relevant.useful.any(-1)
        hidden = hidden | (lasting[..., None] & (region.distance(point) < -sight))
    return hidden


def travel_times(
    world: World,
    scales: Scales,
    goals: Goals,
    agent: State,
    landmarks: State,
    unseen: Float[Tensor, "row target _beam _control landmark"],
) -> Float[Tensor, "row signal beam control"]:
    """Steps from each candidate to each goal: a soft minimum over the landmarks that it has not yet looked at."""
    targets = landmarks[0].shape[1]
    agent = tuple(part[:, None, :, :, None] for part in agent)

    def nearest(points: Point, weights: Tensor, patience: Tensor, by_camera: bool) -> Tensor:
        steps = steps_to(world, scales, agent, (points[0][:, :, None, None], points[1][:, :, None, None]), by_camera)
        # (1 + x/4)^−4 stands in for exp(−x): it is cheaper, and far landmarks never vanish.
        scale = 4 * patience[..., None, None]
        pull = (1 / (1 + steps / scale[..., None])).square().square()
        mean = (weights * pull).sum(-1) / weights.sum(-1)
        return scale * (mean.clamp(min=1e-36).rsqrt().sqrt() - 1)

    appeal = goals.appeal[:, :, None, None] + 1e-6
    times = [nearest(position(landmarks), appeal[:, :targets] * (unseen + 0.01), goals.patience[:, :targets], True)]
    if world.regions:
        times.append(nearest(goals.outlines, appeal[:, targets:], goals.patience[:, targets:], False))
    return torch.cat([part.expand(-1, -1, *unseen.shape[2:4]) for part in times], 1)

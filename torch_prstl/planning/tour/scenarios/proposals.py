"""Random changes to a route, for the local search. Each is of one of three kinds.

- A *detour* leaves the path at some step, visits up to three places, and rejoins it at a later point. With no visit
  that is a shortcut, and the stretch between may instead be flown backwards, as in 2-opt.
- A *bend* pulls a stretch of the path toward a place, or pushes it away.
- A *direct* change gives a stretch one control, or cuts it out.

Places are drawn mostly from the scenarios in which the route now fails, so that a proposal tends to remove a failure.
A length is drawn as a power of a uniform number, and so is mostly short.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.places import Places
from torch_prstl.planning.tour.scenarios.roadmap import Roadmap
from torch_prstl.planning.tour.scenarios.steering import Guide, rerouted
from torch_prstl.runtime.tensors import per_row, running_sum

VISITS = 3

PerOption = Float[Tensor, "row option"]


class Draws(NamedTuple):
    """The uniform numbers of one proposal."""

    kind: PerOption
    placing: PerOption  # whether it is made now, at any step, or where the route comes nearest to its first place
    start: PerOption
    length: PerOption
    width: PerOption
    further: PerOption
    visits: PerOption
    backwards: PerOption
    stays: PerOption  # or, for a bend, whether it pushes
    size: PerOption
    choice: PerOption


NOISE_SHAPE = (1 + VISITS, len(Draws._fields))


class _Visits(NamedTuple):
    points: Float[Tensor, "row option visit 3"]
    follows: Int[Tensor, "row option visit"]
    dwells: Int[Tensor, "row option visit"]


class _Stretch(NamedTuple):
    """Of the path, which a proposal changes."""

    start: Int[Tensor, "row option"]
    end: Int[Tensor, "row option"]
    nearest: Int[Tensor, "row option"]  # the point that is nearest to the first visit
    width: PerOption  # of a bend, in steps
    gap: Float[Tensor, "row option 2"]  # from that point to the visit


def proposed(
    scene: Scene,
    controls: Int[Tensor, "row step"],
    path: Float[Tensor, "row point 3"],
    places: Places,
    drifts: Float[Tensor, "row drift sampled 2"],
    noise: Float[Tensor, "row option part draw"],
    roadmap: Roadmap | None,
) -> Guide:
    """Changes to the route with these `controls`, which was to fly `path`. Options 0 and 1 keep those two."""
    config = scene.config.proposals
    draws = Draws._make(noise[:, :, 0].unbind(-1))
    span = drifts.shape[2] - 1
    is_new = torch.arange(noise.shape[1], device=noise.device) > 1
    is_direct = draws.kind < config.direct
    is_bent = (draws.kind > 1 - config.bends) & is_new
    start = (draws.start.square() * span).long() * (draws.placing > config.at_once)
    visits = _visits(scene, path, places, start, span, noise[:, :, 1:])
    is_near = draws.placing > 1 - config.at_nearest
    stretch = _stretch(path[:, : span + 1, :2], visits, drifts, start, draws, (is_near | is_bent, is_bent))
    stretch = stretch._replace(start=stretch.start * is_new, end=stretch.end.clamp(max=controls.shape[1]) * is_new)
    points, follows = _waypoints(scene, path, visits, stretch, draws, (is_new & ~is_bent, is_bent))

    step = torch.arange(controls.shape[1], device=controls.device)
    kept = torch.where(step < stretch.start[..., None], controls[:, None], -1)
    fixed = torch.where(is_direct[..., None], _direct(scene, controls, stretch.start, span, draws), kept)
    fixed[:, 0], fixed[:, 1] = controls, -1
    origins = path[..., :2].gather(1, stretch.start[..., None].expand(-1, -1, 2))
    return rerouted(Guide(fixed, points, follows), origins, roadmap)


def _visits(
    scene: Scene, path: Tensor, places: Places, start: Tensor, span: int, noise: Float[Tensor, "row option visit draw"]
) -> _Visits:
    """Most are near one of the `places`, and face it. The others are anywhere near the `start`, or on the path."""
    config = scene.config.proposals
    dwell, source, pick, bearing, distance, beside = noise.unbind(-1)[:6]
    row = torch.arange(len(path), device=path.device)[:, None, None]
    total = running_sum(places.weights)
    place = (
        torch.searchsorted(total, (pick * total[:, -1:, None]).flatten(1)).view_as(pick).clamp(max=total.shape[1] - 1)
    )
    is_place = (source < config.at_places) & (total[:, -1:, None] > 0)
    is_on_path = source > 1 - config.on_path
    point = torch.where(is_on_path, (pick * (path.shape[1] - 1)).long(), start[..., None])
    centre = torch.where(is_place[..., None], places.points[row, place], path[row, point, :2])
    wander = per_row(config.wander * scene.scales.speed, distance) * distance.square() * ~is_on_path
    radius = torch.where(is_place, places.reach[row, place] * distance.sqrt() * (beside < 0.6), wander)
    angle, dwell = math.tau * bearing, (dwell - 0.4).clamp(min=0) / 0.6
    offset = -radius[..., None] * torch.stack([angle.cos(), angle.sin()], -1)
    dwells = 1 + (dwell * dwell.square() * min(span, config.longest_dwell)).long()
    return _Visits(torch.cat([centre + offset, angle[..., None]], -1), places.follows[row, place] * is_place, dwells)


def _stretch(
    path: Tensor, visits: _Visits, drifts: Tensor, start: Tensor, draws: Draws, kinds: tuple[Tensor, Tensor]
) -> _Stretch:
    is_near, is_bent = kinds
    span = path.shape[1] - 1
    row = torch.arange(len(path), device=path.device)[:, None]
    gaps = visits.points[:, :, :1, :2] + drifts[row, visits.follows[..., 0]] - path[:, None]
    # A path may pass a place several times, and each pass should have its chance.
    jitter = (0.37 * torch.arange(span + 1, device=path.device) + 9 * draws.choice[..., None]).sin()
    nearest = (gaps.square().sum(-1) * (2 + jitter)).argmin(-1)
    width = 2 * (math.log(span / 2 + 1) * draws.width.square()).exp()
    before = (nearest - width * (1 + is_bent) * (0.3 + 0.7 * draws.start)).long().clamp(0, span - 1)
    start = torch.where(is_near, before, start)
    end = torch.where(is_near, 2 * nearest - start, start + (draws.length * draws.length.square() * span).long())
    end = torch.where(draws.length < 0.15, start, end)
    end = end + ((span - end).clamp(min=0) * (draws.further / 0.3)).long() * (draws.further < 0.3)
    gap = gaps.gather(2, nearest[..., None, None].expand(-1, -1, 1, 2))[:, :, 0]
    return _Stretch(start, torch.where(is_bent, start, end), nearest, width, gap)


def _waypoints(
    scene: Scene,
    path: Tensor,
    visits: _Visits,
    stretch: _Stretch,
    draws: Draws,
    kinds: tuple[Bool[Tensor, "row option"], ...],
) -> tuple[Float[Tensor, "row option waypoint 3"], Int[Tensor, "row option waypoint"]]:
    """From the stretch's start on: the stretch backwards, each visit for its dwell, and the rest of the path."""
    config = scene.config.proposals
    is_detour, is_bent = kinds
    steps = path.shape[1] - 1
    device = path.device
    is_reversed = is_detour & (draws.backwards < config.backwards)
    number = torch.arange(1, VISITS + 1, device=device)
    count = sum(draws.visits > edge for edge in (0.2, 0.7, 0.9)) * (is_detour & ~is_reversed)
    dwells = visits.dwells + steps * ((draws.stays < config.stays)[..., None] & (number == count[..., None]))
    ends = torch.cat(
        [((stretch.end - stretch.start) * is_reversed)[..., None], dwells * (number <= count[..., None])], -1
    ).cumsum(-1)
    entry = torch.arange(steps + 2, device=device)
    end = stretch.end[..., None]
    piece = (entry[:, None] >= ends[:, :, None]).sum(-1)
    along = torch.where(piece == 0, end - entry, end + 1 + entry - ends[..., -1:]).clamp(0, steps)
    is_visit = (piece > 0) & (piece <= VISITS)
    visit = (piece - 1).clamp(0, VISITS - 1)

    gap = stretch.gap.square().sum(-1).sqrt().clamp(min=1e-9)
    furthest = scene.scales.speed[:, None] * stretch.width / gap
    pull = torch.where(draws.stays < config.pushes, -furthest / 2, furthest.clamp(max=1)) * draws.size * is_bent
    pull = (
        pull[..., None]
        * (-((along - stretch.nearest[..., None]) / stretch.width[..., None]).square()).clamp(min=-30).exp()
    )
    flown = (
        path[torch.arange(len(path), device=device)[:, None, None], along]
        + pull[..., None] * pad(stretch.gap, (0, 1))[:, :, None]
    )
    visited = visits.points.gather(2, visit[..., None].expand(-1, -1, -1, 3))
    return torch.where(is_visit[..., None], visited, flown), visits.follows.gather(2, visit) * is_visit


def _direct(scene: Scene, controls: Tensor, start: Tensor, span: int, draws: Draws) -> Int[Tensor, "row option step"]:
    """A stretch is overwritten, inserted or cut out."""
    step = torch.arange(controls.shape[1], device=controls.device)
    start = start[..., None]
    length = (1 + draws.length.square().square() * span).long()[..., None]
    shift = torch.where(draws.size < 0.6, 0, torch.where(draws.size < 0.8, 1, -1))[..., None] * length
    source = torch.where(step < start, step, step - shift).clamp(0, len(step) - 1)
    kept = controls[:, None].expand_as(source).gather(2, source)
    is_changed = (step >= start) & (step < start + length) & (shift >= 0)
    return torch.where(is_changed, (draws.choice * scene.world.agent.controls).long()[..., None], kept)

"""Turns a list of waypoints into controls, for any agent: pure pursuit with a lookahead of two steps.

A path that the agent has flown, given as one waypoint for each step, is flown again exactly. So a route can be changed
in one place, by changing its waypoints there, and keep its shape everywhere else.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.roadmap import Roadmap
from torch_prstl.planning.tour.scenarios.traces import Routes
from torch_prstl.runtime.tensors import State, join, per_row, position


class Guide(NamedTuple):
    """What each option is steered by."""

    fixed: Int[Tensor, "row option step"]  # controls that are given; the waypoints begin with the first that is −1
    points: Float[Tensor, "row option waypoint 3"]  # x, y and a heading; one that is repeated is dwelt at
    follows: Int[Tensor, "row option waypoint"]  # the drift with which each moves


def rerouted(guide: Guide, origins: Float[Tensor, "row option 2"], roadmap: Roadmap | None) -> Guide:
    """With corners between the waypoints that a wall parts. The first waypoint is flown to from the `origins`."""
    if roadmap is None:
        return guide
    points, entries = guide.points, guide.points.shape[2]
    starts = torch.cat([origins[:, :, None], points[:, :, :-1, :2]], 2)
    jumps = (_length(*(points[..., :2] - starts).unbind(-1)) > roadmap.room[:, None, None]).nonzero().unbind(1)
    corners = roadmap.ways(jumps[0], starts[jumps], points[jumps][:, :2])[1]
    is_corner = ~corners[..., 0].isnan()
    counts = torch.zeros_like(guide.follows).index_put_(jumps, is_corner.sum(1))
    places = (1 + counts).cumsum(2) - 1
    entry = torch.arange(entries, device=points.device)
    source = torch.searchsorted(places, entry.expand_as(places).contiguous())
    points = points.gather(2, source[..., None].expand_as(points))
    follows = guide.follows.gather(2, source)
    at = (places - counts)[jumps][:, None] + torch.arange(corners.shape[1], device=points.device)
    jump, corner = (is_corner & (at < entries)).nonzero().unbind(1)
    slots = jumps[0][jump], jumps[1][jump], at[jump, corner]
    points[..., :2][slots], follows[slots] = corners[jump, corner], 0
    return Guide(guide.fixed, points, follows)


def steered(scene: Scene, start: State, guide: Guide, drifts: Float[Tensor, "row drift point 2"]) -> Routes:
    """The routes from `start`. `drifts` are displacements from now on."""
    (rows, options, _), entries, device = guide.fixed.shape, guide.points.shape[2], guide.fixed.device
    # Each waypoint is laid out with the two after it, so that a step needs one lookup.
    three = (torch.arange(entries, device=device)[:, None] + torch.arange(3, device=device)).clamp(max=entries - 1)
    points = guide.points[:, :, three].flatten(0, 2)
    follows = (
        guide.follows[:, :, three] + per_row(torch.arange(rows, device=device), points[None]) * drifts.shape[1]
    ).flatten(0, 2)
    drifts = pad(drifts, (0, 1)).flatten(0, 1)
    firsts = torch.arange(rows * options, device=device).view(rows, -1) * entries
    pursuit = _Pursuit(tuple(part[:, None].expand(-1, options) for part in start), 0 * firsts, firsts * 0 + torch.inf)
    states, controls = [pursuit.state], []
    for step, fixed in enumerate(guide.fixed.unbind(2)):
        at = firsts + pursuit.waypoint.clamp(max=entries - 1)
        pursuit, control = _step(
            scene, pursuit, points[at] + drifts[:, min(step + 1, drifts.shape[1] - 1)][follows[at]], fixed
        )
        states.append(pursuit.state)
        controls.append(control)
    return Routes(torch.stack(controls, 2), join(tuple(torch.stack(part, 2) for part in zip(*states, strict=True))))


class _Pursuit(NamedTuple):
    state: State
    waypoint: Int[Tensor, "row option"]  # the present one
    distance: Float[Tensor, "row option"]  # to that a step ago; inf if it is new


def _step(
    scene: Scene, pursuit: _Pursuit, points: Float[Tensor, "row option 3 3"], fixed: Int[Tensor, "row option"]
) -> tuple[_Pursuit, Int[Tensor, "row option"]]:
    """One control, and where it leads. `points` are the next three waypoints."""
    config = scene.config.steering
    world = scene.world
    unit = scene.scales.speed[:, None]
    xs, ys, headings = points.unbind(-1)
    controls = torch.arange(world.agent.controls, device=fixed.device)
    is_free = fixed < 0
    after = world.advance(tuple(part[..., None] for part in pursuit.state), controls[None, None])
    x, y = position(after)
    near = _length(xs[..., :1] - x, ys[..., :1] - y)
    aim = (near.amin(-1, keepdim=True) < config.reached * unit[..., None]).long()
    aim_x, aim_y = xs.gather(2, aim), ys.gather(2, aim)
    if (uav := world.agent.dubins()) is None:
        then = world.advance(
            tuple(part[..., None] for part in after),
            controls[None, None, None, :: -(-len(controls) // config.most_followers)],
        )
        then_x, then_y = position(then)
        cost = near + _length(aim_x[..., None] - then_x, aim_y[..., None] - then_y).amin(-1)
    else:
        dx = aim_x - per_row(world.wind[:, 0], x) - x
        dy = aim_y - per_row(world.wind[:, 1], y) - y
        cos, sin, fastest = after[2].cos(), after[2].sin(), unit[..., None]
        along = fastest if uav.speeds is None else (dx * cos + dy * sin).clamp(per_row(uav.speeds.amin(1), x), fastest)
        # Of two headings that both lead away, the one that leads away less is better.
        facing = (dx * cos + dy * sin) / (_length(dx, dy) + fastest) + 0.5 * (after[2] - headings[..., :1]).cos() * (
            near < fastest
        )
        cost = near + _length(dx - along * cos, dy - along * sin) - config.heading * fastest * facing
    control = torch.where(is_free, cost.argmin(-1), fixed)
    state = tuple(part.expand_as(cost).gather(2, control[..., None]) for part in after)
    x, y = position(state)
    here, ahead, further = _length(xs - x, ys - y).unbind(-1)
    # A waypoint within the turning circle can only be passed.
    is_passed = (here < 2 * unit / scene.scales.turn[:, None].clamp(max=1)) & (here >= ahead.minimum(pursuit.distance))
    is_done = is_free & (is_passed | (here < config.reached * unit))
    index = pursuit.waypoint + is_done + (is_done & (ahead < here) & (further != ahead))
    return _Pursuit(
        tuple(part[..., 0] for part in state), index, here.masked_fill(is_done | ~is_free, torch.inf)
    ), control


def _length(dx: Tensor, dy: Tensor) -> Tensor:
    """Unlike `hypot`, it rounds the same way wherever an element stands in a batch."""
    return (dx * dx + dy * dy).sqrt()

"""One iteration of the paper's forward search (Section IV): candidates are ranked by Prob′ of the run so far.

`extend` has static shapes and never waits for the device, so it compiles as one graph.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.world import World
from torch_prstl.planning.beam.clock import Clock, propagate
from torch_prstl.planning.beam.loop import take_beams
from torch_prstl.planning.stepwise.keep_out import margin, meeting_chances
from torch_prstl.planning.stepwise.traces import LOST_CONJUNCT, branch, prune, relaxed_scores, since
from torch_prstl.planning.task import Task
from torch_prstl.planning.travel import Scales, steps_outside
from torch_prstl.runtime.tensors import State, at_time, per_row, position, stored

# Ranks are logs in float64. Entering a forbidden region ranks below a conjunct that scores 0.
INTRUSION = -1e8
RISK = -10.0
# What a step is worth when the score cannot tell candidates apart.
TIE_BREAK = 1e-9
# A density has tails where particles have none. This much stands in for them, fading with distance.
FLOOR = 1e-3
# Where in the view the camera is taken to look, as a share of its range.
GAZE = 0.6


class Rules(NamedTuple):
    task: Task
    lookahead: int
    stops_early: bool  # once all beams agree on the first control


class Scene(NamedTuple):
    """What stays the same throughout one search."""

    world: World
    scales: Scales
    forbidden: Bool[Tensor, "row region time"]
    unsafe: Bool[Tensor, "row control"]  # as the first control
    weights: Float[Tensor, "row target particle"]
    sought: Float[Tensor, "row signal"]  # the share of FLOOR that a signal gets; 0 if it cannot help the mission
    fresh: Float[Tensor, "row signal"]  # 1 if it is sought and has not been true yet


class Beams(NamedTuple):
    agent: State  # each coordinate [row, beam]
    points: State  # the particles, which all beams share
    penalty: Float[Tensor, "row beam"]  # for forbidden regions; −inf marks an empty beam
    misses: Float[Tensor, "row signal beam time"]  # the traces, as log(1 − p)


class Outcome(NamedTuple):
    depth: Int[Tensor, " row"]  # at which the search ended, and until then 0
    conjuncts: Float[Tensor, "row conjunct"]  # the best candidate's log scores
    misses: Float[Tensor, "row signal time"]  # and its trace
    candidates: Int[Tensor, " row"]
    routes: Int[Tensor, "row beam depth"]


def extend(rules: Rules, rows: tuple[Scene, Beams, Outcome], clock: Clock) -> tuple[Beams, Outcome]:
    """Branch on every control, score, and keep the best: the paper's new-branch and pruning equations."""
    scene, beams, outcome = rows
    world, fan, (count, width) = scene.world, scene.world.agent.controls, beams.penalty.shape

    def flat(part: Tensor) -> Tensor:
        return part.expand(count, width, fan).flatten(1)

    before = tuple(part[..., None] for part in beams.agent)
    controls = torch.arange(fan, device=beams.penalty.device)
    after = tuple(stored(part) for part in world.advance(before, controls[None, None]))
    ends = tuple(stored(flat(part)) for part in after)
    points = propagate(world, beams.points, clock)
    blur = stored(margin(world, scene.scales, clock.depth))
    meeting = stored(meeting_chances(world, before, after, blur).expand(-1, -1, width, fan).flatten(2))

    chance = torch.cat([expected_sightings(world, after, points, scene.weights[:, :, None]), meeting], 1)
    remoteness = _remoteness(scene, ends, points)
    ahead = since(clock.time, beams.misses)[None]
    # (1 + x/8)^−8 is like exp(−x) nearby, but still tells far candidates apart.
    fade = (1 / (1 + remoteness.clamp(max=1e4) / 8)).square().square().square()
    latest = stored((-torch.maximum(chance, FLOOR * fade * per_row(scene.sought, fade))).log1p())
    misses = stored(branch(beams.misses, latest, ahead)).flatten(2, 3)
    conjuncts = relaxed_scores(rules.task, misses, clock.time)
    # Until a window opens every candidate scores 0. Then those near what is still sought come first.
    distance = (remoteness.sqrt() * per_row(scene.fresh, fade)).sum(1)
    rank = conjuncts.double().clamp(min=LOST_CONJUNCT).sum(1)
    rank = rank - torch.where((conjuncts == -torch.inf).any(1), distance * 1e-3, 0.0)

    risk = meeting * at_time(scene.forbidden, clock.time)[..., None]
    crowding = 2 * INTRUSION * (scene.unsafe & (clock.depth == 1))[:, None].double()
    penalty = stored(flat(beams.penalty[..., None] + crowding) + torch.where(risk > 0.5, INTRUSION, RISK * risk).sum(1))
    rank = rank + penalty - TIE_BREAK * steps_outside(scene.scales, ends)
    best = rank.argsort(dim=1, descending=True, stable=True)[:, :width]
    parent = stored(best // fan)
    agent = tuple(stored(part.gather(1, best)) for part in ends)
    kept = Beams(agent, points, penalty.gather(1, best), prune(beams.misses, latest, best, parent, ahead))

    alive = kept.penalty > -torch.inf
    routes = outcome.routes.gather(1, parent[..., None].expand_as(outcome.routes))
    is_new = torch.arange(1, rules.lookahead + 1, device=best.device) == clock.depth
    routes = torch.where(alive[..., None], torch.where(is_new, (best % fan).int()[..., None], routes), -1)
    agreed = ((routes[..., 0] == routes[:, :1, 0]) | ~alive).all(1) & rules.stops_early
    new = Outcome(
        clock.depth * (agreed | (clock.depth >= rules.lookahead)),
        take_beams(conjuncts, best[:, :1])[:, :, 0],
        take_beams(misses, best[:, :1])[:, :, 0],
        outcome.candidates + (penalty > -torch.inf).sum(1),
        routes,
    )
    has_ended = outcome.depth > 0
    return kept, Outcome(*[torch.where(per_row(has_ended, old), old, new[at]) for at, old in enumerate(outcome)])


def expected_sightings(
    world: World, agent: State, points: State, weights: Float[Tensor, "row target _beam particle"]
) -> Float[Tensor, "row target candidate"]:
    """The camera kernel: the chance of a sighting from each pose [row, beam, control] under the predicted belief."""
    agent = tuple(part[:, None, :, :, None] for part in agent)
    points = tuple(part[:, :, None, None] for part in points)
    detection = (world.detection(agent, points, rough=True) * weights[:, :, :, None]).sum(-1)
    return world.alarm(detection.flatten(2)).clamp(max=1 - 1e-6)


def _remoteness(scene: Scene, ends: State, points: State) -> Float[Tensor, "row signal candidate"]:
    """The squared distance from each belief's mean and each region, in units of the camera's reach or of a step."""
    scales = scene.scales
    unit = torch.maximum(scales.sight, scales.speed)
    x, y = _ahead(scene, ends, GAZE * scales.sight)
    mean_x, mean_y = ((scene.weights * part).sum(-1)[..., None] for part in points[:2])
    squares = [(x[:, None] - mean_x).square() + (y[:, None] - mean_y).square()]
    next_point = _ahead(scene, ends, scales.speed)
    squares += [region.distance(next_point).clamp(min=0).square()[:, None] for region in scene.world.regions]
    square = torch.cat(squares, 1)
    return square / per_row(unit * unit, square)


def _ahead(scene: Scene, agent: State, distance: Tensor) -> tuple[Tensor, Tensor]:
    x, y = position(agent)
    if scene.world.agent.dubins() is None:
        return x, y
    return stored(x + per_row(distance, x) * agent[2].cos()), stored(y + per_row(distance, x) * agent[2].sin())

"""One iteration of the paper's forward search (Section IV), for every episode at once.

`extend` has static shapes and never waits for the device, so it compiles as one graph.
"""

from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.world import World
from torch_prstl.planning.search.keep_out import margin, meeting_chances
from torch_prstl.planning.travel import Scales, steps_outside
from torch_prstl.runtime.tensors import State, at_time, stored

# Ranks are logs in float64. These put a lost conjunct below any score, and an intrusion below that.
LOST_CONJUNCT = -1e6
INTRUSION = -1e8
RISK = -10.0
# What a step is worth when the score cannot tell candidates apart.
TIE_BREAK = 1e-9


class Clock(NamedTuple):
    """Where the search stands. Tensors, so that a new step is no new graph."""

    time: Int[Tensor, ""]  # the step being added
    depth: Int[Tensor, ""]  # 1 for the first
    remaining: Int[Tensor, ""]  # steps from `time` to the horizon
    noise: Float[Tensor, "target particle draw"]


class Scene(NamedTuple):
    """What stays the same throughout one search."""

    world: World
    scales: Scales
    banned: Bool[Tensor, "row region time"]
    unsafe: Bool[Tensor, "row control"]  # as the first control
    context: Any  # the score's own


class Legs(NamedTuple):
    """The paper's new candidates: every beam, extended by every control."""

    agent: State  # each coordinate broadcasts to [row, beam, control]
    ends: State  # the same, as [row, candidate]
    points: State  # the forecast particles
    meeting: Float[Tensor, "row region candidate"]


class Appraisal(NamedTuple):
    rank: Float[Tensor, "row candidate"]
    conjuncts: Float[Tensor, "row conjunct candidate"]  # log scores
    misses: Float[Tensor, "row signal candidate time"]  # the traces that were scored, as log(1 − p)
    pending: Any  # for `Score.remember`


class Survivors(NamedTuple):
    candidate: Int[Tensor, "row beam"]
    parent: Int[Tensor, "row beam"]
    agent: State


@runtime_checkable
class Score(Protocol):
    """Ranks candidates. `memory` is what it carries along each beam."""

    def appraise(self, scene: Scene, memory: Any, legs: Legs, clock: Clock) -> Appraisal: ...

    def remember(self, scene: Scene, memory: Any, legs: Legs, pending: Any, kept: Survivors, clock: Clock) -> Any: ...


class Rules(NamedTuple):
    score: Score
    lookahead: int
    stops_early: bool


class Outcome(NamedTuple):
    """Follows the search until it is settled, and then stands still."""

    settled: Bool[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]
    misses: Float[Tensor, "row signal time"]  # the best candidate's trace
    candidates: Int[Tensor, " row"]
    routes: Int[Tensor, "row beam depth"]


class Beams(NamedTuple):
    agent: State  # each coordinate [row, beam]
    points: State
    penalty: Float[Tensor, "row beam"]  # for forbidden regions; −inf marks an empty beam
    memory: Any
    outcome: Outcome


def extend(rules: Rules, rows: tuple[Scene, Beams], clock: Clock) -> Beams:
    """Branch on every control, score, and keep the best: the paper's new-branch and pruning equations."""
    scene, beams = rows
    world, outcome = scene.world, beams.outcome
    count, width = beams.penalty.shape
    controls = torch.arange(world.agent.controls, device=beams.penalty.device)
    fan = world.agent.controls

    def flat(part: Tensor) -> Tensor:
        return part.expand(count, width, fan).flatten(1)

    before = tuple(part[..., None] for part in beams.agent)
    after = tuple(stored(part) for part in world.advance(before, controls[None, None]))
    ends = tuple(stored(flat(part)) for part in after)
    blur = stored(margin(world, scene.scales, clock.depth))
    meeting = stored(meeting_chances(world, before, after, blur).expand(-1, -1, width, fan).flatten(2))
    legs = Legs(after, ends, forecast(world, beams.points, clock), meeting)
    appraisal = rules.score.appraise(scene, beams.memory, legs, clock)

    risk = meeting * at_time(scene.banned, clock.time)[..., None]
    crowding = 2 * INTRUSION * (scene.unsafe & (clock.depth == 1))[:, None].double()
    penalty = stored(flat(beams.penalty[..., None] + crowding) + torch.where(risk > 0.5, INTRUSION, RISK * risk).sum(1))
    rank = appraisal.rank + penalty - TIE_BREAK * steps_outside(scene.scales, ends)
    best = rank.argsort(dim=1, descending=True, stable=True)[:, :width]
    kept = Survivors(best, stored(best // fan), tuple(stored(part.gather(1, best)) for part in ends))
    alive = penalty.gather(1, best) > -torch.inf
    routes = outcome.routes.gather(1, kept.parent[..., None].expand_as(outcome.routes))
    is_new = torch.arange(1, rules.lookahead + 1, device=best.device) == clock.depth
    routes = torch.where(alive[..., None], torch.where(is_new, (best % fan).int()[..., None], routes), -1)
    control = routes[:, 0, 0].long()

    agreed = ((routes[..., 0] == control[:, None]) | ~alive).all(1) & rules.stops_early
    ready = agreed | (clock.depth >= rules.lookahead)
    conjuncts, misses = (take_beams(part, best[:, :1])[:, :, 0] for part in (appraisal.conjuncts, appraisal.misses))
    done = outcome.settled
    outcome = Outcome(
        done | ready,
        torch.where(done[:, None], outcome.conjuncts, conjuncts),
        torch.where(done[:, None, None], outcome.misses, misses),
        outcome.candidates + torch.where(done, 0, (penalty > -torch.inf).sum(1)),
        torch.where(done[:, None, None], outcome.routes, routes),
    )
    memory = rules.score.remember(scene, beams.memory, legs, appraisal.pending, kept, clock)
    return Beams(kept.agent, legs.points, penalty.gather(1, best), memory, outcome)


def forecast(world: World, points: State, clock: Clock) -> State:
    """Where the points may be one step later."""
    return tuple(stored(part) for part in world.motion.step(points, clock.noise[:, : points[0].shape[-1]]))


def expected_sightings(
    world: World, agent: State, points: State, weights: Float[Tensor, "row target _beam particle"]
) -> Float[Tensor, "row target candidate"]:
    """The camera kernel: the chance of a sighting from each pose [row, beam, control] under the forecast belief."""
    agent = tuple(part[:, None, :, :, None] for part in agent)
    points = tuple(part[:, :, None, None] for part in points)
    detection = (world.detection(agent, points, rough=True) * weights[:, :, :, None]).sum(-1)
    return world.alarm(detection.flatten(2)).clamp(max=1 - 1e-6)


def rank_of(conjuncts: Float[Tensor, "row conjunct candidate"]) -> Float[Tensor, "row candidate"]:
    """The log score, except that a conjunct which scores 0 leaves the others their say."""
    return conjuncts.double().clamp(min=LOST_CONJUNCT).sum(1)


def take_beams(part: Tensor, index: Int[Tensor, "row beam"]) -> Tensor:
    """Select along the third dimension of [row, signal, beam, ...]."""
    rows, signals, beams = part.shape[:3]
    if torch.compiler.is_compiling():
        row = torch.arange(rows, device=part.device)[:, None, None]
        return part[row, torch.arange(signals, device=part.device)[:, None], index[:, None]]
    # This copies whole blocks, and indexing would copy one number at a time.
    places = torch.arange(rows * signals, device=part.device).view(rows, signals, 1) * beams + index[:, None]
    return part.flatten(0, 2).index_select(0, places.flatten()).unflatten(0, places.shape)

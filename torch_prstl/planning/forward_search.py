"""One iteration of the paper's forward search (Section IV), for every episode at once.

`extend` has static shapes and never waits for the device, so it compiles as one graph.
"""

from typing import Any, NamedTuple, Protocol

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.batch import State
from torch_prstl.models.world import World
from torch_prstl.planning.keep_out import can_escape, margin, meeting_chances
from torch_prstl.planning.travel import Scales

# Ranks are logs in float64. These put a lost conjunct below any score, and an intrusion below that.
LOST_CONJUNCT = -1e6
INTRUSION = -1e8
RISK = -10.0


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
    context: Any  # the score's own


class Legs(NamedTuple):
    """The paper's new candidates: every beam, extended by every control."""

    agent: State  # each coordinate broadcasts to [row, beam, control]
    points: State  # the forecast particles
    meeting: Float[Tensor, "row region beam control"]


class Appraisal(NamedTuple):
    rank: Float[Tensor, "row candidate"]
    conjuncts: Float[Tensor, "row conjunct candidate"]  # log scores
    pending: Any  # for `Score.remember`


class Survivors(NamedTuple):
    candidate: Int[Tensor, "row beam"]
    parent: Int[Tensor, "row beam"]
    agent: State


class Score(Protocol):
    """Ranks candidates. `memory` is what it carries along each beam."""

    def appraise(self, scene: Scene, memory: Any, legs: Legs, clock: Clock) -> Appraisal: ...

    def remember(self, scene: Scene, memory: Any, legs: Legs, pending: Any, kept: Survivors, clock: Clock) -> Any: ...


class Rules(NamedTuple):
    score: Score
    lookahead: int
    deepest: int  # beyond the lookahead, the search goes on only to find an escape
    seeks_escape: bool
    stops_early: bool


class Outcome(NamedTuple):
    """Follows the search until it is settled, and then stands still."""

    settled: Bool[Tensor, " row"]
    control: Int[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]
    candidates: Int[Tensor, " row"]
    routes: Int[Tensor, "row beam depth"]


class Beams(NamedTuple):
    agent: State  # each coordinate [row, beam]
    points: State
    penalty: Float[Tensor, "row beam"]  # for forbidden regions; −inf marks an empty beam
    escapes: Int[Tensor, "row control"]  # for each first control, the last depth with a way to stay out; else 0
    memory: Any
    outcome: Outcome


def extend(rules: Rules, rows: tuple[Scene, Beams], clock: Clock) -> Beams:
    """Branch on every control, score, and keep the best: the paper's new-branch and pruning equations."""
    scene, beams = rows
    world, outcome = scene.world, beams.outcome
    count, width = beams.penalty.shape
    controls = torch.arange(world.agent.controls, device=beams.penalty.device)
    fan = len(controls)

    def flat(part: Tensor) -> Tensor:
        return part.expand(count, width, fan).flatten(1)

    before = tuple(part[..., None] for part in beams.agent)
    after = world.advance(before, controls[None, None])
    blur = margin(world, scene.scales, clock.depth)
    meeting = meeting_chances(world, before, after, blur)
    legs = Legs(after, world.motion.step(beams.points, clock.noise), meeting.expand(-1, -1, width, fan))
    appraisal = rules.score.appraise(scene, beams.memory, legs, clock)

    risk = meeting * at_time(scene.banned, clock.time)[..., None, None]
    penalty = flat(beams.penalty[..., None] + (INTRUSION * (risk > 0.5) + RISK * risk.double()).sum(1))
    best = (appraisal.rank + penalty).argsort(dim=1, descending=True, stable=True)[:, :width]
    kept = Survivors(best, best // fan, tuple(flat(part).gather(1, best) for part in after))
    alive = penalty.gather(1, best) > -torch.inf
    routes = outcome.routes.gather(1, kept.parent[..., None].expand_as(outcome.routes))
    is_new = torch.arange(1, rules.deepest + 1, device=best.device) == clock.depth
    routes = torch.where(alive[..., None], torch.where(is_new, (best % fan).int()[..., None], routes), -1)
    control = routes[:, 0, 0].long()

    agreed = ((routes[..., 0] == control[:, None]) | ~alive).all(1) & rules.stops_early
    ready, escapes = agreed | (clock.depth >= rules.lookahead), beams.escapes
    if rules.seeks_escape:
        times = torch.arange(scene.banned.shape[-1], device=best.device)
        soon = (scene.banned & (times > clock.time) & (times <= clock.time + rules.lookahead)).any(-1)
        free = flat(can_escape(world, after, soon, blur, clock.remaining)) & (penalty > INTRUSION / 2)
        first = flat(torch.where(clock.depth == 1, controls, outcome.routes[..., :1]))
        escapes = torch.where((free[:, None] & (first[:, None] == controls[:, None])).any(-1), clock.depth, escapes)
        is_safe = escapes.gather(1, control[:, None])[:, 0] > 0
        ready = ready & is_safe
        control = torch.where(is_safe | (escapes.amax(1) == 0), control, escapes.argmax(1))

    conjuncts = appraisal.conjuncts.gather(2, best[:, None, :1].expand(-1, appraisal.conjuncts.shape[1], -1))[..., 0]
    done = outcome.settled
    outcome = Outcome(
        done | ready,
        torch.where(done, outcome.control, control),
        torch.where(done[:, None], outcome.conjuncts, conjuncts),
        outcome.candidates + torch.where(done, 0, (penalty > -torch.inf).sum(1)),
        torch.where(done[:, None, None], outcome.routes, routes),
    )
    memory = rules.score.remember(scene, beams.memory, legs, appraisal.pending, kept, clock)
    return Beams(kept.agent, legs.points, penalty.gather(1, best), escapes, memory, outcome)


def at_time(steps: Tensor, time: Tensor) -> Tensor:
    """steps[..., time], without reading `time` on the host."""
    return steps.index_select(-1, time[None])[..., 0]


def rank_of(conjuncts: Float[Tensor, "row conjunct candidate"]) -> Float[Tensor, "row candidate"]:
    """The log score, except that a conjunct which scores 0 leaves the others their say."""
    return conjuncts.double().clamp(min=LOST_CONJUNCT).sum(1)


def take_beams(part: Tensor, index: Int[Tensor, "row beam"]) -> Tensor:
    """Select along the third dimension of [row, signal, beam, ...]."""
    rows = torch.arange(part.shape[0], device=part.device)[:, None, None]
    return part[rows, torch.arange(part.shape[1], device=part.device)[:, None], index[:, None]]

"""One depth of the search, for every row at once. It has static shapes and never waits, so it compiles as one graph.

The order of candidates is lexicographic. First comes their *violation level*: the safety parts that they have violated,
then whether they are too late for the co-safety part, and then how long they take to get out of the margin. Among
equals the estimated chance of success decides, and then the slack before the formula's next deadline.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.special import ndtr

from torch_prstl.planning.beam.clock import Clock
from torch_prstl.planning.tour.automata.stack import Automata
from torch_prstl.planning.tour.constraints.hard import OUTSIDE, ConstraintStatus
from torch_prstl.planning.tour.constraints.risk import Bounds, overspending
from torch_prstl.planning.tour.interfaces import Accrued, Estimate, LeafValue, Rules, Scene, Step, Survivors
from torch_prstl.planning.tour.search.legs import Legs, fan_out, goal_distances, leg_error, steps_into, within_reach
from torch_prstl.planning.tour.search.pruning import Candidates, survivors_of
from torch_prstl.planning.tour.team.mates import MateLegs, MateLooks
from torch_prstl.planning.tour.value.detours import Detours
from torch_prstl.planning.travel import steps_outside
from torch_prstl.runtime.tensors import State, map_tensors, per_row, picked, position, stored

EMPTY = 1e9  # the violations of a beam that holds no route
INTRUSIONS = 16  # are counted up to one less than this


class Beams(NamedTuple):
    agent: State  # each coordinate [row, beam]
    constraint: Int[Tensor, "row beam"]
    violations: Float[Tensor, "row beam"]
    safe: Float[Tensor, "row beam"]  # the chance that no error in its legs violates the constraint
    intrusions: Float[Tensor, "row beam"]  # its first legs that lie within the margin, until it has got clear
    caution: Float[Tensor, "row beam"]  # the cost of the legs that pass near what is forbidden
    is_incumbent: Bool[Tensor, "row beam"]  # it is the route that the pilot already has
    accrued: Accrued


class Layer(NamedTuple):
    """The beams at one depth, best first, with what is needed to trace a route back through them."""

    parent: Int[Tensor, "row beam"]
    control: Int[Tensor, "row beam"]
    failed: Bool[Tensor, "row beam"]  # these three as in `ConstraintStatus`
    pending: Bool[Tensor, "row beam"]
    restricted: Bool[Tensor, "row beam"]
    viable: Bool[Tensor, "row beam"]  # it may yet meet its constraint, and is no duplicate
    beams: Beams
    estimate: Estimate


class Limits(NamedTuple):
    """As in the `Root`."""

    lookahead: Int[Tensor, " row"]
    goal_depth: Int[Tensor, " row"]
    safety_depth: Int[Tensor, " row"]
    clear_depth: Int[Tensor, " row"]


class Tally(NamedTuple):
    """The outcome of each row's search."""

    depth: Int[Tensor, " row"]  # at which it ended, and until then 0
    candidates: Int[Tensor, " row"]
    crowded: Bool[Tensor, " row"]  # a viable candidate was dropped for want of width


class Inputs(NamedTuple):
    """The inputs of `extend` whose first dimension has any length: the row, but for the last two."""

    scene: Scene
    limits: Limits
    incumbent: Int[Tensor, " row"]  # its control at this depth
    beams: Beams
    memory: Any  # the rollout's
    tally: Tally
    constrained: tuple[Legs, ConstraintStatus] | None  # None if there is no hard constraint
    mate_legs: MateLegs | None
    mate_looks: MateLooks | None
    leaf: LeafValue | None
    detours: Detours | None


class Shared(NamedTuple):
    clock: Clock
    automata: Automata | None
    bounds: Bounds


class _Pace(NamedTuple):
    late: Bool[Tensor, "row candidate"]  # no goal can be reached by its deadline
    slack: Float[Tensor, "row candidate"]  # the steps that it probably has to spare
    travel: Float[Tensor, "row candidate goal"]


def extend(rules: Rules, inputs: Inputs, shared: Shared) -> tuple[Layer, Any, Tally]:
    """Branch every beam on every control, judge the candidates, and keep the best. Also gives the rollout's memory."""
    scene, beams, memory, clock, rollout = inputs.scene, inputs.beams, inputs.memory, shared.clock, rules.rollout
    config, fan, targets = scene.config, scene.world.agent.controls, scene.sought.shape[1]

    # 1. Branch, and follow the hard constraint.
    legs, status = inputs.constrained or _unconstrained(rules, inputs, clock)
    old: Beams = map_tensors(lambda tensor: tensor.repeat_interleave(fan, 1), beams._replace(agent=()))
    detour = legs.nearest.new_zeros(1, 1, targets + len(rules.goals))
    if inputs.detours is not None:
        detour = stored(inputs.detours.at(scene.variant, position(legs.ends)))
    pace = _pace(rules, inputs, (legs, status), clock, detour[..., targets:])
    new = old if inputs.constrained is None and legs.spare is None else _guarded(scene, old, legs, status, clock)

    # 2. Roll the belief on, and back the value up.
    accrued, estimate = old.accrued, _certain(old.accrued)
    if rollout is not None:
        assert shared.automata is not None
        met = (legs.bands < OUTSIDE).float()
        step = Step(scene, clock, legs.agent, met, inputs.mate_looks, shared.automata, shared.bounds, inputs.leaf)
        prediction = rollout.observe(step, memory)
        travel = torch.cat([prediction.travel, pace.travel], -1) if rules.goals else prediction.travel
        travel = travel if inputs.detours is None else travel + detour / scene.scales.speed[:, None, None]
        prediction = prediction._replace(travel=within_reach(scene.world, travel, rules.goals))
        accrued, estimate = rollout.score(step, accrued, prediction)
        if scene.budgets.shape[1]:
            excess = overspending(accrued.spent, scene.budgets, config.constraints)
            estimate = estimate._replace(objective=estimate.objective - excess)

    # 3. Rank, and prune.
    control = inputs.incumbent
    is_incumbent = old.is_incumbent & (torch.arange(old.safe.shape[1], device=control.device) % fan == control[:, None])
    violations = new.violations
    violation_level = (INTRUSIONS * (2 * violations + (status.failed | pace.late)).double() + new.intrusions).clamp(
        max=EMPTY
    )
    tie_break = (
        config.search.haste
        * config.search.slack
        * (pace.slack.clamp(-1e4, 1e4) - steps_outside(scene.scales, legs.ends))
    )
    objective = estimate.objective + estimate.chance.double() * (new.safe - 1) + tie_break - new.caution
    ranked = Candidates(violation_level, objective, legs.ends, status.number, status.shape, is_incumbent)
    chosen, duplicate = survivors_of(rules, scene, ranked)
    if rollout is None:  # then a duplicate has nothing of its own, and is dropped even if there is room
        violations = torch.where(duplicate & ~is_incumbent, EMPTY, violations)

    viable = (violation_level < INTRUSIONS) & ~duplicate
    new = new._replace(agent=legs.ends, violations=violations, is_incumbent=is_incumbent, accrued=accrued)
    noted = status.failed, status.pending, status.restricted, viable, new, estimate
    layer = Layer(chosen // fan, chosen % fan, *map_tensors(lambda tensor: _of_chosen(tensor, chosen), noted))
    if rollout is not None:
        survivors = Survivors(chosen, layer.beams.agent, layer.estimate.missed, old.accrued, accrued)
        memory = rollout.select(step, prediction.memory, survivors)
    tally = inputs.tally
    is_open = inputs.tally.depth == 0
    count = viable.sum(1)
    ends = is_open & ~_goes_on(rules, inputs.limits, layer, clock, count)
    scored = (old.violations < EMPTY).sum(1) * is_open
    crowded = (count > rules.width) & is_open
    return (
        layer,
        memory,
        Tally(torch.where(ends, clock.depth, tally.depth), tally.candidates + scored, tally.crowded | crowded),
    )


def _guarded(scene: Scene, old: Beams, legs: Legs, status: ConstraintStatus, clock: Clock) -> Beams:
    """The candidates, with what their latest legs violate or put at risk."""
    config = scene.config
    error = leg_error(scene, clock.depth)
    margin = scene.world.margin

    def crossing(spread: Tensor) -> tuple[Tensor, Tensor]:
        """The chance that an error of this size takes the leg over an edge; or too near a mate, who errs too."""
        near = torch.zeros_like(old.safe) if legs.spare is None else ndtr(-legs.spare.abs() / (2**0.5 * spread))
        return status.risky * ndtr(-legs.nearest / spread), near

    over, near = crossing(error)
    violations = old.violations + status.violation
    intrusions = old.intrusions
    safe = old.safe * (1 - over) * (1 - status.overshoots / 2) * (1 - near)
    caution = old.caution
    if legs.spare is not None:
        violations = violations + config.constraints.wall_weight * (legs.spare < 0)
    if margin is not None:
        intrudes = status.intrudes & (legs.nearest < margin[:, None])
        intrudes = intrudes if legs.spare is None else intrudes | (legs.spare < 2 * margin[:, None])
        is_early = clock.depth <= intrusions + config.constraints.grace
        violations = violations + (intrudes & ~is_early)
        intrusions = (intrusions + (intrudes & is_early)).clamp(max=INTRUSIONS - 1)
        caution = caution + config.constraints.wariness * sum(crossing(error + margin[:, None]))
    caution = caution + config.team.wariness * near
    return old._replace(
        constraint=status.number, violations=violations, safe=safe, intrusions=intrusions, caution=caution
    )


def _of_chosen(part: Tensor, chosen: Int[Tensor, "row beam"]) -> Tensor:
    return part.gather(1, chosen if part.ndim == 2 else chosen[..., None].expand(-1, -1, part.shape[2]))


def _goes_on(rules: Rules, limits: Limits, layer: Layer, clock: Clock, viable: Tensor) -> Bool[Tensor, " row"]:
    """A search ends when its best beam has nothing left to do; a feasibility search also when no beam is viable."""
    depth = clock.depth
    busy = layer.pending[:, 0] & ((depth < limits.goal_depth) | (rules.rollout is None))
    busy = busy | (layer.restricted[:, 0] & (depth < limits.safety_depth)) | (depth < limits.clear_depth)
    busy = busy & (viable > 0) if rules.explores and rules.rollout is None else busy
    busy = busy | (layer.estimate.searching[:, 0] & (depth < limits.lookahead))
    busy = busy | (depth == 1) if rules.turns_first else busy  # the last turn is chosen one step later
    return busy & (clock.remaining > 0)


def _certain(accrued: Accrued) -> Estimate:
    """For a route that looks for nothing."""
    sure, none = accrued.survival, accrued.lost[..., :0]
    return Estimate(sure, sure.double(), accrued.lost, none, none, none, sure < 0)


def _unconstrained(rules: Rules, inputs: Inputs, clock: Clock) -> tuple[Legs, ConstraintStatus]:
    legs = fan_out(rules.turns_first > 0, (inputs.scene, inputs.beams.agent, inputs.mate_legs), clock.depth)
    zero = torch.zeros_like(legs.nearest)
    no = torch.zeros_like(legs.nearest, dtype=torch.bool)
    return legs, ConstraintStatus(zero.long(), zero, no, no, no, zero.long(), no, no, no, legs.bands.float())


def _pace(
    rules: Rules,
    inputs: Inputs,
    constrained: tuple[Legs, ConstraintStatus],
    clock: Clock,
    detour: Float[Tensor, "_row _candidate goal"],
) -> _Pace:
    scene, world, (legs, status) = inputs.scene, inputs.scene.world, constrained
    if not rules.goals:
        x = legs.ends[0]
        return _Pace(torch.zeros_like(status.failed), torch.full_like(x, torch.inf).double(), x.new_zeros(*x.shape, 0))
    way = least = goal_distances(world, legs.ends, rules.goals)
    time_left = picked(status.due, rules.goals, -1) - clock.time
    spare = (time_left - least / per_row(scene.top_speed, least)).amax(-1)
    if world.agent.dubins() is None:
        starts = (part.repeat_interleave(world.agent.controls, 1) for part in position(inputs.beams.agent))
        lead = scene.config.search.lead
        ahead = tuple(end + lead * (end - start) for start, end in zip(starts, position(legs.ends), strict=True))
        way = (least + goal_distances(world, ahead, rules.goals)) / 2
    # At its top speed, an agent that accelerates would seem to have time for any goal.
    slack = (time_left - (way + detour) / per_row(scene.scales.speed + world.wind.norm(dim=1), way)).amax(-1)
    # A leg meets a region on its way, so the step that does so begins half a step short of it on average.
    travel = least if rules.rollout is None else steps_into(scene, legs.ends, least) - 0.5
    return _Pace(status.pending & (spare < -1e-3), torch.where(status.pending, slack, torch.inf).double(), travel)

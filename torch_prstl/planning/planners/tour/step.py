"""One depth of the tour's search, for every row at once. It has static shapes and never waits, so it is one graph.

Candidates are ordered first by their standing with their promise: the bans that they have broken, then whether they are
too late for their duty. Among equals the forecast decides, and then the time to spare for the duty.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.agent import Uav
from torch_prstl.models.world import World
from torch_prstl.planning.planners.tour.company import UNREACHABLE, Help, Passing
from torch_prstl.planning.planners.tour.crowding import priorities, stages
from torch_prstl.planning.planners.tour.detours import Detours
from torch_prstl.planning.planners.tour.hunches import Hunches, listen_in_cases
from torch_prstl.planning.planners.tour.legs import Legs, fan_out, goal_distances, steps_into
from torch_prstl.planning.planners.tour.news import HASTE, Forecast, Hunt, blind, chase, listen
from torch_prstl.planning.planners.tour.outlook import Automata, Outlook
from torch_prstl.planning.planners.tour.promises import TRUE_BAN, Keeping
from torch_prstl.planning.planners.tour.risk import Bounds, overspending
from torch_prstl.planning.planners.tour.scene import Rules, Scene
from torch_prstl.planning.search.step import Clock
from torch_prstl.planning.travel import steps_outside
from torch_prstl.runtime.tensors import State, at_time, map_tensors, per_row, picked, position, stored

EMPTY = 1e9  # the standing of a beam that holds no route
# A user's agent may have momentum, so it is steered by where its latest leg would carry it in this many steps, too.
LEAD = 4
# Even a route with nothing left to win pays this much for a near miss.
WARINESS = 1e-2


class Beams(NamedTuple):
    agent: State  # each coordinate [row, beam]
    promise: Int[Tensor, "row beam"]
    breaches: Float[Tensor, "row beam"]  # EMPTY where there is no route
    safe: Float[Tensor, "row beam"]  # the chance that no error in its legs breaks the promise
    is_held: Bool[Tensor, "row beam"]  # it is the route that the pilot already has
    hunt: Hunt


class Trail(NamedTuple):
    """What is noted of each beam at each depth. The best is the first."""

    parent: Int[Tensor, "row beam"]
    control: Int[Tensor, "row beam"]
    failed: Bool[Tensor, "row beam"]
    owing: Bool[Tensor, "row beam"]
    banned: Bool[Tensor, "row beam"]
    promising: Bool[Tensor, "row beam"]  # it may yet keep its promise, and is no duplicate
    beams: Beams
    forecast: Forecast


class Bidding(NamedTuple):
    """How far each row's search is to go. These are as in a `Start`."""

    held: Int[Tensor, "row time"]  # at each depth, from 1 on
    hunt_depth: Int[Tensor, " row"]
    ban_depth: Int[Tensor, " row"]
    clear_depth: Int[Tensor, " row"]


class Tally(NamedTuple):
    """It stands still once a row's search has ended."""

    depth: Int[Tensor, " row"]  # at which it ended, and until then 0
    candidates: Int[Tensor, " row"]
    crowded: Bool[Tensor, " row"]  # a route that might have kept the promise was dropped for want of width


# The last two are by variant, not by row. They stand here because their first dimension too may have any length.
Rows = tuple[
    Scene,
    Bidding,
    Beams,
    Any,
    Tally,
    tuple[Legs, Keeping] | None,
    Passing | None,
    Help | None,
    Tensor | None,
    Detours | None,
]


def extend(rules: Rules, rows: Rows, shared: tuple[Clock, Automata | None, Bounds]) -> tuple[Trail, Any, Tally]:
    """Keep the best next legs. Also gives the eyes' memory."""
    scene, bidding, beams, memory, tally, promised, passing, help, values, detours = rows
    clock, automata, bounds = shared
    legs, keeping = promised or _unbound(rules, scene, beams, clock, passing)
    fan, targets = scene.world.agent.controls, scene.sought.shape[1]
    old: Beams = map_tensors(lambda part: part.repeat_interleave(fan, 1), beams._replace(agent=()))
    detour = legs.doubt.new_zeros(1, 1, targets + len(rules.goals))
    if detours is not None:
        detour = stored(detours.at(scene.variant, position(legs.ends)))
    late, ease, to_goals = _pace(rules, scene, beams.agent, legs, keeping, clock, detour[..., targets:])

    hunt, forecast, met = old.hunt, blind(old.hunt), (legs.bands < 3).float()
    if rules.eyes is not None:
        sight = rules.eyes.look(scene, memory, legs.agent, clock, help)
        travel = torch.cat([sight.travel, to_goals], -1) if rules.goals else sight.travel
        travel = travel if detours is None else travel + detour / scene.scales.speed[:, None, None]
        sight = sight._replace(travel=within_reach(scene.world, travel, rules.goals))
        if automata is None or values is None:
            hunt, forecast = chase(scene, hunt, sight)
        else:
            judge = listen_in_cases if isinstance(rules.eyes, Hunches) else listen
            hunt, forecast = judge(rules, scene, hunt, met, sight, Outlook(automata, values), bounds, clock.time, help)
            if scene.budgets.shape[1]:
                forecast = forecast._replace(rank=forecast.rank - overspending(hunt.spent, scene.budgets))

    breaches, safe, wariness = old.breaches, old.safe, None
    if promised is not None:
        breaches, safe = (
            breaches + keeping.breach,
            safe * (1 - keeping.risky * legs.doubt) * (1 - keeping.overshoots / 2),
        )
    if legs.crowding is not None:
        collides, wariness = legs.crowding
        breaches, safe = breaches + TRUE_BAN * collides, safe * (1 - wariness)
    held = at_time(bidding.held, clock.depth - 1)
    is_held = old.is_held & (torch.arange(safe.shape[1], device=safe.device) % fan == held[:, None])
    standing = (2 * breaches + (keeping.failed | late)).double().clamp(max=EMPTY)
    tie_break = HASTE / 10 * (ease.clamp(-1e4, 1e4) - steps_outside(scene.scales, legs.ends))
    rank = forecast.rank + forecast.chance.double() * (safe - 1) + tie_break
    rank = rank if wariness is None else rank - WARINESS * wariness
    chosen, duplicate = _choose(rules, scene, legs, keeping, rank, standing, is_held)
    if rules.eyes is None:  # then a duplicate has nothing of its own, and is dropped even if there is room
        breaches = torch.where(duplicate & ~is_held, EMPTY, breaches)

    promising = (standing == 0) & ~duplicate
    new = Beams(legs.ends, keeping.number, breaches, safe, is_held, hunt)
    notes = keeping.failed, keeping.owing, keeping.banned, promising, new, forecast
    trail = Trail(chosen // fan, chosen % fan, *map_tensors(lambda part: _of_chosen(part, chosen), notes))
    if rules.eyes is not None:
        memory = rules.eyes.remember(scene.world, sight.pending, chosen, trail.beams.agent, trail.forecast.missed)
    if isinstance(rules.eyes, Hunches) and automata is not None:
        memory = rules.eyes.follow(automata, scene, sight.pending, memory, chosen, met, (old.hunt, hunt))
    counts = (old.breaches < EMPTY).sum(1), promising.sum(1)
    return trail, memory, _tallied(rules, tally, bidding, trail, clock, *counts)


def _of_chosen(part: Tensor, chosen: Int[Tensor, "row beam"]) -> Tensor:
    return part.gather(1, chosen if part.ndim == 2 else chosen[..., None].expand(-1, -1, part.shape[2]))


def _tallied(
    rules: Rules, tally: Tally, bidding: Bidding, trail: Trail, clock: Clock, candidates: Tensor, promising: Tensor
) -> Tally:
    """A search ends when its best beam has nothing left to do; one for a promise alone also when none can keep it."""
    depth, is_open = clock.depth, tally.depth == 0
    busy = trail.owing[:, 0] | (trail.banned[:, 0] & (depth < bidding.ban_depth)) | (depth < bidding.clear_depth)
    busy = busy & (promising > 0) if rules.explores and rules.eyes is None else busy
    busy = busy | (trail.forecast.hunting[:, 0] & (depth < bidding.hunt_depth))
    busy = busy | (depth == 1) if rules.turns_first else busy  # the last turn is chosen one step later
    return Tally(
        torch.where(is_open & ~(busy & (clock.remaining > 0)), depth, tally.depth),
        tally.candidates + candidates * is_open,
        tally.crowded | ((promising > rules.width) & is_open),
    )


def within_reach(world: World, travel: Float[Tensor, "row route site"], goals: tuple[int, ...]) -> Tensor:
    """The travel, but for the sites whose signals this drone cannot make true."""
    if world.heeded is None:
        return travel
    targets = travel.shape[-1] - len(goals)
    sites = picked(world.heeded, [*range(targets), *(targets + goal for goal in goals)], 1)
    return torch.where(sites[:, None], travel, UNREACHABLE)


def _choose(
    rules: Rules, scene: Scene, legs: Legs, keeping: Keeping, rank: Tensor, standing: Tensor, is_held: Tensor
) -> tuple[Int[Tensor, "row beam"], Bool[Tensor, "row candidate"]]:
    """The survivors, best first, and which candidates are duplicates."""
    kinds = keeping.number, stages(keeping.shape, legs.ends, scene.grain, rules.gauges)
    priority, duplicate = priorities(rank, standing, legs.ends, scene.grain, *kinds, rules.width, rules.explores)
    # The held route comes second at worst, so that a plan is only ever replaced by a better one.
    best = priority.amin(1, keepdim=True)
    priority = torch.where(priority == best, -2.0, torch.where(is_held, -1.0, priority))
    return stored(priority.argsort(dim=1, stable=True)[:, : rules.width]), duplicate


def _unbound(rules: Rules, scene: Scene, beams: Beams, clock: Clock, passing: Passing | None) -> tuple[Legs, Keeping]:
    """The next legs of routes that have promised nothing."""
    legs = fan_out(rules.turns_first > 0, (scene.world, scene.scales, beams.agent, passing), clock.depth)
    none = torch.zeros_like(legs.doubt)
    return legs, Keeping._make([none.long(), none, *[none > 0] * 2, none.long(), *[none > 0] * 3, legs.bands.float()])


def _pace(
    rules: Rules,
    scene: Scene,
    before: State,
    legs: Legs,
    keeping: Keeping,
    clock: Clock,
    detour: Float[Tensor, "_row _candidate goal"],
) -> tuple[Tensor, Tensor, Tensor]:
    """Whether each candidate is too late for its duty, the steps that it has to spare, and the steps to each goal."""
    if not rules.goals:
        x = legs.ends[0]
        return torch.zeros_like(keeping.failed), torch.full_like(x, torch.inf).double(), x.new_zeros(*x.shape, 0)
    least = goal_distances(scene.world, legs.ends, rules.goals)
    time_left = picked(keeping.due, rules.goals, -1) - clock.time
    spare = (time_left - least / per_row(scene.top_speed, least)).amax(-1)
    way = least
    if not isinstance(scene.world.agent, Uav):
        starts = (part.repeat_interleave(scene.world.agent.controls, 1) for part in position(before))
        lead = tuple(end + LEAD * (end - start) for start, end in zip(starts, position(legs.ends), strict=True))
        way = (least + goal_distances(scene.world, lead, rules.goals)) / 2
    # At its top speed, an agent that accelerates would seem to have time for any goal.
    ease = (time_left - (way + detour) / per_row(scene.scales.speed + scene.world.wind.norm(dim=1), way)).amax(-1)
    # A leg meets a region on its way, so the step that does so begins half a step short of it on average.
    travel = (
        least if rules.eyes is None else steps_into(scene.world, scene.scales, legs.ends, scene.outlines, least) - 0.5
    )
    return keeping.owing & (spare < -1e-3), torch.where(keeping.owing, ease, torch.inf).double(), travel

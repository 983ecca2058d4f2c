"""Measures the sketch of a mission that `induction.py` solves, by flying searches for one target at a time.

A first search from the start gives the chance of a sighting at each step after arrival, and the poses from which the
target is likely to be seen, and so the flights from there to the other sites. The belief after a typical sighting then
serves for more searches: one that comes back to the target later, and some that stay on it, after one sighting and
after two in a row, by when a fast agent may be past it. Nothing here knows of any particular camera, agent or motion,
so a user's own are measured like the built-in ones.
"""

from collections.abc import Callable

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, thinned, update
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.planning.planners.tour.detours import Detours
from torch_prstl.planning.planners.tour.induction import RETURN, RUN, STAY, Sketch
from torch_prstl.planning.planners.tour.search import Found, Start
from torch_prstl.planning.search.clocks import Clocks
from torch_prstl.planning.search.step import forecast
from torch_prstl.runtime.tensors import State, join, map_tensors, position, take_rows, zip_tensors

# A search's phases last one step each at first, where one turn of the agent makes all the difference, and then double.
SINGLE_STEPS = 8
# A target is taken to be left alone for this share of the horizon before the agent returns.
ABSENCE = 1 / 3
DEEPEST = 128
# Each sighting makes the next easier, so the curve for staying is the mean of this many in a row.
STAYS = 4
LONGEST_STAY = 24
# A belief is narrow once its target has been seen, and then needs no more particles than this.
AFTER_SIGHTING = 512


def sketches(
    fly: Callable[[Start, Belief], Found],
    start: Start,
    belief: Belief,
    goals: tuple[int, ...],
    gaps: Float[Tensor, "row goal goal"],
    harmless: Tensor,
    detours: Detours | None,
    clocks: Clocks,
    repeats: bool,
) -> list[Sketch]:
    """One for each row. `gaps` are in steps, and `repeats` says whether any target may have to be seen twice."""
    count, targets = start.scene.sought.shape
    rows = torch.arange(count, device=gaps.device).repeat_interleave(targets)
    own = torch.eye(targets, dtype=torch.bool, device=rows.device).repeat(count, 1)
    helpful = start.scene.sought[rows]
    start, belief = take_rows((start, belief), rows)
    start = start._replace(scene=start.scene._replace(sought=own), hunt_depth=torch.full_like(rows, DEEPEST))
    spans = _spans(clocks.horizon, rows.device)

    def curve(found: Found, is_arrival: bool) -> Float[Tensor, "row target phase target"]:
        travel = found.trail.forecast.travel[:, 0, :targets][own] + 1
        hazards = (
            _hazards(found, travel.long().minimum(found.depth - 1) * is_arrival, spans)
            * (helpful & helpful[own][:, None])[:, None]
        )
        return hazards.unflatten(0, (count, targets))

    first = fly(start, belief)
    finds, vantage, seen = _typical_sighting(first, start, belief, own, clocks)
    curves, near = [curve(first, True)] * 4, vantage
    if start.scene.world.nearness is not None:
        curves, near, seen = _after_scouting(fly, curve, first, start, vantage, seen, own, clocks)
    if repeats:
        seen = thinned(seen, min(seen.weights.shape[-1], AFTER_SIGHTING))
        later = _moved(start, seen, torch.full_like(rows, round(ABSENCE * min(clocks.horizon, DEEPEST))), clocks)
        stay, stays = start._replace(agent=near, hunt_depth=torch.full_like(rows, LONGEST_STAY)), []
        others = [(start, later)]  # no search follows from these, so they are flown together
        for number in range(STAYS):
            found = fly(stay, seen)
            stays.append(curve(found, False))
            if number % 2 == 0:
                near, again = _after_sighting(found, start, seen, own, torch.zeros_like(rows), clocks)
                others.append((stay._replace(agent=near), again))
            _, near, seen = _typical_sighting(found, start, seen, own, clocks)
            stay = stay._replace(agent=near)
        found = fly(*zip_tensors(torch.cat, others))
        each = torch.arange(len(found.depth), device=rows.device).split(len(rows))
        back, *runs = (take_rows(found, some) for some in each)
        curves[RETURN], curves[STAY] = curve(back, True), torch.stack(stays).mean(0)
        curves[RUN] = torch.stack([curve(run, False) for run in runs]).mean(0)

    travel, between = first.trail.forecast.travel, gaps
    if detours is not None:
        scene, speed = start.scene, start.scene.scales.speed[:, None, None]
        travel = travel + detours.at(scene.variant, position(first.trail.beams.agent)) / speed
        x, y = (part[::targets] for part in scene.outlines)
        round_walls = detours.at(scene.variant[::targets], (x.flatten(1), y.flatten(1))) / speed[::targets]
        between = gaps + round_walls.unflatten(1, x.shape[1:]).amin(2)[..., targets:]
    outward = (finds[..., None] * travel).sum(1).unflatten(0, (count, targets)) + 1
    hops = torch.cat([outward, torch.cat([outward[:, :, targets:].transpose(1, 2), between.floor()], 2)], 1)
    world = start.scene.world
    at_targets = world.touches(vantage, vantage).unflatten(0, (count, targets)) * harmless
    at_goals = gaps.new_zeros(count, len(goals), len(world.regions))
    at_goals[:, :, list(goals)] = 0.5 * (gaps <= 1) * harmless[list(goals)] + torch.eye(len(goals), device=rows.device)
    regions, false_alarm = torch.cat([0.5 * at_targets, at_goals], 1), world.false_alarm[::targets]
    tensors = torch.stack(curves, 1), spans.expand(count, -1), hops.round().clamp(1, 1e6).long(), regions, false_alarm
    return [Sketch._make(part[row].cpu() for part in tensors) for row in range(count)]


def _after_scouting(
    fly: Callable[[Start, Belief], Found],
    curve: Callable[[Found, bool], Tensor],
    first: Found,
    start: Start,
    vantage: State,
    seen: Belief,
    own: Tensor,
    clocks: Clocks,
) -> tuple[list[Tensor], State, Belief]:
    """The curves, and a typical sighting, if a proxy is sought only once the camera has shown where its target is."""
    nearness, targets = start.scene.world.nearness, own.shape[1]
    assert nearness is not None
    owners, rows = [*range(nearness.targets), *nearness.owners], torch.arange(len(own), device=own.device)
    scouts = rows.view(-1, targets)[:, owners].flatten()
    informed = map_tensors(lambda part: part[scouts][:, owners], seen)
    found = fly(start._replace(agent=take_rows(vantage, scouts)), informed)
    helped = (1 - first.last.beams.hunt.survival[scouts]) * (scouts != rows)
    hazards = torch.lerp(curve(first, True), curve(found, True), helped.view(-1, targets, 1, 1))
    both = zip_tensors(torch.cat, [(vantage, seen), _typical_sighting(found, start, informed, own, clocks)[1:]])
    return [hazards] * 4, *take_rows(both, rows + len(rows) * (helped > 0.5))


def _spans(horizon: int, device: torch.device) -> Float[Tensor, " phase"]:
    spans = [1] * SINGLE_STEPS
    while sum(spans) < min(horizon, DEEPEST):
        spans.append(2 * spans[-1])
    return torch.tensor(spans, device=device).float()


def _hazards(found: Found, arrival: Tensor, spans: Tensor) -> Float[Tensor, "row phase target"]:
    """The chance a step of each target in each phase. What is seen on the way counts toward the first."""
    rates = -(-found.trail.forecast.sighting.clamp(max=1 - 1e-4)).log1p()
    steps = torch.arange(rates.shape[1], device=rates.device)
    age, flown = steps - arrival[:, None], steps < found.depth[:, None]
    phases = torch.bucketize(age.float(), spans.cumsum(0)[:-1], right=True)
    within = (phases[:, None] == torch.arange(len(spans), device=rates.device)[:, None]) & flown[:, None]
    counts = (within & (age >= 0)[:, None]).sum(-1, keepdim=True)
    means = (within[..., None] * rates[:, None]).sum(2) / counts.clamp(min=1)
    # Beyond its end, a probe is taken to go on as it did over its second half.
    late = flown & (2 * age >= found.depth[:, None] - arrival[:, None] - 1)
    tail = (late[..., None] * rates).sum(1) / late.sum(1, keepdim=True).clamp(min=1)
    return -(-torch.where(counts > 0, means, tail[:, None])).expm1()


def _moved(start: Start, belief: Belief, steps: Tensor, clocks: Clocks) -> Belief:
    points = belief.points
    for depth in range(1, int(steps.max()) + 1):
        moved = forecast(start.scene.world, points, clocks.at(0, depth))
        points = tuple(
            torch.where(depth <= steps[:, None, None], new, old) for new, old in zip(moved, points, strict=True)
        )
    return Belief(points, belief.weights)


def _typical_sighting(
    found: Found, start: Start, belief: Belief, own: Tensor, clocks: Clocks
) -> tuple[Float[Tensor, "row step"], State, Belief]:
    """The share of the sightings that falls on each step; and the pose and the belief after the middle one."""
    survival = found.trail.beams.hunt.survival
    is_last = torch.arange(survival.shape[1], device=own.device) == found.depth[:, None] - 1
    finds = 1e-9 * is_last - survival.diff(prepend=torch.ones_like(survival[:, :1]))
    finds = finds / finds.sum(1, keepdim=True)
    middle = (finds.cumsum(1) < 0.5).sum(1).minimum(found.depth - 1)
    return finds, *_after_sighting(found, start, belief, own, middle, clocks)


def _after_sighting(
    found: Found, start: Start, belief: Belief, own: Tensor, step: Int[Tensor, " row"], clocks: Clocks
) -> tuple[State, Belief]:
    """The pose and the belief, if the route's look at `step` sees the target."""
    vantage = tuple(part.gather(1, step[:, None])[:, 0] for part in found.trail.beams.agent)
    world = start.scene.world._replace(false_alarm=torch.zeros_like(start.scene.world.false_alarm))
    moved = _moved(start, belief, step + 1, clocks)
    belief = update(world, moved, Evidence(vantage, own, own))[0]
    if world.locates is not None:
        typical = join(position(thinned(belief, 1).points))[:, :, 0]
        where = torch.where(own[..., None], typical, torch.nan)
        if world.nearness is not None:
            where[:, world.nearness.targets :] = torch.nan
        noise = uniform(step.new_zeros(len(own), 2), 0, Stream.LOCATING, (*belief.weights.shape[1:], 3))
        belief = update(world, moved, Evidence(vantage, own, own, where), noise)[0]
    return vantage, thinned(belief, belief.weights.shape[-1])

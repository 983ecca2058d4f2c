"""Planners for comparison. They predict nothing, so their score is Prob′ of the run so far."""

import math
from functools import partial

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.noise import Stream, uniform
from torch_prstl.planning.stepwise.keep_out import margin, meeting_chances
from torch_prstl.planning.stepwise.relevance import TrialSchedule, relevance
from torch_prstl.planning.stepwise.situation import Plan, Situation
from torch_prstl.planning.stepwise.traces import as_misses, relaxed_scores
from torch_prstl.planning.task import Task
from torch_prstl.planning.travel import Scales, sights, steps_to
from torch_prstl.runtime.tensors import State, per_row, position

# Notes are whole numbers, so lengths are kept in this many parts.
FINE = 2**16
# To `greedy`, a goal for which a team mate is heading is this many steps further off.
CLAIMED = 200
SPIRAL_POINTS = 64  # a quarter of a step apart


class RandomPlanner:
    """Every control is equally likely."""

    def __init__(self, task: Task) -> None:
        self.task = task

    def first_notes(self) -> list[int]:
        return []

    def plan(self, situation: Situation, time: int) -> Plan:
        counter = time + (situation.turn.drone << 16)
        ranks = uniform(situation.keys, counter, Stream.CONTROL, (situation.world.agent.controls,))
        return _best(self.task, situation, time, ranks, situation.notes)


class GreedyPlanner:
    """Takes the look most likely to see something that is wanted; with nothing in view, heads for the nearest.

    In a team it leaves to those before it what they will see, and what they are heading for.
    """

    def __init__(self, task: Task, trials: TrialSchedule, forbidden: Bool[Tensor, "region time"]) -> None:
        self.task, self.trials, self.forbidden = task, trials, forbidden

    def first_notes(self) -> list[int]:
        return []

    def plan(self, situation: Situation, time: int) -> Plan:
        world, scales, belief = situation.world, situation.scales, situation.belief
        relevant = relevance(self.task, situation.past, self.trials.at(time))
        after = _one_step(situation)
        agent = tuple(part[:, None, :, None] for part in after)
        points = tuple(part[:, :, None] for part in belief.points)
        sighting = (world.detection(agent, points) * belief.weights[:, :, None]).sum(-1)
        meeting = _second_legs(situation, after)
        chance = torch.cat([sighting.expand(-1, -1, meeting.shape[2]), meeting.amax(-1)], 1)
        # A soft minimum over the particles: their mean would lead to the middle of a belief, searched or not.
        pull = (1 / (1 + steps_to(world, sights(world, scales), agent, position(points), True) / 4)).square().square()
        travel = [4 * ((pull * belief.weights[:, :, None]).sum(-1).clamp(min=1e-36).rsqrt().sqrt() - 1)]
        for region in world.regions:
            x, y = (part[:, None, None] for part in region.outline(16))
            travel.append(steps_to(world, scales, agent, (x, y), False).amin(-1))
        # A goal whose window opens later counts as that far away.
        opens = torch.where(relevant.useful, self.trials.steps - time - 1, torch.inf).amin(-1, keepdim=True)
        claimed = situation.turn.claims[..., time + 1, None]
        ways = torch.cat(travel, 1) + opens - claimed * (CLAIMED / math.log(2))
        if world.heeded is not None:
            ways = ways.masked_fill(~world.heeded[..., None], torch.inf)
        worth = relevant.useful[..., time + 1].float() - (relevant.decisive & ~relevant.useful)[..., time + 1].float()
        worth = worth[..., None] * torch.where(worth[..., None] > 0, claimed.exp(), 1.0)
        ranks = (worth * chance).sum(1).double() - 1e-6 * ways.amin(1).clamp(max=1e6).double()
        plan = _best(
            self.task, situation, time, ranks - 1e3 * _risk(situation, self.forbidden, meeting, time), situation.notes
        )
        way = ways.gather(2, plan.routes.long().expand(-1, ways.shape[1], 1))[..., 0]
        claims = plan.claims.clone()
        claims[..., time + 1] -= math.log(2) * ((way == way.amin(1, keepdim=True)) & way.isfinite())
        return plan._replace(claims=claims)


class LawnmowerPlanner:
    """Sweeps the area in east-west lanes one swath apart, from the start's side to the other and back.

    A team divides the area into a band for each drone.
    """

    def __init__(self, task: Task, forbidden: Bool[Tensor, "region time"]) -> None:
        self.task, self.forbidden = task, forbidden

    def first_notes(self) -> list[int]:
        """The lane, counted on through the way back, and whether it is flown eastward."""
        return [0, 0]

    def plan(self, situation: Situation, time: int) -> Plan:
        scales = situation.scales
        (west, east), (south, north) = scales.area.permute(1, 2, 0)
        if situation.world.heeded is not None:
            band = (north - south) / situation.turn.size
            south, north = south + band * situation.turn.rank, south + band * (situation.turn.rank + 1)
        lanes = ((north - south) / _swath(scales)).ceil().clamp(1, 1e6).long()
        pitch = (north - south) / lanes
        x, y = position(situation.state)
        lane, eastward = situation.notes[:, 0], situation.notes[:, 1] > 0
        if time == 0:
            nearest = torch.minimum(((y - south) / pitch).long().clamp(min=0), lanes - 1)
            lane = torch.where(2 * nearest < lanes, nearest, 2 * lanes - 2 - nearest)
            eastward = x - west < east - x
        ended = torch.where(eastward, x + scales.speed >= east, x - scales.speed <= west)
        lane, eastward = lane + ended, eastward ^ ended
        phase = lane % (2 * lanes - 2).clamp(min=1)
        lane_y = south + pitch * (torch.minimum(phase, 2 * lanes - 2 - phase) + 0.5)
        # Pure pursuit of a point on the lane, a turning circle ahead.
        lead = scales.speed * (1 + 2 / scales.turn)
        carrot = torch.where(eastward, x + lead, x - lead)[:, None], lane_y[:, None]
        after = _one_step(situation)
        ranks = -steps_to(situation.world, scales, after, carrot, False)
        ranks = ranks - 1e3 * _risk(situation, self.forbidden, _second_legs(situation, after), time)
        return _best(self.task, situation, time, ranks, torch.stack([lane, eastward.long()], 1))


class SpiralPlanner:
    """Flies to the middle of the beliefs, and from there an anticlockwise spiral whose rounds lie one swath apart.

    A team flies one arm each of a spiral with as many arms.
    """

    def __init__(self, task: Task, forbidden: Bool[Tensor, "region time"]) -> None:
        self.task, self.forbidden = task, forbidden

    def first_notes(self) -> list[int]:
        """The centre's x and y, and the length along the spiral of the point that it pursues, each in `FINE` parts."""
        return [0, 0, 0]

    def plan(self, situation: Situation, time: int) -> Plan:
        scales, notes = situation.scales, situation.notes
        if time == 0:
            middle = torch.stack(situation.belief.mean(), -1).mean(1) if self.task.targets else scales.area.mean(-1)
            notes = torch.cat([(middle.double() * FINE).long(), notes[:, 2:]], 1)
        east, north, length = (notes.double() / FINE).float()[..., None].unbind(1)
        swath = (_swath(scales) * situation.turn.size)[:, None]
        speed = scales.speed[:, None]
        lengths = length + speed * torch.arange(SPIRAL_POINTS, device=notes.device) / 4
        angle = (2 * math.tau * lengths / swath).sqrt()
        radius = swath * angle / math.tau
        angle = angle + (math.tau * situation.turn.rank / situation.turn.size)[:, None]
        xs, ys = east + radius * angle.cos(), north + radius * angle.sin()
        # Pure pursuit of the first point that is far enough off to be turned toward.
        x, y = position(situation.state)
        near = (xs - x[:, None]).hypot(ys - y[:, None]) < speed * (1.5 + 1.5 / scales.turn[:, None])
        passed = near.long().cumprod(1).sum(1, keepdim=True).clamp(max=SPIRAL_POINTS - 1)
        after = _one_step(situation)
        ranks = -steps_to(situation.world, scales, after, (xs.gather(1, passed), ys.gather(1, passed)), False)
        ranks = ranks - 1e3 * _risk(situation, self.forbidden, _second_legs(situation, after), time)
        pursued = (lengths.gather(1, passed).double() * FINE).long()
        return _best(self.task, situation, time, ranks, torch.cat([notes[:, :2], pursued], 1))


def _swath(scales: Scales) -> Float[Tensor, " row"]:
    return 2 * scales.sight * scales.half_angle.clamp(max=torch.pi / 2).sin()


def _controls(situation: Situation) -> Int[Tensor, " control"]:
    return torch.arange(situation.world.agent.controls, device=situation.past.device)


def _one_step(situation: Situation) -> State:
    after = situation.world.advance(tuple(part[:, None] for part in situation.state), _controls(situation)[None])
    return tuple(torch.broadcast_tensors(*after))


def _second_legs(situation: Situation, after: State) -> Float[Tensor, "row region control control"]:
    """A turn shows only in the leg after it, so regions are looked for one step further."""
    world, controls = situation.world, _controls(situation)
    before = tuple(part[..., None] for part in after)
    blur = margin(world, situation.scales, controls.new_ones(()))
    meeting = meeting_chances(world, before, world.advance(before, controls[None, None]), blur)
    if (uav := world.agent.dubins()) is None or uav.speeds is not None:  # then the first leg differs too
        start = tuple(part[:, None, None] for part in situation.state)
        meeting = torch.maximum(meeting, meeting_chances(world, start, before, blur))
    return meeting.expand(-1, -1, len(controls), len(controls))


def _risk(situation: Situation, forbidden: Tensor, meeting: Tensor, time: int) -> Float[Tensor, "row control"]:
    intrusions = (meeting * per_row(forbidden[None, :, time + 1 : time + 3].any(-1), meeting)).sum(1).amin(-1)
    return intrusions + (1 + len(forbidden)) * situation.turn.unsafe


def _best(task: Task, situation: Situation, time: int, ranks: Float[Tensor, "row control"], notes: Tensor) -> Plan:
    control = ranks.argmax(1)
    score = partial(relaxed_scores, task, as_misses(situation.past), control.new_full((), time))
    candidates = torch.full_like(control, ranks.shape[1])
    return Plan(score(task.conjuncts), candidates, control.int()[:, None, None], notes, score, situation.turn.claims)

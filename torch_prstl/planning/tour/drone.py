"""One drone's share of the tour: the route that it holds, and the start of its search for another."""

from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.planning.tour.briefing import Briefing
from torch_prstl.planning.tour.cloud import soft_nearest
from torch_prstl.planning.tour.expiry import Left
from torch_prstl.planning.tour.legs import goal_distances, steps_into
from torch_prstl.planning.tour.promises import Promise
from torch_prstl.planning.tour.route import Route
from torch_prstl.planning.tour.router import Router
from torch_prstl.planning.tour.scene import Scene
from torch_prstl.planning.tour.search import Start
from torch_prstl.planning.tour.step import within_reach
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.travel import sights, steps_to
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import State, at_time, join, map_tensors, per_row, position, take_rows
from torch_prstl.runtime.transfers import fetched, send

# A route made in flight follows the targets this far ahead at most, and the first twice as far.
LOOKAHEAD = 64
# Where the agent does not fly as planned, no route can keep a ban for good. It is then kept this many steps ahead.
UNSTEADY_LOOKAHEAD = 24


class Held(NamedTuple):
    """Each episode's route, by time. A saved pilot stores this."""

    controls: Int[Tensor, "row time"]
    chances: Float[Tensor, "row time"]
    watched: Bool[Tensor, "row time target"]
    needed: Bool[Tensor, "row time target"]
    spent: Float[Tensor, "row time bound"]  # over the whole flight
    shares: Float[Tensor, "row part"]  # of the chance of failure, by the part of the formula to blame
    keeps: Float[Tensor, "row part"]  # the chance that the route keeps what it has promised of each part
    binding: Bool[Tensor, "row target"]  # a sighting could change the promise
    pose: Float[Tensor, "row state"]  # where it should now be
    until: Int[Tensor, " row"]  # the time at which a new route is due
    coast: Int[Tensor, "row 2"]  # the times between which only bans are left, and the route is known to keep them
    stuck: Bool[Tensor, " row"]  # the widest search has found no way to keep the promise
    cut: Bool[Tensor, " row"]  # a deadline ended its search

    def silence(self, rows: Bool[Tensor, " row"], time: int) -> None:
        """From now on these routes add nothing to the team's forecast, nor to its risk."""
        self.chances[:, time:].masked_fill_(rows[:, None], 1)
        self.spent[:, time:] = torch.where(rows[:, None, None], self.spent[:, time, None], self.spent[:, time:])

    def give_up(self, rows: Bool[Tensor, " row"], time: int) -> None:
        """In these rows the drone has dropped out."""
        self.silence(rows, time)
        flags = ((part, False) for part in (self.watched, self.needed, self.binding, self.stuck))
        for part, value in ((self.controls, -1), (self.until, self.controls.shape[1]), (self.keeps, 1), *flags):
            part.masked_fill_(per_row(rows, part), value)


class Pledge(NamedTuple):
    promise: Int[Tensor, " row"]
    vouched: Bool[Tensor, " row"]  # as in a `Scene`
    binding: Bool[Tensor, "row target"]  # as in `Held`


class Obligations(NamedTuple):
    """What the host works out from each row's flight so far."""

    pledge: Pledge | None  # None if there is nothing to promise
    expiry: Int[Tensor, " row"] | None  # None if the machines are exact


class Case(NamedTuple):
    """The episodes for which new routes are wanted."""

    number: Int[Tensor, " row"]  # in the pilot's batch
    variant: Int[Tensor, " row"]
    agents: tuple[State, ...]
    flying: Bool[Tensor, "row drone"]
    pushed: Bool[Tensor, " row"]  # some drone is off its route by more than rounding
    belief: Belief  # with proxies
    past: Float[Tensor, "row signal time"]
    states: Int[Tensor, "row machine"]
    times: Int[Tensor, " row"]  # the present step, which is the same in all
    time: int  # the same on the host; in a replayed search only the least that it can be, which sets the shapes
    obligations: Obligations | None = None  # if they have been worked out already


class Flyer:
    def __init__(self, briefing: Briefing, settings: PlannerSettings, compiler: Compiler) -> None:
        self.briefing, self.router = briefing, Router(briefing, settings.beams, compiler)
        self.place, self._lookahead = briefing.missions[0].place, settings.lookahead
        parts = torch.eye(len(briefing.parts), device=briefing.variant.device)
        self._part_of = parts[[machine.part for machine in briefing.machines]]
        self._is_duty = ~parts.new_tensor(briefing.promises.only_bans, dtype=torch.bool)
        self._promised_parts = briefing.variant.new_tensor(briefing.promises.parts)
        # What is left of the formula in each row, as far as it has been worked out.
        self._promised: dict[int, Promise] = {}
        self._expiring: dict[int, Left] = {}

    def fork(self) -> "Flyer":
        twin = copy(self)
        twin._promised, twin._expiring = {}, {}
        return twin

    def nothing_held(self) -> Held:
        briefing, variant = self.briefing, self.briefing.variant
        count, times, parts = len(variant), briefing.task.horizon + 1, len(briefing.parts)
        pose = join(briefing.start)[variant]
        flags = pose.new_zeros(count, times, briefing.task.targets, dtype=torch.bool)
        return Held(
            controls=variant.new_full((count, times), -1),
            chances=pose.new_zeros(count, times),
            watched=flags,
            needed=flags.clone(),
            spent=pose.new_zeros(count, times, len(briefing.bounds.budgets)),
            shares=pose.new_zeros(count, parts),
            keeps=pose.new_ones(count, parts),
            binding=flags[:, 0].clone(),
            pose=pose,
            until=torch.zeros_like(variant),
            coast=variant.new_zeros(count, 2),
            stuck=pose.new_zeros(count, dtype=torch.bool),
            cut=pose.new_zeros(count, dtype=torch.bool),
        )

    def error(self, held: Held, agent: State, variant: Int[Tensor, " row"]) -> Float[Tensor, " row"]:
        """How far the agent is off its route, in steps of the coordinate that is furthest off."""
        gap = (join(agent) - held.pose).abs()
        if self.briefing.turns:
            gap[:, 2] = (gap[:, 2] + torch.pi) % (2 * torch.pi) - torch.pi
        return (gap.abs() / self.briefing.scene.grain[variant]).amax(1)

    def lefts(self, rows: Tensor, variants: Tensor, past: Float[Tensor, "row signal time"], time: int) -> list[Promise]:
        """All on the host."""
        for row, variant, own in zip(rows.tolist(), variants.tolist(), past.numpy(), strict=True):
            self._promised[row] = self.briefing.promises.after_flight(self._promised.get(row), variant, own, time)
        return [self._promised[row] for row in rows.tolist()]

    def lookahead(self, time: int) -> int:
        furthest = 2 * (self.briefing.resolution.steady or LOOKAHEAD)
        return self._lookahead or (min(LOOKAHEAD, furthest) if time else furthest)

    def ban_depth(self, case: Case) -> Int[Tensor, " row"]:
        is_unsteady = case.pushed | (self.briefing.scene.world.gust[case.variant] > 0)
        return torch.where(is_unsteady, UNSTEADY_LOOKAHEAD, self.briefing.task.horizon)

    def start(
        self,
        case: Case,
        held: Held,
        mine: Bool[Tensor, "row machine"] | None = None,
        delegated: Bool[Tensor, "row region"] | None = None,
    ) -> Start:
        """In a team, it works only on the machines that are `mine`, and need not head for what is `delegated`."""
        briefing, time, now, owed = self.briefing, case.time, case.times[0], case.obligations
        scene, promise = take_rows(briefing.scene, case.variant), torch.zeros_like(case.number)
        if owed is None and (briefing.promises.parts or briefing.expiry is not None):
            owed = self.obligations(time, *fetched((case.number, case.variant, case.past, mine, delegated)))
            owed = map_tensors(lambda part: send(part, torch.empty_like(part, device=now.device)), owed)
        if owed is not None and owed.pledge is not None:
            promise, scene = owed.pledge.promise, scene._replace(vouched=owed.pledge.vouched)
            held.binding.copy_(owed.pledge.binding)
        if owed is not None and owed.expiry is not None:
            scene = scene._replace(expiry=owed.expiry)
        scene = scene._replace(budgets=scene.budgets - at_time(held.spent, now, 1) * briefing.bounds.lasting)
        depths = torch.full_like(promise, self.lookahead(time)), self.ban_depth(case)
        horizon = briefing.task.horizon
        controls = held.controls[:, (now + torch.arange(horizon - time, device=now.device)).clamp(max=horizon)]
        return Start(scene, case.agents[self.place], promise, case.states, controls, *depths, case.times, case.past)

    def obligations(
        self,
        time: int,
        rows: Int[Tensor, " row"],
        variants: Int[Tensor, " row"],
        past: Float[Tensor, "row signal time"],
        mine: Bool[Tensor, "row machine"] | None = None,
        delegated: Bool[Tensor, "row region"] | None = None,
    ) -> Obligations:
        """All on the host."""
        promises, pledge = self.briefing.promises, None
        if promises.parts:
            lefts = self.lefts(rows, variants, past, time)
            flags = np.zeros((len(lefts), 0)) if delegated is None else delegated.numpy()
            promise, vouched = torch.tensor(list(map(promises.undertake, lefts, map(np.flatnonzero, flags)))).unbind(1)
            pledge = Pledge(promise, vouched > 0, torch.tensor(list(map(promises.hinges, lefts)), dtype=torch.bool))
        if (expiry := self.briefing.expiry) is None:
            return Obligations(pledge, None)
        mine = torch.ones(len(rows), len(self.briefing.machines), dtype=torch.bool) if mine is None else mine
        steps = []
        # Only a promise or a team mate takes a search further than it follows the targets.
        is_bound = self.briefing.promises.parts or self.briefing.is_in_team
        reach = self.briefing.task.horizon if is_bound else self.lookahead(time) + 2
        for row, own, counted in zip(rows.tolist(), past.numpy(), mine[:, self.briefing.rounded].tolist(), strict=True):
            self._expiring[row] = expiry.after_flight(self._expiring.get(row), own, time)
            steps.append(expiry.of(self._expiring[row], counted, reach))
        return Obligations(pledge, torch.tensor(steps))

    def hold(self, held: Held, route: Route, start: Start) -> None:
        promises, now = self.briefing.promises, start.times[0]
        _put_from(now, held.controls[:, :-1], route.controls)
        _put_from(now, held.chances, route.chances)
        held.pose.copy_(join(start.agent))
        if self.briefing.outlook is not None:
            _put_from(now, held.watched, route.watched)
            _put_from(now, held.needed, route.needed)
            _put_from(now, held.spent, at_time(held.spent, now, 1)[:, None] + route.spent)
            hunting = self.briefing.outlook.automata.hunts
            blame = ((route.blame + 1e-12 * hunting)[..., None] * self._part_of).sum(1)
            held.shares.copy_(blame / blame.sum(1, keepdim=True))
        # Rounding is allowed for in the choice of a route, but it is no real risk.
        safe = torch.where(start.scene.world.gust > 0, route.safe, 1.0)
        # A ban that a sighting may lift is broken only if none comes, and the forecast has counted that.
        breaches = route.breaches & start.scene.vouched
        broken = torch.where(self._is_duty, route.failed[:, None], breaches[:, None])
        broken = broken | ((route.failed | breaches) & ~broken.any(1))[:, None]
        if promises.parts:
            held.keeps[:, self._promised_parts] = safe[:, None] ** (1 / len(promises.parts)) * ~broken
        else:  # only the separation is at risk, and no part is more to blame than another
            held.keeps.copy_(safe[:, None] ** (1 / held.keeps.shape[1]))
        held.coast.copy_(now + torch.stack([route.owes, route.guards], 1))
        held.until.copy_(now + route.lasts)
        held.stuck.copy_(route.failed | route.breaches)
        held.cut.zero_()

    def ways(self, scene: Scene, agent: State, landmarks: Belief) -> Float[Tensor, "row pose site"]:
        """The steps from poses, [row, pose], to each site."""
        world, goals, scales = scene.world, self.briefing.rules.goals, scene.scales
        points = position(tuple(part[:, :, None] for part in landmarks.points))
        steps = steps_to(world, sights(world, scales), tuple(part[:, None, :, None] for part in agent), points, True)
        ways = soft_nearest(steps, landmarks.weights[:, :, None]).transpose(1, 2)
        if goals:
            least = goal_distances(world, agent, goals)
            ways = torch.cat([ways, steps_into(world, scales, agent, scene.outlines, least)], -1)
        if self.briefing.detours is not None:
            ways = ways + self.briefing.detours.at(scene.variant, position(agent)) / scales.speed[:, None, None]
        return within_reach(world, ways, goals) if ways.shape[-1] else ways


def _put_from(now: Int[Tensor, ""], by_time: Tensor, by_step: Tensor) -> None:
    """`by_time[:, now:] = by_step`, as far as there is room, without reading `now` on the host."""
    steps = torch.arange(by_time.shape[1], device=now.device) - now
    moved = by_step[:, steps.clamp(0, by_step.shape[1] - 1)]
    by_time.copy_(torch.where(per_row((steps >= 0)[None], moved), moved, by_time))

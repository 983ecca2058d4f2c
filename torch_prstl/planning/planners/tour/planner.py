"""Holds each episode's route, flies it, and has a new one made when something happens that it did not allow for."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Mission
from torch_prstl.planning.planners.tour.briefing import Briefing
from torch_prstl.planning.planners.tour.expiry import Left
from torch_prstl.planning.planners.tour.legs import ROUNDING
from torch_prstl.planning.planners.tour.promises import Promise
from torch_prstl.planning.planners.tour.route import Route
from torch_prstl.planning.planners.tour.router import Router
from torch_prstl.planning.planners.tour.search import Start
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Course, Situation
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import join, take_rows

# A route made in flight follows the targets this far ahead at most, and the first twice as far.
LOOKAHEAD = 64
# Where the agent does not fly as planned, no route can keep a ban for good. It is then kept this many steps ahead.
UNSTEADY_LOOKAHEAD = 24
# An agent this share of a step off its route has been pushed; less is rounding.
PUSH = 4 * ROUNDING
# With no promise to keep, a route survives a pose this share of a step away from its own.
LEEWAY = 0.25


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


class TourPlanner:
    def __init__(
        self,
        settings: PlannerSettings,
        missions: Sequence[Mission],
        particles: int,
        device: torch.device,
        compiler: Compiler,
    ) -> None:
        self.settings = settings
        self.briefing = briefing = Briefing(missions, particles, device)
        self.router, self.task = Router(briefing, settings.beams, compiler), briefing.task
        self.variant = briefing.variant
        count, times, parts = len(missions), self.task.horizon + 1, len(briefing.parts)
        pose = join(briefing.start)[briefing.variant]
        flags = pose.new_zeros(count, times, self.task.targets, dtype=torch.bool)
        self.held = Held(
            controls=briefing.variant.new_full((count, times), -1),
            chances=pose.new_zeros(count, times),
            watched=flags,
            needed=flags.clone(),
            spent=pose.new_zeros(count, times, len(briefing.bounds.budgets)),
            shares=pose.new_zeros(count, parts),
            keeps=pose.new_ones(count, parts),
            binding=flags[:, 0].clone(),
            pose=pose,
            until=torch.zeros_like(briefing.variant),
            coast=briefing.variant.new_zeros(count, 2),
            stuck=pose.new_zeros(count, dtype=torch.bool),
        )
        # What is left of the formula in each row, as far as it has been worked out.
        self._promised: dict[int, Promise] = {}
        self._expiring: dict[int, Left] = {}
        numbers = [int(part.number.partition(".")[0]) - 1 for part in mission_parts(missions[0].formula)]
        self._conjunct_of = torch.eye(numbers[-1] + 1, dtype=torch.bool, device=device)[numbers]
        self._part_of = torch.eye(parts, device=device)[[machine.part for machine in briefing.machines]]
        roots = briefing.variant[:0] if briefing.outlook is None else briefing.outlook.automata.roots
        self._states, self._followed = roots.expand(count, -1), 0

    @property
    def notes(self) -> dict[str, Tensor]:
        return {f"route_{name}": tensor for name, tensor in self.held._asdict().items()}

    def fork(self, rows: Int[Tensor, " some"]) -> "TourPlanner":
        twin = copy(self)
        twin.held, twin.variant, twin._states = take_rows((self.held, self.variant, self._states), rows)
        twin._promised, twin._expiring = {}, {}
        return twin

    def steer(self, situation: Situation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int]) -> Course:
        held, briefing = self.held, self.briefing
        stale = self._is_stale(situation, time)
        error = self._error(situation) * (time > 0)
        astray = error > (ROUNDING / 2 if briefing.promises.parts else LEEWAY)
        rows = (active & (stale | astray)).nonzero()[:, 0]
        candidates = torch.zeros_like(held.until)
        if len(rows):
            some = take_rows(situation, rows).with_proxies()
            start = self._start(some, error[rows] > PUSH, time)
            if time == 0:
                route = self.router.first(start, some)
            else:
                route = self.router.later(start, some.belief, time, persists=~held.stuck[rows])
            self._hold(rows, route, start.scene.vouched, time)
            if time == 0 and situation.world.locates is not None:  # the shared route knows of no position
                held.until[rows[(some.past[:, : len(briefing.missions[0].targets), 0] > 0).any(1)]] = 1
            held.pose[rows], candidates[rows] = join(situation.state)[rows], route.candidates
        control = held.controls[:, time].clamp(min=0)
        held.pose.copy_(join(situation.world.advance(held.pose.unbind(1), control)))
        parts = torch.xlogy(held.shares, held.chances[:, time, None]) + held.keeps.log()
        conjuncts = torch.where(self._conjunct_of, parts[..., None], 0.0).sum(1)
        routes = {row: held.controls[row, None, time:] for row in watched if active[row]}
        return Course(
            torch.cat([control[:, None], held.controls[:, time + 1 : -1]], 1), conjuncts, parts, candidates, routes
        )

    def _is_stale(self, situation: Situation, time: int) -> Bool[Tensor, " row"]:
        """Take in what was seen, and say whether the route has had its time or there is news that it must answer."""
        held, outlook = self.held, self.briefing.outlook
        if outlook is None:
            return held.until <= time
        for step in range(self._followed, time + 1):
            self._states = outlook.automata.follow(self._states, situation.past[..., step])
        self._followed = time + 1
        seen = (situation.past[:, : self.task.targets, time] > 0) & situation.looked
        rebound = (seen & held.binding).any(1)
        held.stuck.logical_and_(~rebound)
        # Once the targets have ceased to matter, a route that keeps its bans is as good as any.
        is_over = ((outlook.automata.verdicts[self._states] > 0) | ~outlook.automata.hunts).all(1)
        coasts = is_over & (situation.world.nearness is None) & (held.coast[:, 0] <= time) & (time < held.coast[:, 1])
        held.chances[:, time].masked_fill_(coasts, 1)
        news = ((seen & held.watched[:, time]) | (held.needed[:, time] & ~situation.looked)).any(1)
        return rebound | (~coasts & (news | (held.until <= time)))

    def _error(self, situation: Situation) -> Float[Tensor, " row"]:
        """How far the agent is off its route, in steps of the coordinate that is furthest off."""
        gap = (join(situation.state) - self.held.pose).abs()
        grain = self.briefing.scene.grain[self.variant]
        if self.briefing.turns:
            gap[:, 2] = (gap[:, 2] + torch.pi) % (2 * torch.pi) - torch.pi
        return (gap.abs() / grain).amax(1)

    def _start(self, situation: Situation, pushed: Bool[Tensor, " row"], time: int) -> Start:
        briefing, held, rows = self.briefing, self.held, situation.number
        variant = self.variant[rows]
        scene, promise = take_rows(briefing.scene, variant), torch.zeros_like(rows)
        if briefing.promises.parts:
            for row, number, past in zip(rows.tolist(), variant.tolist(), situation.past.cpu().numpy(), strict=True):
                self._promised[row] = briefing.promises.after_flight(self._promised.get(row), number, past, time)
            lefts = [self._promised[row] for row in rows.tolist()]
            held.binding[rows] = held.binding.new_tensor([briefing.promises.hinges(left) for left in lefts])
            promise, vouched = rows.new_tensor([briefing.promises.undertake(left) for left in lefts]).unbind(1)
            scene = scene._replace(vouched=vouched > 0)
        if briefing.expiry is not None:
            for row, past in zip(rows.tolist(), situation.past.cpu().numpy(), strict=True):
                self._expiring[row] = briefing.expiry.after_flight(self._expiring.get(row), past, time)
            scene = scene._replace(
                expiry=rows.new_tensor([briefing.expiry.of(self._expiring[row]) for row in rows.tolist()])
            )
        scene = scene._replace(budgets=scene.budgets - held.spent[rows, time] * briefing.bounds.lasting)
        furthest = 2 * (briefing.resolution.steady or LOOKAHEAD)
        lookahead = self.settings.lookahead or (min(LOOKAHEAD, furthest) if time else furthest)
        ban_depth = torch.where(pushed | (scene.world.gust > 0), UNSTEADY_LOOKAHEAD, self.task.horizon)
        depths = torch.full_like(rows, lookahead), ban_depth
        return Start(
            scene, situation.state, promise, self._states[rows], held.controls[rows, time:-1], *depths, situation.past
        )

    def _hold(self, rows: Int[Tensor, " some"], route: Route, vouched: Bool[Tensor, " some"], time: int) -> None:
        held, promises = self.held, self.briefing.promises
        held.controls[rows, time:-1], held.chances[rows, time:] = route.controls, route.chances
        if self.briefing.outlook is not None:
            held.watched[rows, time:], held.needed[rows, time:] = route.watched, route.needed
            held.spent[rows, time:] = held.spent[rows, time, None] + route.spent
            hunting = self.briefing.outlook.automata.hunts
            blame = ((route.blame + 1e-12 * hunting)[..., None] * self._part_of).sum(1)
            held.shares[rows] = blame / blame.sum(1, keepdim=True)
        # Rounding is allowed for in the choice of a route, but it is no real risk.
        gusty = self.briefing.scene.world.gust[self.variant[rows]] > 0
        safe = torch.where(gusty, route.safe, 1.0) ** (1 / max(len(promises.parts), 1))
        is_duty = ~rows.new_tensor(promises.only_bans, dtype=torch.bool)
        # A ban that a sighting may lift is broken only if none comes, and the forecast has counted that.
        breaches = route.breaches & vouched
        broken = torch.where(is_duty, route.failed[:, None], breaches[:, None])
        broken = broken | ((route.failed | breaches) & ~broken.any(1))[:, None]
        held.keeps[rows[:, None], rows.new_tensor(promises.parts)] = safe[:, None] * ~broken
        held.coast[rows] = time + torch.stack([route.owes, route.guards], 1)
        held.until[rows], held.stuck[rows] = time + route.lasts, route.failed | route.breaches

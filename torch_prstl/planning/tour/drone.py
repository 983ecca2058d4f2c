"""One drone's planner: it turns the flight so far into the `Root` of a search, and adopts the route that is found."""

from copy import copy
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.tour.constraints.expiry import Progressed
from torch_prstl.planning.tour.constraints.hard import Constraint
from torch_prstl.planning.tour.incumbent import Incumbent
from torch_prstl.planning.tour.interfaces import Root, Scene
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.rollout.particles import soft_nearest
from torch_prstl.planning.tour.route import Route
from torch_prstl.planning.tour.schedule import Effort, SearchSchedule
from torch_prstl.planning.tour.search.legs import goal_distances, steps_into, within_reach
from torch_prstl.planning.travel import sights, steps_to
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import State, at_time, join, map_tensors, per_row, position, take_rows
from torch_prstl.runtime.transfers import fetched, send

Past = Float[Tensor, "row signal time"]


class Constrained(NamedTuple):
    constraint: Int[Tensor, " row"]  # as in a `Root`
    enforced: Bool[Tensor, " row"]  # as in a `Scene`
    constraining: Bool[Tensor, "row target"]  # as in an `Incumbent`


class Obligations(NamedTuple):
    """What the host works out by progressing the formula over each row's flight so far."""

    constrained: Constrained | None  # None if there is no hard constraint
    expiry: Int[Tensor, " row"] | None  # as in a `Scene`; None if the automata are exact


class Request(NamedTuple):
    """The episodes for which new routes are wanted."""

    rows: Int[Tensor, " row"]  # in the pilot's batch
    variant: Int[Tensor, " row"]
    agents: tuple[State, ...]
    flying: Bool[Tensor, "row drone"]
    disturbance: Float[Tensor, " row"]  # as in a `Scene`
    belief: Belief  # for a beam search, with proxies
    past: Past
    states: Int[Tensor, "row automaton"]
    times: Int[Tensor, " row"]  # the present step, which is the same in all
    time: int  # the same on the host; in a replayed search only the least that it can be, which sets the shapes
    obligations: Obligations | None = None  # if they have been worked out already


class DronePlanner:
    def __init__(self, problem: Problem, settings: PlannerSettings, compiler: Compiler) -> None:
        self.problem = problem
        self.schedule = SearchSchedule(problem, settings.beams, compiler)
        self.index, self._lookahead = problem.search.drone, settings.lookahead
        self._is_cosafe = ~problem.scene.enforced.new_tensor(problem.constraints.is_safety)
        self._constrained_parts = problem.scene.variant.new_tensor(problem.constraints.parts)
        self._part_of = problem.scene.variant.new_tensor(problem.parts_of)
        # The progressed formula of each row, as far as it has been worked out.
        self._constraints: dict[int, Constraint] = {}
        self._expiring: dict[int, Progressed] = {}

    def fork(self) -> "DronePlanner":
        """A planner for other rows."""
        twin = copy(self)
        twin._constraints, twin._expiring = {}, {}
        return twin

    def replan(self, request: Request, incumbent: Incumbent) -> Int[Tensor, " row"]:
        """Give a lone drone new routes, in `incumbent`. Returns the number of candidates scored."""
        root = self.root(request, incumbent)
        route = self.schedule.route(root, request.belief, request.time, Effort(~incumbent.infeasible))
        self.adopt(incumbent, route, root)
        return route.candidates

    def lookahead(self, time: int) -> int:
        """The steps for which a search at `time` follows the targets."""
        usual = self.problem.config.replanning.lookahead
        furthest = 2 * (self.problem.resolution.steady or usual)
        return self._lookahead or (min(usual, furthest) if time else furthest)

    def safety_depth(self, request: Request) -> Int[Tensor, " row"]:
        """The steps for which a search checks the safety parts."""
        is_unsteady = request.disturbance > 0
        return torch.where(is_unsteady, self.problem.config.replanning.unsteady_lookahead, self.problem.task.horizon)

    def root(
        self,
        request: Request,
        incumbent: Incumbent,
        mine: Bool[Tensor, "row automaton"] | None = None,
        delegated: Bool[Tensor, "row region"] | None = None,
    ) -> Root:
        """Where its search begins. In a team it minds only what is `mine`, and leaves out what is `delegated`."""
        problem, time, now, owed = self.problem, request.time, request.times[0], request.obligations
        scene = take_rows(problem.scene, request.variant)._replace(disturbance=request.disturbance)
        zero = torch.zeros_like(request.rows)
        if owed is None and (problem.constraints.parts or problem.expiry is not None):
            owed = self.obligations(time, *fetched((request.rows, request.variant, request.past, mine, delegated)))
            owed = map_tensors(lambda tensor: send(tensor, torch.empty_like(tensor, device=now.device)), owed)
        constraint = zero
        if owed is not None and owed.constrained is not None:
            constraint = owed.constrained.constraint
            scene = scene._replace(enforced=owed.constrained.enforced)
            incumbent.constraining.copy_(owed.constrained.constraining)
        if owed is not None and owed.expiry is not None:
            scene = scene._replace(expiry=owed.expiry)
        scene = scene._replace(budgets=scene.budgets - at_time(incumbent.spent, now, 1) * problem.search.bounds.lasting)
        horizon, agent = problem.task.horizon, request.agents[self.index]
        controls = incumbent.controls[:, (now + torch.arange(horizon - time, device=now.device)).clamp(max=horizon)]
        goal_depth = problem.config.replanning.recurring_lookahead if problem.constraints.recurs else horizon
        depths = zero + self.lookahead(time), zero + goal_depth, self.safety_depth(request), torch.zeros_like(zero)
        return Root(scene, agent, constraint, request.states, controls, *depths, request.times, request.past)

    def progressed(self, rows: Tensor, variants: Tensor, past: Past, time: int) -> list[Constraint]:
        """What is left of each row's hard constraint after the step `time`. The tensors are on the host."""
        for row, variant, own in zip(rows.tolist(), variants.tolist(), past.numpy(), strict=True):
            self._constraints[row] = self.problem.constraints.after_flight(
                self._constraints.get(row), variant, own, time
            )
        return [self._constraints[row] for row in rows.tolist()]

    def obligations(
        self,
        time: int,
        rows: Int[Tensor, " row"],
        variants: Int[Tensor, " row"],
        past: Past,
        mine: Bool[Tensor, "row automaton"] | None = None,
        delegated: Bool[Tensor, "row region"] | None = None,
    ) -> Obligations:
        """Each row's hard constraint and expiry after the step `time`.

        All tensors are on the host. `mine` and `delegated` are as for `root`.
        """
        problem, constraints, constrained = self.problem, self.problem.constraints, None
        if constraints.parts:
            lefts = self.progressed(rows, variants, past, time)
            flags = np.zeros((len(lefts), 0)) if delegated is None else delegated.numpy()
            number, enforced = torch.tensor([*map(constraints.for_search, lefts, map(np.flatnonzero, flags))]).unbind(1)
            depends = torch.tensor([*map(constraints.depends_on, lefts)], dtype=torch.bool)
            constrained = Constrained(number, enforced > 0, depends)
        if (expiry := problem.expiry) is None:
            return Obligations(constrained, None)
        mine = torch.ones(len(rows), len(problem.parts_of), dtype=torch.bool) if mine is None else mine
        steps = []
        # Only a hard constraint or a team mate takes a search further than it follows the targets.
        reach = problem.task.horizon if constraints.parts or problem.in_team else self.lookahead(time) + 2
        for row, own, counted in zip(rows.tolist(), past.numpy(), mine.tolist(), strict=True):
            self._expiring[row] = expiry.after_flight(self._expiring.get(row), own, time)
            steps.append(expiry.of(self._expiring[row], counted, reach))
        return Obligations(constrained, torch.tensor(steps))

    def adopt(self, incumbent: Incumbent, route: Route, root: Root) -> None:
        """Make the `route` that was found from `root` the `incumbent`."""
        parts, now, automata = self.problem.constraints.parts, root.times[0], self.problem.search.automata
        _put_from(now, incumbent.controls[:, :-1], route.controls)
        _put_from(now, incumbent.chances, route.chances)
        incumbent.pose.copy_(join(root.agent))
        if automata is not None:
            _put_from(now, incumbent.watched, route.watched)
            _put_from(now, incumbent.needed, route.needed)
            _put_from(now, incumbent.spent, at_time(incumbent.spent, now, 1)[:, None] + route.spent)
            is_part = self._part_of[:, None] == torch.arange(incumbent.blame.shape[1], device=now.device)
            blame = ((route.blame + 1e-12 * automata.names_target)[..., None] * is_part).sum(1)
            incumbent.blame.copy_(blame / blame.sum(1, keepdim=True))
        # Rounding is allowed for in the choice of a route, but it is no real risk.
        safe = torch.where(root.scene.world.gust > 0, route.safe, 1.0)
        # A safety part that a sighting may lift is violated only if none comes, and `chances` has counted that.
        violates = route.violates & root.scene.enforced
        broken = torch.where(self._is_cosafe, route.failed[:, None], violates[:, None])
        broken = broken | ((route.failed | violates) & ~broken.any(1))[:, None]
        if parts:
            incumbent.reliability[:, self._constrained_parts] = safe[:, None] ** (1 / len(parts)) * ~broken
        else:  # only the separation is at risk, and no part is more to blame than another
            incumbent.reliability.copy_(safe[:, None] ** (1 / incumbent.reliability.shape[1]))
        incumbent.coast.copy_(now + torch.stack([route.pending_steps, route.safety_lasts], 1))
        incumbent.due.copy_(now + route.lasts)
        incumbent.infeasible.copy_(route.failed | route.violates)
        incumbent.truncated.zero_()

    def travel(self, scene: Scene, agent: State, landmarks: Belief) -> Float[Tensor, "row pose site"]:
        """The steps from poses, [row, pose], to each site. `landmarks` is a thinned belief."""
        world, goals, scales, detours = scene.world, self.problem.rules.goals, scene.scales, self.problem.search.detours
        points = position(tuple(part[:, :, None] for part in landmarks.points))
        steps = steps_to(world, sights(world, scales), tuple(part[:, None, :, None] for part in agent), points, True)
        travel = soft_nearest(steps, landmarks.weights[:, :, None], scene.config.rollout.patience).transpose(1, 2)
        if goals:
            travel = torch.cat([travel, steps_into(scene, agent, goal_distances(world, agent, goals))], -1)
        if detours is not None:
            travel = travel + detours.at(scene.variant, position(agent)) / scales.speed[:, None, None]
        return within_reach(world, travel, goals) if travel.shape[-1] else travel


def _put_from(now: Int[Tensor, ""], by_time: Tensor, by_step: Tensor) -> None:
    """`by_time[:, now:] = by_step`, as far as there is room, without reading `now` on the host."""
    steps = torch.arange(by_time.shape[1], device=now.device) - now
    moved = by_step[:, steps.clamp(0, by_step.shape[1] - 1)]
    by_time.copy_(torch.where(per_row((steps >= 0)[None], moved), moved, by_time))

"""Prioritised planning (Erdmann and Lozano-Pérez): each drone in turn, given the others' routes, and never all jointly.

`allocation` says which parts of the formula each drone works on, and `goals` which regions it has to reach. A drone
that plans before a mate with new goals assumes that the mate will reach them. The last to plan sees only real routes,
so if it meets the hard constraint, the team does. If not, other assignments and other orders are tried. If all fail,
the drones go back to their incumbents and only revise those, which keeps the safety parts and the separation.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import thinned
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.schedule import Effort
from torch_prstl.planning.tour.search.legs import goal_distances
from torch_prstl.planning.tour.team.allocation import TaskAllocator, posts_of
from torch_prstl.planning.tour.team.goals import GoalAssignments
from torch_prstl.planning.tour.team.mates import UNREACHABLE
from torch_prstl.planning.tour.team.plan import Plans, TeamPlan
from torch_prstl.planning.tour.team.rounds import Round, Rounds
from torch_prstl.planning.tour.triggers import Causes
from torch_prstl.planning.traffic import places_of, rolled_out
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import join, put_rows, take_rows


class Attempt(NamedTuple):
    assignment: int  # its rank among the goal assignments
    order: Sequence[int]
    pessimistic: bool  # mates are expected at their goals late, and not as soon as they could be there
    widths: int | None  # as in `Effort`


class TeamPlanner:
    def __init__(self, drones: Sequence[DronePlanner], separation: Float[Tensor, " variant"] | None) -> None:
        self.drones = drones
        self.separation = separation
        self.problem = drones[0].problem
        self.config = drones[0].problem.config.team
        self.allocator = (
            None if self.problem.search.automata is None else TaskAllocator([one.problem for one in drones])
        )
        self.labels = self.allocator.labels if self.allocator else 0
        self._rounds = Rounds(drones, self.allocator, separation)

    def replan(self, request: Request, plans: Plans, causes: Causes) -> Int[Tensor, " row"]:
        """Give the drones that need them new routes, in `plans`. Returns the number of candidates scored."""
        team, problem, time, quick = plans.team, self.problem, request.time, self.config.quick_widths
        assert team is not None

        # 1. Allocate the tasks, assign the goals, and play a round.
        self._update_paths(request, plans, causes.drifted)
        tries_feasibility = ~torch.stack([one.infeasible for one in plans.incumbents], 1).any(1)
        travel = self._travel(request, team)
        soonest = self._soonest(request)
        assignments = None
        moved, reassigns, posts = self._allocate(request, team, travel)
        fresh = causes.displaced & tries_feasibility[:, None]
        if problem.constraints.parts and problem.rules.goals:
            assignments = GoalAssignments(self.drones, request, team, travel, soonest)
            fresh = fresh | assignments.assign(team, (causes.reassigns | reassigns).nonzero()[:, 0], 0)[0]
        who = ((causes.stale | moved | fresh)[:, None] & team.coalitions).any(-1) & request.flying
        before = take_rows(plans, torch.arange(len(who), device=who.device))
        first = Round(
            who, fresh, soonest, posts, Effort(tries_feasibility, quick, quick), range(len(self.drones)), time == 0
        )
        candidates, broken = self._rounds.play(request, plans, first)

        # 2. Where that has failed, try other assignments and orders.
        everyone = first._replace(who=request.flying, fresh=request.flying, loose=True, gives_up=True)
        late = soonest.clone()
        late[..., list(problem.rules.goals)] = (
            self.config.delay[0] * travel[..., problem.task.targets :] + self.config.delay[1]
        )
        for attempt in self._attempts(time, assignments is not None):
            rows = (broken & tries_feasibility).nonzero()[:, 0]
            if len(rows) == 0 or deadline().cuts():
                break
            trial = take_rows(before, rows)
            if assignments is not None and trial.team is not None:
                places = torch.arange(len(rows), device=rows.device)
                is_possible = assignments.assign(trial.team, places, attempt.assignment, rows)[1]
                rows, trial = take_rows((rows, trial), is_possible.nonzero()[:, 0])
            if len(rows):
                arrivals = torch.where(soonest > 0, late, soonest) if attempt.pessimistic else soonest
                effort = Effort(tries_feasibility, attempt.widths, attempt.widths if assignments is None else 0)
                retry = take_rows(everyone._replace(arrivals=arrivals, effort=effort, order=attempt.order), rows)
                tried, broken[rows] = self._rounds.play(take_rows(request, rows), trial, retry)
                candidates[rows] += tried
                kept = (~broken[rows]).nonzero()[:, 0]
                put_rows(plans, take_rows(trial, kept), rows[kept])

        # 3. Where all have failed, revise the incumbents. Before take-off, this is a second turn for those who planned
        # first, now that the others' routes are known.
        again = broken & (fresh.any(1) | tries_feasibility)
        if time == 0:
            again = again | (team.coalitions.sum(-1) > 1).any(1) | (self.separation is not None)
        if len(rows := again.nonzero()[:, 0]) and not deadline().cuts():
            trial = take_rows(before if time else plans, rows)
            revision = first._replace(
                who=request.flying, fresh=fresh & False, effort=Effort(tries_feasibility, 0), loose=False
            )
            candidates[rows] += self._rounds.play(take_rows(request, rows), trial, take_rows(revision, rows))[0]
            put_rows(plans, trial, rows)
        return candidates

    def _attempts(self, time: int, has_goals: bool) -> Iterator[Attempt]:
        """Those most like the first round come first."""
        drones, config = list(range(len(self.drones))), self.config
        rotations = (drones[at:] + drones[:at] for at in range(1, min(len(drones), 4)) if drones[2:])
        orders = [drones, drones[::-1], *rotations]
        most = config.attempts[time > 0]
        each = itertools.product(range(most if has_goals else 1), range(len(orders)), range(1 + has_goals))
        ranked = sorted(each, key=lambda one: (one[0] + 1) * (one[1] + 1) * (2 * one[2] + 1))
        thorough = ranked[: config.thorough_attempts], None
        for tries, widths in ((ranked[1:most], config.quick_widths), thorough):
            yield from (Attempt(rank, orders[order], bool(is_late), widths) for rank, order, is_late in tries)

    def _update_paths(self, request: Request, plans: Plans, drifted: Bool[Tensor, "row drone"]) -> None:
        """Chart the routes of those who have drifted, or have none yet, and void those of the drones that are gone."""
        assert plans.team is not None
        for drone, incumbent in zip(self.drones, plans.incumbents, strict=True):
            if len(rows := drifted[:, drone.index].nonzero()[:, 0]):
                some, own = take_rows((request, incumbent), rows)
                if request.time == 0:
                    own.controls.copy_(_straightest(drone, some, self.config.right_of_way)[:, None])
                plans.team.chart(drone, some, own, rows)
            incumbent.drop_out(~request.flying[:, drone.index], request.time)

    def _travel(self, request: Request, team: TeamPlan) -> Float[Tensor, "row drone site"]:
        landmarks = thinned(request.belief, self.config.landmarks) if self.allocator else request.belief
        each = []
        for drone, agent in zip(self.drones, request.agents, strict=True):
            scene = team.seen_by(drone.index, take_rows(drone.problem.scene, request.variant))
            each.append(drone.travel(scene, tuple(part[:, None] for part in agent), landmarks))
        return torch.cat(each, 1)

    def _soonest(self, request: Request) -> Float[Tensor, "row drone region"]:
        """A lower bound on the steps to each region; 0 for one that is no goal."""
        goals, each = self.problem.rules.goals, []
        for drone, agent in zip(self.drones, request.agents, strict=True):
            scene = take_rows(drone.problem.scene, request.variant)
            steps = scene.top_speed.new_zeros(len(request.variant), len(scene.world.regions))
            if goals:
                least = goal_distances(scene.world, tuple(part[:, None] for part in agent), goals)[:, 0]
                steps[:, list(goals)] = least / scene.top_speed[:, None]
            each.append(steps)
        return torch.stack(each, 1)

    def _allocate(self, request: Request, team: TeamPlan, travel: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Which drones have new tasks or new partners, the rows in which goals changed hands, and the posts."""
        targets, allocator = self.problem.task.targets, self.allocator
        if allocator is None:
            return request.flying & False, request.flying[:, 0] & False, team.decisive[:, :, 0] & False
        new = allocator.allocate(team.labels, request, travel)
        changes = (new.mine != team.mine) & (allocator.automata.verdicts[request.states] == 0)[:, None]
        moved = changes.any(-1) | (new.coalitions != team.coalitions).any(-1)
        team.search_ends.masked_fill_(changes.any(-1), 0)
        for place, value in zip((team.labels, team.mine, team.coalitions, team.searches), new, strict=True):
            place.copy_(value)
        has_goals = allocator.automata.wanted[request.states][:, None, :, targets:].any(-1)
        sought = allocator.sought(request.states, team.mine)
        travel = travel[..., :targets]
        posts = posts_of(sought & (travel < UNREACHABLE), new.coalitions, travel)
        return moved, (changes & has_goals).any(-1).any(-1), posts


def _straightest(drone: DronePlanner, request: Request, steps: int) -> Int[Tensor, " row"]:
    """The control that carries a drone furthest in so many steps."""
    world = take_rows(drone.problem.scene.world, request.variant)
    agent = request.agents[drone.index]
    controls = torch.arange(world.agent.controls, device=request.rows.device)[:, None].expand(
        len(request.rows), -1, steps
    )
    ends = places_of(rolled_out(world, agent, controls)[:, :, -1])
    return (ends - places_of(join(agent))[:, None]).norm(dim=-1).argmax(1)

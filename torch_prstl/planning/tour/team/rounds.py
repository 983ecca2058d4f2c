"""One round of prioritised planning: each drone that needs a route seeks it in turn, given the others' incumbents."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.constraints.hard import OUTSIDE
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.interfaces import Root
from torch_prstl.planning.tour.route import Route
from torch_prstl.planning.tour.schedule import Effort
from torch_prstl.planning.tour.team.allocation import TaskAllocator
from torch_prstl.planning.tour.team.plan import Plans
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import put_rows, take_rows


class Round(NamedTuple):
    who: Bool[Tensor, "row drone"]  # the drones that plan
    fresh: Bool[Tensor, "row drone"]  # its incumbent says nothing of the regions that it will meet
    arrivals: Float[Tensor, "row drone region"]  # when a fresh drone is assumed to meet the goals assigned to it
    posts: Bool[Tensor, "row drone target"]  # see `posts_of`
    effort: Effort
    order: Sequence[int]
    loose: bool = False  # a fresh drone's incumbent is in the others' way only for its first steps
    gives_up: bool = False  # the round ends as soon as one drone fails


class Rounds:
    def __init__(
        self, drones: Sequence[DronePlanner], allocator: TaskAllocator | None, separation: Tensor | None
    ) -> None:
        self.drones, self.allocator, self.separation, self.problem = drones, allocator, separation, drones[0].problem

    def play(self, request: Request, plans: Plans, round: Round) -> tuple[Int[Tensor, " row"], Bool[Tensor, " row"]]:
        """Changes `plans`. Gives the candidates scored, and whether the routes break a constraint or the separation."""
        team, time = plans.team, request.time
        assert team is not None
        waiting = round.who.clone()
        candidates = torch.zeros_like(request.rows)
        broken = torch.stack([one.infeasible for one in plans.incumbents], 1).any(1)
        for turn, drone in enumerate(self.drones[place] for place in round.order):
            if len(rows := waiting[:, drone.index].nonzero()[:, 0]) == 0:
                continue
            waiting[:, drone.index] = False
            some, own, asked = take_rows((request, plans, round._replace(fresh=round.fresh & waiting)), rows)
            root = self._root(drone, some, own, asked)
            with deadline().share(1 / (len(round.order) - turn)):
                route = drone.schedule.route(root, some.belief, time, asked.effort)
            self._adopt(drone, some, own, root, route)
            put_rows(plans, own, rows)
            candidates[rows] += route.candidates
            broken[rows] = route.failed | route.violates
            if round.gives_up:
                waiting &= ~(broken & round.who[:, drone.index])[:, None]
        if self.separation is not None:
            steps = self.drones[0].safety_depth(request)[:, None].expand_as(waiting)
            none = torch.zeros_like(request.past[:, 0, 0])
            team.conflicts.zero_()
            for place in range(len(self.drones) - 1):
                traffic = team.traffic(place, time, self.separation[request.variant], steps)
                team.conflicts.logical_or_(traffic.intrusion(traffic.places[:, place, None], none)[:, 0, 0] > 0)
        broken |= team.conflicts
        for incumbent, flies in zip(plans.incumbents, request.flying.T, strict=True):
            incumbent.infeasible.copy_(broken & flies)
        return candidates, broken

    def _root(self, drone: DronePlanner, request: Request, plans: Plans, round: Round) -> Root:
        team, place, time, problem, allocator = plans.team, drone.index, request.time, drone.problem, self.allocator
        assert team is not None
        readers = request.flying.new_tensor(problem.missions[0].signals.readers)[:, problem.task.targets :]
        assigned = team.goals | (readers & (readers.sum(0) == 1))
        posts = round.posts[:, place]
        own = torch.zeros_like(posts)
        if allocator is not None and problem.rollouts.grid_side is None:
            own = allocator.sought(request.states, team.mine)[:, place]
        mates = team.mates(
            self.drones, place, request, round.arrivals.masked_fill(~assigned, torch.inf), own, round.fresh
        )
        if self.separation is not None:
            steps = drone.safety_depth(request)[:, None].expand_as(round.fresh)
            steps = torch.where(round.fresh & round.loose, problem.config.team.right_of_way, steps)
            mates = mates._replace(traffic=team.traffic(place, time, self.separation[request.variant], steps))
        delegated = ((mates.bands < OUTSIDE).any(1) & ~team.goals[:, place]) | ~readers[place]
        mine = team.mine[:, place]
        if allocator is not None:
            # A part of regions is minded by the drone that is assigned all its goals, whatever the allocation says.
            wanted = allocator.automata.wanted[request.states][..., problem.task.targets :]
            is_whole = ~(wanted & ~assigned[:, place, None])[..., list(problem.rules.goals)].any(-1)
            mine = torch.where(allocator.automata.names_target, mine, is_whole & team.mine.any(1))
            request = request._replace(
                states=torch.where(mine, request.states, allocator.automata.delegated_states[time])
            )
        root = drone.root(request, plans.incumbents[place], mine, delegated)
        searchers = team.coalitions[:, place].sum(1)
        scene = team.seen_by(place, root.scene)
        assert scene.world.heeded is not None
        scene = scene._replace(
            sought=torch.where(
                posts.any(1, keepdim=True), posts, scene.sought & scene.world.heeded[:, : posts.shape[1]]
            ),
            searchers=searchers,
            odds=scene.odds if allocator is None else allocator.odds(request.states, searchers),
            budgets=self._budgets(plans, place, time),
        )
        return root._replace(scene=scene, mates=mates._replace(posts=posts))

    def _budgets(self, plans: Plans, drone: int, time: int) -> Float[Tensor, "row bound"]:
        """An even share of the risk that is left for each coalition, as far as the others' routes leave that much."""
        team, bounds = plans.team, self.problem.search.bounds
        assert team is not None
        so_far, in_all = (torch.stack([one.spent[:, at] for one in plans.incumbents], 1) for at in (time, -1))
        coalitions = (team.searches / team.coalitions.sum(-1)).sum(1, keepdim=True).clamp(min=1)
        left = bounds.budgets - so_far.sum(1) * bounds.lasting
        booked = ((in_all - so_far) * ~team.coalitions[:, drone, :, None]).sum(1) * bounds.lasting
        return torch.minimum(left / coalitions, left - booked)

    def _adopt(self, drone: DronePlanner, request: Request, plans: Plans, root: Root, route: Route) -> None:
        team, place, time = plans.team, drone.index, request.time
        assert team is not None
        incumbent = plans.incumbents[place]
        remaining = self.problem.task.horizon - time
        # With nothing to look for, its route holds until it is given work, unless some of it is unchecked.
        expires = team.searches[:, place] | (route.checked_steps < remaining)
        route = route._replace(lasts=torch.where(expires, route.lasts, remaining))
        if self.separation is not None:
            halfway = self.problem.config.replanning.unsteady_lookahead // 2
            clear = torch.where(root.safety_depth < remaining, halfway, remaining)
            route = route._replace(lasts=route.lasts.minimum(clear), safety_lasts=route.safety_lasts.minimum(clear))
        drone.adopt(incumbent, route, root)
        team.chart(drone, request, incumbent, torch.arange(len(expires), device=expires.device), route.checked_steps)
        if self.allocator is not None:
            team.search_ends[:, place] = time + route.search_steps
            team.decisive[:, place, time:] = route.decisive
        for mate, other in enumerate(plans.incumbents):
            if mate != place:  # this route's chances are its coalition's, and its constraint the team's
                other.silence(team.coalitions[:, place, mate], time)
                other.reliability.masked_fill_(other.reliability == 0, 1)

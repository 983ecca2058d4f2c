"""One round of a team's planning: each drone that needs a route seeks it, given the routes that the others hold."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.crew import Crew
from torch_prstl.planning.tour.division import Divider
from torch_prstl.planning.tour.flyer import UNSTEADY_LOOKAHEAD, Case, Flyer, Held
from torch_prstl.planning.tour.route import Route
from torch_prstl.planning.tour.router import Effort
from torch_prstl.planning.tour.search import Start
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import put_rows, take_rows

# A drone that is about to plan afresh has the right of way for this many steps of its old route.
RIGHT_OF_WAY = 4


class Plans(NamedTuple):
    helds: tuple[Held, ...]
    crew: Crew | None  # None for one drone


class Round(NamedTuple):
    who: Bool[Tensor, "row drone"]
    fresh: Bool[Tensor, "row drone"]  # its old route says nothing of the regions that it will meet
    arrivals: Float[Tensor, "row drone region"]  # when a fresh drone is taken to meet those that it answers for
    posts: Bool[Tensor, "row drone target"]
    effort: Effort
    order: Sequence[int]
    loose: bool = False  # a fresh drone's old route is in the way only at first
    gives_up: bool = False  # as soon as one drone fails


class Rounds:
    def __init__(self, flyers: Sequence[Flyer], divider: Divider | None, separation: Tensor | None) -> None:
        self.flyers, self.divider, self.separation = flyers, divider, separation
        self.briefing = flyers[0].briefing

    def play(self, case: Case, plans: Plans, round: Round) -> tuple[Int[Tensor, " row"], Bool[Tensor, " row"]]:
        """The candidates that it took, and whether the team's promise is broken."""
        crew, time = plans.crew, case.time
        assert crew is not None
        waiting, candidates = round.who.clone(), torch.zeros_like(case.number)
        broken = torch.stack([held.stuck for held in plans.helds], 1).any(1)
        for turn, flyer in enumerate(self.flyers[drone] for drone in round.order):
            drone, rows = flyer.place, waiting[:, flyer.place].nonzero()[:, 0]
            if len(rows) == 0:
                continue
            waiting[:, drone] = False
            some, own, asked = take_rows((case, plans, round._replace(fresh=round.fresh & waiting)), rows)
            start = self._start(flyer, some, own, asked)
            with deadline().shared(len(round.order) - turn):
                route = flyer.router.route(start, some.belief, time, asked.effort)
            self._hold(flyer, some, own, start, route)
            put_rows(plans, own, rows)
            candidates[rows] += route.candidates
            broken[rows] = route.failed | route.breaches
            if round.gives_up:
                waiting &= ~(broken & round.who[:, drone])[:, None]
        if self.separation is not None:
            steps = self.flyers[0].ban_depth(case)[:, None].expand_as(waiting)
            none = torch.zeros_like(case.past[:, 0, 0])
            crew.clashes.zero_()
            for drone in range(len(self.flyers) - 1):
                traffic = crew.traffic(drone, time, self.separation[case.variant], steps)
                crew.clashes.logical_or_(traffic.intrusion(traffic.places[:, drone, None], none)[:, 0, 0] > 0)
        broken |= crew.clashes
        for held, flies in zip(plans.helds, case.flying.T, strict=True):
            held.stuck.copy_(broken & flies)
        return candidates, broken

    def _start(self, flyer: Flyer, case: Case, plans: Plans, round: Round) -> Start:
        crew, drone, time, briefing = plans.crew, flyer.place, case.time, flyer.briefing
        assert crew is not None
        readers = case.flying.new_tensor(briefing.missions[0].signals.readers)[:, briefing.task.targets :]
        answers = crew.charges | (readers & (readers.sum(0) == 1))
        own = round.posts[:, drone] & False
        if self.divider is not None and briefing.side is None:
            own = self.divider.sought(case.states, crew.mine)[:, drone]
        company = crew.company(
            self.flyers, drone, case, round.arrivals.masked_fill(~answers, torch.inf), round.fresh, own
        )
        if self.separation is not None:
            steps = flyer.ban_depth(case)[:, None].expand_as(round.fresh)
            steps = torch.where(round.fresh & round.loose, RIGHT_OF_WAY, steps)
            company = company._replace(traffic=crew.traffic(drone, time, self.separation[case.variant], steps))
        delegated = ((company.bands < 3).any(1) & ~crew.charges[:, drone]) | ~readers[drone]
        mine, waived = crew.mine[:, drone], None
        if self.divider is not None:
            automata = self.divider.automata
            # An errand is minded by the drone that answers for all of it, which is not always the one it was meant for.
            wanted = automata.wanted[case.states][..., briefing.task.targets :]
            is_whole = ~(wanted & ~answers[:, drone, None])[..., list(briefing.rules.goals)].any(-1)
            mine = torch.where(automata.hunts, mine, is_whole & crew.mine.any(1))
            waived = torch.where(mine, -1, self.divider.waivers(time))
            case = case._replace(states=torch.where(mine, case.states, waived))
        start = flyer.start(case, plans.helds[drone], mine, delegated)
        searchers, posts = crew.squads[:, drone].sum(1), round.posts[:, drone]
        heeded = crew.heeded(start.scene, drone)
        sought = torch.where(posts.any(1, keepdim=True), posts, start.scene.sought & heeded[:, : posts.shape[1]])
        scene = start.scene._replace(
            world=start.scene.world._replace(heeded=heeded),
            sought=sought,
            searchers=searchers,
            odds=start.scene.odds if self.divider is None else self.divider.odds(case.states, searchers),
            budgets=self._budgets(plans, drone, time),
        )
        return start._replace(scene=scene, company=company._replace(posts=posts), waived=waived)

    def _budgets(self, plans: Plans, drone: int, time: int) -> Float[Tensor, "row bound"]:
        """An even share of what is left for each squad, as far as the others' routes leave that much."""
        crew, bounds = plans.crew, self.briefing.bounds
        assert crew is not None
        so_far, in_all = (torch.stack([held.spent[:, at] for held in plans.helds], 1) for at in (time, -1))
        squads = (crew.works / crew.squads.sum(-1)).sum(1, keepdim=True).clamp(min=1)
        left = bounds.budgets - so_far.sum(1) * bounds.lasting
        booked = ((in_all - so_far) * ~crew.squads[:, drone, :, None]).sum(1) * bounds.lasting
        return torch.minimum(left / squads, left - booked)

    def _hold(self, flyer: Flyer, case: Case, plans: Plans, start: Start, route: Route) -> None:
        crew, drone, time = plans.crew, flyer.place, case.time
        assert crew is not None
        held, remaining = plans.helds[drone], self.briefing.task.horizon - time
        # With nothing to look for, its route holds until it is given work, unless it has left a ban unguarded.
        route = route._replace(
            lasts=torch.where(crew.works[:, drone] | (route.guarded < remaining), route.lasts, remaining)
        )
        if self.separation is not None:
            clear = torch.where(start.ban_depth < remaining, UNSTEADY_LOOKAHEAD // 2, remaining)
            route = route._replace(lasts=route.lasts.minimum(clear), guards=route.guards.minimum(clear))
        flyer.hold(held, route, start)
        crew.chart(flyer, case, held, torch.arange(len(case.number), device=case.number.device), route.guarded)
        if self.divider is not None:
            crew.hunts[:, drone], crew.counts[:, drone, time:] = time + route.hunts, route.counts
        for mate, other in enumerate(plans.helds):
            if mate != drone:  # this route's forecast is its squad's, and its promise the team's
                other.silence(crew.squads[:, drone, mate], time)
                other.keeps.masked_fill_(other.keeps == 0, 1)

"""Plans a team's routes: each drone in turn, given the others'. The joint controls are never searched.

`division` says which parts of the formula each drone works on, and `errands` which regions it answers for. A drone that
plans before a mate with new errands takes it on trust that the mate will do them. The last to plan sees only real
routes, so its promise is the team's. If that is broken, other deals and other orders are tried; and if all fail, the
drones go back to the routes that they held, and only revise those, which keeps every ban and the separation.
"""

import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, thinned
from torch_prstl.planning.planners.tour.company import UNREACHABLE
from torch_prstl.planning.planners.tour.crew import LANDMARKS, Crew
from torch_prstl.planning.planners.tour.division import Divider
from torch_prstl.planning.planners.tour.errands import deals
from torch_prstl.planning.planners.tour.flyer import UNSTEADY_LOOKAHEAD, Case, Flyer, Held
from torch_prstl.planning.planners.tour.legs import goal_distances
from torch_prstl.planning.planners.tour.route import Route
from torch_prstl.planning.planners.tour.router import WIDTHS, Effort
from torch_prstl.planning.planners.tour.search import Start
from torch_prstl.planning.traffic import places_of, rolled_out
from torch_prstl.runtime.tensors import join, put_rows, take_rows

# The deals that are kept while they are built, and the attempts that are made: before take-off, and in flight.
DEALS, ATTEMPTS = (128, 16), (24, 6)
# An attempt tries so many of the router's widths. Only the last few try them all.
QUICK, THOROUGH_ATTEMPTS = 2, 2
# A drone that is about to plan afresh has the right of way for this many steps of its old route.
RIGHT_OF_WAY = 4
# A patient drone expects a mate at its goal only after this many times its estimate, and this many steps more.
DELAY, DAWDLE = 1.3, 4


class Plans(NamedTuple):
    helds: tuple[Held, ...]
    crew: Crew | None  # None for one drone


class _Round(NamedTuple):
    who: Bool[Tensor, "row drone"]
    fresh: Bool[Tensor, "row drone"]  # its old route says nothing of the regions that it will meet
    arrivals: Float[Tensor, "row drone region"]  # when a fresh drone is taken to meet those that it answers for
    posts: Bool[Tensor, "row drone target"]
    effort: Effort
    order: Sequence[int]
    loose: bool = False  # a fresh drone's old route is in the way only at first
    gives_up: bool = False  # as soon as one drone fails


class Turns:
    def __init__(self, flyers: Sequence[Flyer], divider: Divider | None, separation: Tensor | None) -> None:
        """`separation` is by variant."""
        self.flyers, self.divider, self.separation = flyers, divider, separation
        self.briefing = flyers[0].briefing

    def replan(
        self,
        case: Case,
        plans: Plans,
        stale: Bool[Tensor, "row drone"],
        upset: Bool[Tensor, "row drone"],
        redeals: Tensor,
    ) -> Int[Tensor, " row"]:
        """Changes `plans`, and counts the candidates. A drone is `upset` if it is not where its route put it.

        `redeals` marks the rows in which the duty or the team has changed.
        """
        crew, helds = plans.crew, plans.helds
        if crew is None:
            return self._alone(case, helds[0])
        self._take_stock(case, plans, upset)
        stuck = torch.stack([held.stuck for held in helds], 1).any(1)
        landmarks = thinned(case.belief, LANDMARKS) if self.divider else case.belief
        ways = torch.cat([self._ways(flyer, case, crew, landmarks) for flyer in self.flyers], 1)
        moved, redealt, posts = self._divide(case, crew, ways)
        soonest, options = self._soonest(case), None
        fresh = upset & ~stuck[:, None]
        if self.briefing.promises.parts and self.briefing.rules.goals:
            options = _Deals(self, case, crew, ways, soonest)
            fresh = fresh | options.deal(crew, (redeals | redealt).nonzero()[:, 0], 0)[0]
        who = ((stale | moved | fresh)[:, None] & crew.squads).any(-1) & case.flying
        before, drones = take_rows(plans, torch.arange(len(who), device=who.device)), range(len(self.flyers))
        first = _Round(who, fresh, soonest, posts, Effort(~stuck, QUICK, QUICK), drones, loose=case.time == 0)
        candidates, broken = self._round(case, plans, first)

        everyone = first._replace(who=case.flying, fresh=case.flying, loose=True, gives_up=True)
        for number, order, is_patient, widths in self._attempts(case.time, options is not None):
            rows = (broken & ~stuck).nonzero()[:, 0]
            trial = take_rows(before, rows)
            assert trial.crew is not None
            if options is not None:
                is_possible = options.deal(trial.crew, torch.arange(len(rows), device=rows.device), number, rows)[1]
                rows, trial = take_rows((rows, trial), is_possible.nonzero()[:, 0])
            if len(rows):
                late = _regions(
                    self.briefing.rules.goals, DELAY * ways[..., self.briefing.task.targets :] + DAWDLE, soonest
                )
                arrivals = torch.where(soonest > 0, late, soonest) if is_patient else soonest
                attempt = everyone._replace(
                    arrivals=arrivals, effort=Effort(~stuck, widths, widths * (options is None)), order=order
                )
                tried, broken[rows] = self._round(take_rows(case, rows), trial, take_rows(attempt, rows))
                candidates[rows] += tried
                kept = (~broken[rows]).nonzero()[:, 0]
                put_rows(plans, take_rows(trial, kept), rows[kept])

        # Those who planned first get a second turn before take-off, now that the others' routes are known.
        again = broken & (fresh.any(1) | ~stuck)
        if case.time == 0:
            again = again | (crew.squads.sum(-1) > 1).any(1) | (self.separation is not None)
        if len(rows := again.nonzero()[:, 0]):
            trial = take_rows(before if case.time else plans, rows)
            revision = first._replace(who=case.flying, fresh=fresh & False, effort=Effort(~stuck, 0), loose=False)
            candidates[rows] += self._round(take_rows(case, rows), trial, take_rows(revision, rows))[0]
            put_rows(plans, trial, rows)
        return candidates

    def _alone(self, case: Case, held: Held) -> Int[Tensor, " row"]:
        (flyer,) = self.flyers
        start = flyer.start(case, held)
        route = flyer.router.route(start, case.belief, case.time, Effort(~held.stuck))
        flyer.hold(held, route, start, case.time)
        return route.candidates

    def _attempts(self, time: int, has_deals: bool) -> Iterator[tuple[int, Sequence[int], bool, int]]:
        """The number of a deal, an order, whether to be patient, and the widths to try. Near misses come first."""
        drones = list(range(len(self.flyers)))
        orders = [
            drones,
            drones[::-1],
            *(drones[at:] + drones[:at] for at in range(1, min(len(drones), 4)) if drones[2:]),
        ]
        most = ATTEMPTS[time > 0]
        each = itertools.product(range(most if has_deals else 1), range(len(orders)), range(1 + has_deals))
        ranked = sorted(each, key=lambda one: (one[0] + 1) * (one[1] + 1) * (2 * one[2] + 1))
        for tries, widths in ((ranked[1:most], QUICK), (ranked[:THOROUGH_ATTEMPTS], len(WIDTHS))):
            yield from ((deal, orders[order], bool(is_patient), widths) for deal, order, is_patient in tries)

    def _take_stock(self, case: Case, plans: Plans, upset: Bool[Tensor, "row drone"]) -> None:
        """Chart the routes of those who are upset, or have none yet, and strike out those who have dropped out."""
        crew, time = plans.crew, case.time
        assert crew is not None
        for flyer, held in zip(self.flyers, plans.helds, strict=True):
            if len(rows := upset[:, flyer.place].nonzero()[:, 0]):
                some, own = take_rows((case, held), rows)
                if time == 0:
                    own.controls.copy_(_straightest(flyer, some)[:, None])
                crew.chart(flyer, some, own, rows)
            gone = ~case.flying[:, flyer.place]
            _silence(held, gone, time)
            held.controls[gone], held.until[gone], held.keeps[gone], held.stuck[gone] = (
                -1,
                held.controls.shape[1],
                1,
                False,
            )
            held.watched[gone] = held.needed[gone] = held.binding[gone] = False

    def _ways(self, flyer: Flyer, case: Case, crew: Crew, landmarks: Belief) -> Float[Tensor, "row 1 site"]:
        agent = tuple(part[:, None] for part in case.agents[flyer.place])
        return flyer.ways(crew.scene_of(flyer, case.variant), agent, landmarks)

    def _soonest(self, case: Case) -> Float[Tensor, "row drone region"]:
        """No more than the steps to each region; 0 for one that is no goal."""
        goals, each = self.briefing.rules.goals, []
        for flyer, agent in zip(self.flyers, case.agents, strict=True):
            scene = take_rows(flyer.briefing.scene, case.variant)
            steps = scene.top_speed.new_zeros(len(case.variant), len(scene.world.regions))
            if goals:
                least = goal_distances(scene.world, tuple(part[:, None] for part in agent), goals)[:, 0]
                steps[:, list(goals)] = least / scene.top_speed[:, None]
            each.append(steps)
        return torch.stack(each, 1)

    def _divide(self, case: Case, crew: Crew, ways: Tensor) -> tuple[Tensor, Tensor, Bool[Tensor, "row drone target"]]:
        """Which drones have new work or new mates, the rows in which errands changed hands, and the posts."""
        targets, divider = self.briefing.task.targets, self.divider
        if divider is None:
            return case.flying & False, case.pushed & False, crew.counts[:, :, 0] & False
        division = divider.divide(crew.labels, case.variant, case.states, ways, case.flying, case.time)
        automata = divider.automata
        is_open = (automata.verdicts[case.states] == 0)[:, None]
        changes = (division.mine != crew.mine) & is_open
        moved = changes.any(-1) | (division.squads != crew.squads).any(-1)
        crew.hunts.masked_fill_(changes.any(-1), 0)
        for old, new in zip((crew.labels, crew.mine, crew.squads, crew.works), division, strict=True):
            old.copy_(new)
        wanted = automata.wanted[case.states]
        sought = self._sought(case, crew)
        redealt = (changes & wanted[:, None, :, targets:].any(-1)).any(-1).any(-1)
        return (
            moved,
            redealt,
            _posts(sought & (ways[..., :targets] < UNREACHABLE), division.squads, ways[..., :targets]),
        )

    def _sought(self, case: Case, crew: Crew) -> Bool[Tensor, "row drone target"]:
        if self.divider is None:
            return crew.counts[:, :, 0] & False
        automata = self.divider.automata
        wanted = automata.wanted[case.states][:, None, :, : self.briefing.task.targets]
        return (wanted & (crew.mine & ~automata.passive[case.states][:, None])[..., None]).any(2)

    def _round(self, case: Case, plans: Plans, round: _Round) -> tuple[Int[Tensor, " row"], Bool[Tensor, " row"]]:
        """The candidates that it took, and whether the team's promise is broken."""
        crew, time = plans.crew, case.time
        assert crew is not None
        waiting, candidates = round.who.clone(), torch.zeros_like(case.number)
        broken = torch.stack([held.stuck for held in plans.helds], 1).any(1)
        for flyer in (self.flyers[drone] for drone in round.order):
            drone, rows = flyer.place, waiting[:, flyer.place].nonzero()[:, 0]
            if len(rows) == 0:
                continue
            waiting[:, drone] = False
            some, own, asked = take_rows((case, plans, round._replace(fresh=round.fresh & waiting)), rows)
            start = self._start(flyer, some, own, asked)
            route = flyer.router.route(start, some.belief, time, asked.effort)
            self._hold(flyer, some, own, start, route)
            put_rows(plans, own, rows)
            candidates[rows] += route.candidates
            broken[rows] = route.failed | route.breaches
            if round.gives_up:
                waiting &= ~(broken & round.who[:, drone])[:, None]
        if self.separation is not None:
            steps, none = (
                self.flyers[0].ban_depth(case)[:, None].expand_as(waiting),
                torch.zeros_like(case.past[:, 0, 0]),
            )
            crew.clashes.zero_()
            for drone in range(len(self.flyers) - 1):
                traffic = crew.traffic(drone, time, self.separation[case.variant], steps)
                crew.clashes.logical_or_(traffic.intrusion(traffic.places[:, drone, None], none)[:, 0, 0] > 0)
        broken |= crew.clashes
        for held, flies in zip(plans.helds, case.flying.T, strict=True):
            held.stuck.copy_(broken & flies)
        return candidates, broken

    def _start(self, flyer: Flyer, case: Case, plans: Plans, round: _Round) -> Start:
        crew, drone, time, briefing = plans.crew, flyer.place, case.time, flyer.briefing
        assert crew is not None
        readers = case.flying.new_tensor(briefing.missions[0].signals.readers)[:, briefing.task.targets :]
        answers = crew.charges | (readers & (readers.sum(0) == 1))
        own = self._sought(case, crew)[:, drone] & (briefing.side is None)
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
        flyer.hold(held, route, start, time)
        crew.chart(flyer, case, held, torch.arange(len(case.number), device=case.number.device), route.guarded)
        if self.divider is not None:
            crew.hunts[:, drone], crew.counts[:, drone, time:] = time + route.hunts, route.counts
        for mate, other in enumerate(plans.helds):
            if mate != drone:  # this route's forecast is its squad's, and its promise the team's
                _silence(other, crew.squads[:, drone, mate], time)
                other.keeps.masked_fill_(other.keeps == 0, 1)


class _Deals:
    """Each row's deals, worked out when they are first asked for."""

    def __init__(self, turns: Turns, case: Case, crew: Crew, ways: Tensor, soonest: Tensor) -> None:
        briefing, self._flyers, self._case = turns.briefing, turns.flyers, case
        self._goals, targets = briefing.rules.goals, briefing.task.targets
        fitting = torch.ones_like(ways[..., targets:], dtype=torch.bool)
        if turns.divider is not None:
            wanted = turns.divider.automata.wanted[case.states][..., turns.divider.sites[targets:]]
            fitting = (wanted[:, None] & crew.mine[..., None]).any(2)
            fitting |= ~fitting.any(1, keepdim=True)
        self._facts = [
            part.cpu().numpy()
            for part in (
                ways[..., targets:],
                soonest[..., list(self._goals)],
                fitting,
            )
        ]
        self._lefts = [flyer.lefts(case) for flyer in self._flyers]
        self._found: dict[int, list[tuple[dict[int, int], bool]]] = {}

    def deal(self, crew: Crew, places: Tensor, number: int, rows: Tensor | None = None) -> tuple[Tensor, Tensor]:
        """Put the deal of this number into these places of `crew`, which stand for `rows` of the case if given.

        Says which drones' charges have changed, and for which places there is such a deal that may succeed.
        """
        charges, is_possible = crew.charges.cpu().numpy().copy(), np.zeros(len(places), bool)
        for at, (place, row) in enumerate(
            zip(places.tolist(), (places if rows is None else rows).tolist(), strict=True)
        ):
            if row not in self._found:
                promises, lefts = [one.briefing.promises for one in self._flyers], [each[row] for each in self._lefts]
                ways, soonest, fitting = (part[row] for part in self._facts)
                self._found[row] = deals(
                    promises, lefts, self._goals, ways, soonest, fitting, DEALS[self._case.time > 0]
                )
            for deal, is_possible[at] in self._found[row][number : number + 1]:
                for goal, drone in deal.items():
                    charges[place, :, self._goals[goal]] = np.arange(len(self._flyers)) == drone
        changed = (crew.charges.new_tensor(charges) != crew.charges).any(-1)
        crew.charges.copy_(torch.from_numpy(charges))
        return changed, changed.new_tensor(is_possible)


def _regions(
    goals: Sequence[int], values: Float[Tensor, "row drone goal"], others: Tensor
) -> Float[Tensor, "row drone region"]:
    whole = others.clone()
    whole[..., list(goals)] = values
    return whole


def _silence(held: Held, rows: Bool[Tensor, " row"], time: int) -> None:
    """From now on these routes add nothing to the team's forecast, nor to its risk."""
    held.chances[rows, time:], held.spent[rows, time:] = 1, held.spent[rows, time, None]


def _straightest(flyer: Flyer, case: Case) -> Int[Tensor, " row"]:
    """The control that carries a drone furthest in a few steps."""
    world, agent = take_rows(flyer.briefing.scene.world, case.variant), case.agents[flyer.place]
    controls = torch.arange(world.agent.controls, device=case.number.device)[:, None].expand(
        len(case.number), -1, RIGHT_OF_WAY
    )
    ends = places_of(rolled_out(world, agent, controls)[:, :, -1])
    return (ends - places_of(join(agent))[:, None]).norm(dim=-1).argmax(1)


def _posts(
    sought: Bool[Tensor, "row drone target"],
    squads: Bool[Tensor, "row drone drone"],
    ways: Float[Tensor, "row drone target"],
) -> Bool[Tensor, "row drone target"]:
    """Within each squad, a drone for each target that it seeks, nearest pairs first, as far as the drones go."""
    posts, rows = torch.zeros_like(sought), torch.arange(len(ways), device=ways.device)
    has_choice = (squads.sum(-1) > 1) & (sought.sum(-1) > 1)
    free = sought & has_choice[..., None]
    while free.any():
        pair = ways.masked_fill(~free, torch.inf).flatten(1).argmin(1)
        drone, target = pair // ways.shape[2], pair % ways.shape[2]
        posts[rows, drone, target] |= free[rows, drone, target]
        free[rows, drone] = False
        free[rows, :, target] &= ~squads[rows, drone]
    return posts

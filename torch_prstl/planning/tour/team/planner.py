"""Plans a team's routes: each drone in turn, given the others'. The joint controls are never searched.

`division` says which parts of the formula each drone works on, and `errands` which regions it answers for. A drone that
plans before a mate with new errands takes it on trust that the mate will do them. The last to plan sees only real
routes, so its promise is the team's. If that is broken, other deals and other orders are tried; and if all fail, the
drones go back to the routes that they held, and only revise those, which keeps every ban and the separation.
"""

import itertools
from collections.abc import Iterator, Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, thinned
from torch_prstl.planning.tour.company import UNREACHABLE
from torch_prstl.planning.tour.crew import LANDMARKS, Crew
from torch_prstl.planning.tour.division import Divider, posts_of
from torch_prstl.planning.tour.errands import Deals
from torch_prstl.planning.tour.flyer import Case, Flyer, Held
from torch_prstl.planning.tour.legs import goal_distances
from torch_prstl.planning.tour.rounds import RIGHT_OF_WAY, Plans, Round, Rounds
from torch_prstl.planning.tour.router import WIDTHS, Effort
from torch_prstl.planning.traffic import places_of, rolled_out
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import join, put_rows, take_rows

# The attempts that are made: before take-off, and in flight.
ATTEMPTS = (24, 6)
# An attempt tries so many of the router's widths. Only the last few try them all.
QUICK, THOROUGH_ATTEMPTS = 2, 2
# A patient drone expects a mate at its goal only after this many times its estimate, and this many steps more.
DELAY, DAWDLE = 1.3, 4


class Turns:
    def __init__(self, flyers: Sequence[Flyer], divider: Divider | None, separation: Tensor | None) -> None:
        """`separation` is by variant."""
        self.flyers, self.divider, self.separation = flyers, divider, separation
        self.briefing, self._rounds = flyers[0].briefing, Rounds(flyers, divider, separation)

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
            options = Deals(self.flyers, self.divider, case, crew, ways, soonest)
            fresh = fresh | options.deal(crew, (redeals | redealt).nonzero()[:, 0], 0)[0]
        who = ((stale | moved | fresh)[:, None] & crew.squads).any(-1) & case.flying
        before, drones = take_rows(plans, torch.arange(len(who), device=who.device)), range(len(self.flyers))
        first = Round(who, fresh, soonest, posts, Effort(~stuck, QUICK, QUICK), drones, loose=case.time == 0)
        candidates, broken = self._rounds.play(case, plans, first)

        everyone = first._replace(who=case.flying, fresh=case.flying, loose=True, gives_up=True)
        for number, order, is_patient, widths in self._attempts(case.time, options is not None):
            rows = (broken & ~stuck).nonzero()[:, 0]
            if len(rows) == 0 or deadline().cuts():
                break
            trial = take_rows(before, rows)
            assert trial.crew is not None
            if options is not None:
                is_possible = options.deal(trial.crew, torch.arange(len(rows), device=rows.device), number, rows)[1]
                rows, trial = take_rows((rows, trial), is_possible.nonzero()[:, 0])
            if len(rows):
                late = soonest.clone()
                late[..., list(self.briefing.rules.goals)] = DELAY * ways[..., self.briefing.task.targets :] + DAWDLE
                arrivals = torch.where(soonest > 0, late, soonest) if is_patient else soonest
                attempt = everyone._replace(
                    arrivals=arrivals, effort=Effort(~stuck, widths, widths * (options is None)), order=order
                )
                tried, broken[rows] = self._rounds.play(take_rows(case, rows), trial, take_rows(attempt, rows))
                candidates[rows] += tried
                kept = (~broken[rows]).nonzero()[:, 0]
                put_rows(plans, take_rows(trial, kept), rows[kept])

        # Those who planned first get a second turn before take-off, now that the others' routes are known.
        again = broken & (fresh.any(1) | ~stuck)
        if case.time == 0:
            again = again | (crew.squads.sum(-1) > 1).any(1) | (self.separation is not None)
        if len(rows := again.nonzero()[:, 0]) and not deadline().cuts():
            trial = take_rows(before if case.time else plans, rows)
            revision = first._replace(who=case.flying, fresh=fresh & False, effort=Effort(~stuck, 0), loose=False)
            candidates[rows] += self._rounds.play(take_rows(case, rows), trial, take_rows(revision, rows))[0]
            put_rows(plans, trial, rows)
        return candidates

    def _alone(self, case: Case, held: Held) -> Int[Tensor, " row"]:
        (flyer,) = self.flyers
        start = flyer.start(case, held)
        route = flyer.router.route(start, case.belief, case.time, Effort(~held.stuck))
        flyer.hold(held, route, start)
        return route.candidates

    def _attempts(self, time: int, has_deals: bool) -> Iterator[tuple[int, Sequence[int], bool, int]]:
        """The number of a deal, an order, whether to be patient, and the widths to try. Near misses come first."""
        drones = list(range(len(self.flyers)))
        rotations = (drones[at:] + drones[:at] for at in range(1, min(len(drones), 4)) if drones[2:])
        orders = [drones, drones[::-1], *rotations]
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
            held.give_up(~case.flying[:, flyer.place], time)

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
        sought = divider.sought(case.states, crew.mine)
        redealt = (changes & wanted[:, None, :, targets:].any(-1)).any(-1).any(-1)
        ways = ways[..., :targets]
        return moved, redealt, posts_of(sought & (ways < UNREACHABLE), division.squads, ways)


def _straightest(flyer: Flyer, case: Case) -> Int[Tensor, " row"]:
    """The control that carries a drone furthest in a few steps."""
    world, agent = take_rows(flyer.briefing.scene.world, case.variant), case.agents[flyer.place]
    controls = torch.arange(world.agent.controls, device=case.number.device)
    controls = controls[:, None].expand(len(case.number), -1, RIGHT_OF_WAY)
    ends = places_of(rolled_out(world, agent, controls)[:, :, -1])
    return (ends - places_of(join(agent))[:, None]).norm(dim=-1).argmax(1)

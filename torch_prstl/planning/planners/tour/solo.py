"""New routes in flight for a lone drone that has promised nothing, as a few replayed graphs and one wait.

Such a search needs nothing of the host. Its opening, each stretch of depths and its close are recorded once for each of
a few numbers of rows, and serve at every step. It goes as deep as any search before it has needed, and only then asks
whether all rows have ended. If not, it goes on to its limit. The routes are those that `Router` would find.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.planners.tour.flyer import Case, Flyer, Held
from torch_prstl.planning.planners.tour.route import route_of
from torch_prstl.planning.planners.tour.search import Front, Setting, Start, found_in
from torch_prstl.planning.planners.tour.step import Trail
from torch_prstl.planning.task import TeamSituation
from torch_prstl.runtime.tensors import copy_rows, listed, put_rows, take_rows
from torch_prstl.runtime.transfers import send

STRETCH = 8


class Review(NamedTuple):
    wanted: Bool[Tensor, " row"]  # it leads its family, and needs new routes
    signals: Float[Tensor, "row signal"]  # at this step
    causes: tuple[Tensor, ...]  # pushed, stale, upset and redeals, as in `Case` and `Turns.replan`


class Opening(NamedTuple):
    rows: Int[Tensor, " row"]
    start: Start
    setting: Setting
    front: Front


class Stretch(NamedTuple):
    front: Front
    trails: tuple[Trail, ...]


class Solo:
    def __init__(self, flyer: Flyer, held: Held, states: Int[Tensor, "row machine"], variant: Tensor) -> None:
        self.flyer, self.held, self.states, self.variant = flyer, held, states, variant
        self.briefing, self.compiler = flyer.briefing, flyer.router.compiler
        self.rules = self.briefing.rules._replace(width=flyer.router.beams)
        self._tables = self.briefing.search.tables(self.briefing.outlook, self.compiler)
        self._stretches = 1  # the most that a search is known to have needed
        self._expiry = None if self.briefing.expiry is None else torch.zeros_like(variant)
        self._past, self._followed = torch.empty(0), -2

    def follow(self, situation: TeamSituation, signals: Float[Tensor, "row signal"], time: int) -> None:
        """Expiries are worked out on the host, so it keeps its own copy of the past."""
        if self._expiry is not None:
            if time > self._followed + 1:
                self._past = situation.past.cpu()
            self._past[..., time], self._followed = signals, time

    def replan(self, situation: TeamSituation, review: Review, rows: Tensor, time: int) -> Int[Tensor, " row"]:
        """`rows` are the wanted ones, on the host. Counts the candidates."""
        replayer, count = self.compiler.replayer, len(self.variant)
        if self._expiry is not None:
            steps = self.flyer.expiries(rows, self._past[rows], torch.ones(len(rows), self.states.shape[1]), time)
            send(rows.new_zeros(count).index_copy_(0, rows, steps), self._expiry)
        opening = replayer.run(self._open, situation, review, max(2, replayer.size(len(rows), count)))
        limit = min(max(self.flyer.lookahead(time), 2), self.briefing.task.horizon - time)
        front, enough = opening.front, self._stretches
        stretches: list[Stretch] = []
        for first in range(1, limit + 1, STRETCH):
            if len(stretches) == enough:
                if front.tally.depth.cpu().all():
                    break
                self._stretches += 1
            stretches.append(replayer.run(self._deepen, opening.setting, front, first))
            front = stretches[-1].front
        return replayer.run(self._close, situation, opening, *stretches, changes=self.held)

    def _open(self, situation: TeamSituation, review: Review, size: int) -> Opening:
        briefing, rows = self.briefing, listed(review.wanted, size)
        known = self.variant, situation.team.states(situation.pose), situation.flying, review.causes[0]
        belief = self.flyer.router.thinned(take_rows(situation.belief, situation.holders[rows]))
        flown = take_rows((situation.past, self.states, situation.times), rows)
        case = Case(rows, *take_rows(known, rows), belief, *flown, 1, take_rows(self._expiry, rows))
        start = self.flyer.start(case, take_rows(self.held, rows))
        opened = self.flyer.router.opened(self.rules.eyes, start, belief, case.time)
        return Opening(rows, start, *briefing.search.begin(self.rules, opened, self.compiler))

    def _deepen(self, setting: Setting, front: Front, first: int) -> Stretch:
        trails = []
        for depth in range(first, min(first + STRETCH, self.briefing.task.horizon)):
            front, trail = self.briefing.search.deepen(self.rules, self._tables, setting, front, depth, self.compiler)
            trails.append(trail)
        return Stretch(front, tuple(trails))

    def _close(self, situation: TeamSituation, opening: Opening, *stretches: Stretch) -> Int[Tensor, " row"]:
        rows, start, places = opening.rows, opening.start, torch.arange(len(opening.rows), device=opening.rows.device)
        layers = [(places, trail) for stretch in stretches for trail in stretch.trails]
        found, particles = (
            found_in(self.rules, layers, stretches[-1].front.tally),
            opening.front.memory.weights.shape[-1],
        )
        route, held = route_of(found, start, self.briefing.task.horizon, particles), take_rows(self.held, rows)
        self.flyer.hold(held, route, start)
        candidates = torch.zeros_like(self.variant)
        put_rows((self.held, candidates), (held, route.candidates), rows)
        copy_rows((self.held, candidates), situation.leaders)
        return candidates

"""New routes in flight for a lone drone, as a few replayed graphs and a wait or two.

With its promises in a table, such a search needs nothing of the host. Its opening, each stretch of depths and its close
are recorded once for each of a few numbers of rows, and serve at every step. It goes as deep as any search before it
has needed, and only then asks whether all rows have ended. If not, it goes on. The routes are those that `Router` would
find; a row whose route breaks its promise is left to `Router`, which has wider searches.
"""

from copy import copy
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.briefing import Briefing
from torch_prstl.planning.tour.cloud import Cloud
from torch_prstl.planning.tour.flyer import Case, Flyer, Held, Obligations, Pledge
from torch_prstl.planning.tour.promise_table import PromiseTable
from torch_prstl.planning.tour.route import route_of
from torch_prstl.planning.tour.search import Front, Setting, Start, found_in
from torch_prstl.planning.tour.step import Trail
from torch_prstl.planning.task import TeamSituation
from torch_prstl.runtime.tensors import (
    copy_rows,
    leaves,
    listed,
    map_tensors,
    per_row,
    put_rows,
    take_rows,
    zip_tensors,
)
from torch_prstl.runtime.transfers import send

STRETCH = 8
# A promise may be followed to the horizon, and each stretch of that keeps its own memory.
LONGEST_PROMISE = 128


class Review(NamedTuple):
    wanted: Bool[Tensor, " row"]  # it leads its family, and needs new routes
    signals: Float[Tensor, "row signal"]  # at this step
    causes: tuple[Tensor, ...]  # pushed, stale, upset and redeals, as in `Case` and `Turns.replan`


class Opening(NamedTuple):
    rows: Int[Tensor, " row"]
    particles: int
    held: Held
    start: Start
    setting: Setting
    front: Front


class Stretch(NamedTuple):
    front: Front
    trails: tuple[Trail, ...]


def suits_solo(briefing: Briefing) -> bool:
    is_short = not briefing.promises.parts or briefing.task.horizon <= LONGEST_PROMISE
    return is_short and not briefing.is_in_team and isinstance(briefing.rules.eyes, Cloud | None)


class Solo:
    def __init__(
        self,
        flyer: Flyer,
        held: Held,
        states: Int[Tensor, "row machine"],
        variant: Tensor,
        table: PromiseTable | None = None,
    ) -> None:
        """A fork shares the `table` of its original."""
        if table is None and flyer.briefing.promises.parts:
            table = PromiseTable(flyer.briefing.promises, len(flyer.briefing.scene.world.regions), variant.device)
        self.flyer, self.held, self.states, self.variant, self.table = flyer, held, states, variant, table
        self.briefing, self.compiler = flyer.briefing, flyer.router.compiler
        self.rules, self._search = self.briefing.rules._replace(width=flyer.router.beams), copy(self.briefing.search)
        self._search.promises = table
        self._tables = self._search.tables(self.briefing.outlook, self.compiler)
        self._stretches = 1  # the most that a search is known to have needed
        pledge = Pledge(torch.zeros_like(variant), torch.zeros_like(held.stuck), torch.zeros_like(held.binding))
        self._owed = Obligations(pledge if table else None, torch.zeros_like(variant) if self.briefing.expiry else None)
        self._variants, self._past, self._followed = variant.cpu(), torch.empty(0), -2

    def follow(self, situation: TeamSituation, signals: Float[Tensor, "row signal"], time: int) -> None:
        """Obligations are worked out on the host, so it keeps its own copy of the past."""
        if leaves(self._owed):
            if time > self._followed + 1:
                self._past = situation.past.cpu()
            self._past[..., time], self._followed = signals, time

    def replan(self, situation: TeamSituation, review: Review, rows: Tensor, time: int) -> tuple[Tensor, Tensor]:
        """Counts every row's candidates, and gives those of the wanted `rows` that it leaves. Rows are on the host."""
        replayer, count, horizon = self.compiler.replayer, len(self.variant), self.briefing.task.horizon
        if leaves(self._owed) and not self._send_obligations(rows, time):
            return torch.zeros_like(self.variant), rows
        opening = replayer.run(self._open, situation, review, max(2, replayer.size(len(rows), count)))
        limit = min(horizon if self.table else max(self.flyer.lookahead(time), 2), horizon - time)
        front, enough = opening.front, self._stretches
        stretches: list[Stretch] = []
        for first in range(1, limit + 1, STRETCH):
            if len(stretches) == enough:
                if front.tally.depth.cpu().all():
                    break
                self._stretches += 1
            stretches.append(replayer.run(self._deepen, opening.setting, front, first))
            front = stretches[-1].front
        candidates, is_left = replayer.run(self._close, situation, opening, *stretches, changes=self.held)
        return candidates, rows[is_left.cpu()[: len(rows)]] if self.table else rows[:0]

    def _send_obligations(self, rows: Int[Tensor, " some"], time: int) -> bool:
        """Fails if the table is full."""
        owed = self.flyer.obligations(time, rows, self._variants[rows], self._past[rows])
        if self.table is not None and owed.pledge is not None:
            if (numbers := self.table.enter(owed.pledge.promise.tolist())) is None:
                return False
            owed.pledge.promise.copy_(torch.tensor(numbers))
        for some, place in zip(leaves(owed), leaves(self._owed), strict=True):
            send(some.new_zeros(place.shape).index_copy_(0, rows, some), place)
        return True

    def _open(self, situation: TeamSituation, review: Review, size: int) -> Opening:
        rows = listed(review.wanted, size)
        known = self.variant, situation.team.states(situation.pose), situation.flying, review.causes[0]
        belief = self.flyer.router.thinned(take_rows(situation.belief, situation.holders[rows]))
        flown = take_rows((situation.past, self.states, situation.times), rows)
        case = Case(rows, *take_rows(known, rows), belief, *flown, 1, take_rows(self._owed, rows))
        held = take_rows(self.held, rows)
        start = self.flyer.start(case, held)
        opened = self.flyer.router.opened(self.rules.eyes, start, belief, case.time)
        return Opening(
            rows, belief.weights.shape[-1], held, start, *self._search.begin(self.rules, opened, self.compiler)
        )

    def _deepen(self, setting: Setting, front: Front, first: int) -> Stretch:
        trails = []
        for depth in range(first, min(first + STRETCH, self.briefing.task.horizon)):
            front, trail = self._search.deepen(self.rules, self._tables, setting, front, depth, self.compiler)
            trails.append(trail)
        return Stretch(front, tuple(trails))

    def _close(self, situation: TeamSituation, opening: Opening, *stretches: Stretch) -> tuple[Tensor, Tensor]:
        rows, start, places = opening.rows, opening.start, torch.arange(len(opening.rows), device=opening.rows.device)
        layers = [(places, trail) for stretch in stretches for trail in stretch.trails]
        found = found_in(self.rules, layers, stretches[-1].front.tally)
        route = route_of(found, start, self.briefing.task.horizon, opening.particles)
        held = map_tensors(torch.clone, opening.held)
        self.flyer.hold(held, route, start)
        is_left = held.stuck & ~opening.held.stuck
        if self.table is not None:
            held = zip_tensors(lambda pair: pair[0].where(per_row(is_left, pair[0]), pair[1]), [opening.held, held])
        candidates = torch.zeros_like(self.variant)
        put_rows((self.held, candidates), (held, route.candidates), rows)
        copy_rows((self.held, candidates), situation.representatives)
        return candidates, is_left

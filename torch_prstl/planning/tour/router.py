"""Finds new routes: a search under the forecast, backed by wider ones where it cannot keep its promise."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import Belief, thinned
from torch_prstl.estimation.histories import representatives_of
from torch_prstl.planning.tour.briefing import Briefing
from torch_prstl.planning.tour.cloud import Cloud
from torch_prstl.planning.tour.hunches import Hunches, scouted
from torch_prstl.planning.tour.legs import GUSTY_STEPS, leg_error
from torch_prstl.planning.tour.route import Route, route_of
from torch_prstl.planning.tour.scene import Eyes, TeamEyes
from torch_prstl.planning.tour.search import Start
from torch_prstl.planning.traffic import Traffic, completed
from torch_prstl.planning.workload import elements_per_candidate
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.memory import rows_at_once
from torch_prstl.runtime.tensors import pieces, put_rows, take_rows, zip_tensors

# The first search is this many times wider, and as many times again if it has a duty to do besides looking. But for
# each of `planner.beams` it may evaluate the camera only so often.
WIDENING = 8
PAIRS_PER_BEAM = 12_000_000
# On a raster it makes as many tries as fit into so many steps and cells. In a squad, luck evens out with fewer.
MOST_TRIES = 8
STEPS_OF_TRIES = 8000
MOST_CELLS = 100_000_000
# Later searches take one particle in so many, but no fewer than so many.
THINNING = 4
FEWEST_PARTICLES = 256
# The widths at which a route that keeps the promise is sought, in turn. The last is tried only before take-off.
WIDTHS = (80, 640, 5120, 40_960)
MOST_ELEMENTS = 60_000_000
MOST_BEAM_STEPS = 8_000_000
# A search that had room for every route, and found none, tries again this often with cells of half the size.
REFINEMENTS = 2

# A route that ends where no escape is clear of its team mates is cut back by so many steps, or else searched this
# many steps further, or else to the horizon.
RETREATS, SIDESTEP = (2, 4), 6
# What the mates of a squad will see takes about this many times the memory of the search itself.
CROWD = 4

_EAGER = Compiler(False)


class Effort(NamedTuple):
    persists: Bool[Tensor, " row"]  # the wider searches are worth a try
    duty: int = len(WIDTHS)  # how many of the `WIDTHS` to try for the whole promise
    bans: int = len(WIDTHS)  # and then for its bans alone


class Router:
    def __init__(self, briefing: Briefing, beams: int, compiler: Compiler) -> None:
        # One beam is for the route that is held.
        self.briefing, self.beams, self.compiler = briefing, max(beams, 2), compiler

    def route(self, start: Start, belief: Belief, time: int, effort: Effort) -> Route:
        """The first route is shared by many episodes, so it is sought more widely."""
        side = self.briefing.side
        if time > 0:
            return self._route(start, belief, time, self.beams, effort, self.compiler)
        return (
            self._widely(start, belief, effort) if side is None else self._best_of_several(start, belief, side, effort)
        )

    def thinned(self, belief: Belief) -> Belief:
        """For a search in flight. A small risk shows only in many particles."""
        particles = belief.weights.shape[-1]
        if self.briefing.side is not None or len(self.briefing.bounds.budgets):
            return belief
        return thinned(belief, min(particles, max(FEWEST_PARTICLES, particles // THINNING)))

    def _widely(self, start: Start, belief: Belief, effort: Effort) -> Route:
        briefing = self.briefing
        depth = min(briefing.task.horizon, int(start.hunt_depth[0]))
        pairs = briefing.scene.world.agent.controls * belief.weights[0].numel() * depth
        pairs *= 1 + getattr(briefing.rules.eyes, "cases", 0) // 2
        wanted = self.beams * WIDENING ** (1 + (briefing.hunts and briefing.promises.has_duty))
        width = max(self.beams, min(wanted, self.beams * PAIRS_PER_BEAM // max(pairs, 1)))
        return self._route(start, belief, 0, width, effort, _EAGER)

    def _best_of_several(self, start: Start, belief: Belief, side: int, effort: Effort) -> Route:
        """A long sweep turns on luck more than on width, so several are made, at different prices of an edge."""
        steps, squad = min(self.briefing.task.horizon, int(start.hunt_depth[0])), int(start.scene.searchers[0])
        tries = max(1, min(2 * MOST_TRIES // (1 + squad), STEPS_OF_TRIES // steps))
        width = max(
            self.beams, min(self.beams * WIDENING // 2, MOST_CELLS // (tries * belief.weights.shape[1] * side**2))
        )
        start, belief, effort = take_rows((start, belief, effort), start.promise.new_zeros(tries))
        factors = 2 ** ((torch.arange(tries, device=start.promise.device) + 0.5) * (2 / tries) - 1)
        start = start._replace(scene=start.scene._replace(edge_price=start.scene.edge_price * factors))
        routes = self._route(start, belief, 0, width, effort, _EAGER)
        routes.candidates.fill_(routes.candidates.sum())
        return take_rows(routes, (routes.chances[:, 0] - 2 * routes.failed - 4 * routes.breaches).argmax()[None])

    def _route(self, start: Start, belief: Belief, time: int, width: int, effort: Effort, compiler: Compiler) -> Route:
        """The best route found. Where it breaks its promise, it looks much harder for one, as `effort` allows."""
        route, promises = self._hunt(start, belief, time, width, compiler), self.briefing.promises
        is_bound = bool(promises.parts) or _traffic(start) is not None
        for with_duty, widths in ((True, effort.duty), (False, effort.bans)) if is_bound else ():
            if not widths or (with_duty and not promises.parts):
                continue
            rows = (effort.persists & (route.breaches | (route.failed & with_duty))).nonzero()[:, 0]
            if len(rows) == 0 or deadline().cuts():
                break
            some = take_rows(start, rows)
            numbers = (
                some.promise
                if with_duty or not promises.parts
                else rows.new_tensor([*map(promises.without_duty, some.promise.tolist())])
            )
            controls, tried = self._prove(some._replace(promise=numbers), time, widths)
            route.candidates[rows] += tried
            solved = (controls[:, 0] >= 0).nonzero()[:, 0]
            if len(solved) and not deadline().has_cut:
                rows, some = rows[solved], take_rows(some._replace(held=controls), solved)
                better = self._hunt(some, take_rows(belief, rows), time, width, compiler, explores=time == 0)
                better.candidates.add_(route.candidates[rows])
                put_rows(route, better, rows)
        return route

    def _hunt(
        self, start: Start, belief: Belief, time: int, width: int, compiler: Compiler, explores: bool = False
    ) -> Route:
        """In a team a route is completed to the horizon. Where no escape is clear, the search has to go further."""
        route = self._search(start, belief, time, width, compiler, explores)
        if start.company is None:
            return route
        route, is_clear = _completed(route, start)
        for more in (SIDESTEP, self.briefing.task.horizon):
            if len(rows := (~is_clear & ~route.breaches).nonzero()[:, 0]) and not deadline().cuts():
                depth = start.ban_depth.minimum(route.hunts.maximum(route.owes) + more)
                some, beliefs = take_rows((start._replace(clear_depth=depth), belief), rows)
                longer, is_clear[rows] = _completed(self._search(some, beliefs, time, width, compiler, explores), some)
                longer.candidates.add_(route.candidates[rows])
                put_rows(route, longer, rows)
        return route

    def _search(self, start: Start, belief: Belief, time: int, width: int, compiler: Compiler, explores: bool) -> Route:
        briefing, routes, particles = self.briefing, [], belief.weights.shape[-1]
        rules = briefing.rules._replace(width=width, explores=explores)
        if time == 0 and isinstance(rules.eyes, Cloud):
            rules = rules._replace(eyes=Cloud(stratified=True))
        # A raster's search waits on memory, not on arithmetic.
        compiler, points = (compiler, particles) if briefing.side is None else (_EAGER, briefing.side**2 // 64)
        points *= 1 if start.company is None or not start.company.mates else CROWD
        for rows in self._pieces(len(start.promise), width, points, compiler):
            some = self.opened(rules.eyes, *take_rows((start, belief), compiler.pad(rows)), time)
            found = briefing.search.run(rules, some, time, briefing.outlook, compiler)
            routes.append(take_rows(route_of(found, some, briefing.task.horizon, particles), rows - rows[0]))
        return zip_tensors(torch.cat, routes)

    def opened(self, eyes: Eyes | None, start: Start, belief: Belief, time: int) -> Start:
        briefing, scene, company = self.briefing, start.scene, start.company
        if eyes is None or briefing.outlook is None:
            return start
        if isinstance(eyes, Hunches) and start.past is not None:
            waived = torch.full_like(start.states, -1) if start.waived is None else start.waived
            memory: Any = eyes.recall(briefing.outlook.automata, scene, belief, start.past, time, waived)
            scene = scene._replace(scouted=scouted(scene, belief))
        else:
            memory = eyes.open(scene, belief, briefing.task.horizon - time)
        if company is not None:
            assert isinstance(eyes, TeamEyes)
            memory, sightings = eyes.share(scene, memory, company, briefing.clocks)
            company = company._replace(mates=(), sightings=sightings)
        return start._replace(scene=scene, memory=memory, company=company)

    def _prove(self, start: Start, time: int, widths: int) -> tuple[Int[Tensor, "row step"], Int[Tensor, " row"]]:
        """Controls that keep each promise, or −1; and the candidates that it took. Equal problems are solved once."""
        # No two rows are taken to have the same company.
        company = torch.arange(len(start.promise), device=start.promise.device) * (start.company is not None)
        firsts, copies = representatives_of(start.promise, start.ban_depth, *start.agent, company).unique(
            return_inverse=True
        )
        start = take_rows(start._replace(held=torch.full_like(start.held, -1)), firsts)
        controls, effort, roomy = start.held.clone(), torch.zeros_like(firsts), torch.zeros_like(firsts)
        rules, remaining = self.briefing.rules._replace(eyes=None, explores=True), self.briefing.task.horizon - time
        start = start if _traffic(start) is None else start._replace(clear_depth=start.ban_depth)
        widest = min(MOST_ELEMENTS // self._elements(1, 0), MOST_BEAM_STEPS // remaining)
        for width in sorted({max(2, min(width, widest)) for width in (WIDTHS if time == 0 else WIDTHS[:-1])[:widths]}):
            unsolved = ((controls[:, 0] < 0) & (roomy <= REFINEMENTS)).nonzero()[:, 0]
            if deadline().has_cut:
                break
            for piece in self._pieces(len(unsolved), width, 0, _EAGER):
                rows = unsolved[piece]
                some = take_rows(start, rows)
                some = some._replace(scene=some.scene._replace(grain=some.scene.grain / 2 ** roomy[rows, None]))
                found = self.briefing.search.run(rules._replace(width=width), some, time, None, _EAGER)
                kept = found.last.promising & ~found.last.owing
                controls[rows] = torch.where(
                    kept[:, None], pad(found.controls.clamp(min=0), (0, remaining - found.controls.shape[1])), -1
                )
                effort[rows] += found.candidates
                roomy[rows] += ~found.crowded
        return controls[copies], effort[copies]

    def _elements(self, width: int, particles: int) -> int:
        mission = self.briefing.missions[0]
        return width * self.briefing.scene.world.agent.controls * elements_per_candidate(mission, particles)

    def _pieces(self, count: int, width: int, particles: int, compiler: Compiler) -> tuple[Tensor, ...]:
        device = self.briefing.variant.device
        most = rows_at_once(self._elements(width, particles), compiler.enabled, device)
        return pieces(torch.arange(count, device=device), most)


def _traffic(start: Start) -> Traffic | None:
    return None if start.company is None else start.company.traffic


def _completed(route: Route, start: Start) -> tuple[Route, Bool[Tensor, " row"]]:
    """A route may end in a corner. Its escape then begins a few steps sooner, and it is made anew by then."""
    world, controls = start.scene.world, route.controls
    margin = 4 * leg_error(world, start.scene.scales, controls.new_full((), GUSTY_STEPS))[:, 0]
    whole, is_clear = completed(world, start.agent, controls, _traffic(start), margin)
    lasts, steps = route.lasts.clone(), torch.arange(controls.shape[1], device=controls.device)
    for back in RETREATS:
        end = (controls >= 0).sum(1) - back
        if len(rows := (~is_clear & (end >= route.pledged)).nonzero()[:, 0]):
            facts = world, start.agent, controls.masked_fill(steps >= end[:, None], -1), _traffic(start), margin
            shorter, is_clear[rows] = completed(*take_rows(facts, rows))
            kept = rows[is_clear[rows]]
            whole[kept], lasts[kept] = shorter[is_clear[rows]], lasts.minimum(end)[kept]
    return route._replace(controls=whole, lasts=lasts), is_clear

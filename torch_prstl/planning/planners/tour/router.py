"""Finds new routes: a search under the forecast, backed by wider ones where it cannot keep its promise."""

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import Belief, Evidence, thinned, update
from torch_prstl.belief.history import note_nearness
from torch_prstl.planning.planners.tour.briefing import Briefing
from torch_prstl.planning.planners.tour.cloud import Cloud
from torch_prstl.planning.planners.tour.hunches import Hunches, scouted
from torch_prstl.planning.planners.tour.route import Route, route_of
from torch_prstl.planning.planners.tour.search import Start
from torch_prstl.planning.task import Situation
from torch_prstl.planning.workload import elements_per_candidate, rows_at_once
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import pieces, put_rows, take_rows, zip_tensors

# The first search is this many times wider, and as many times again if it has a duty to do besides looking. But for
# each of `planner.beams` it may evaluate the camera only so often.
WIDENING = 8
PAIRS_PER_BEAM = 12_000_000
# On a raster it samples the prior this often, and makes as many tries as fit into so many steps and cells.
RASTER_SAMPLES = 2**20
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

_EAGER = Compiler(False)


class Router:
    def __init__(self, briefing: Briefing, beams: int, compiler: Compiler) -> None:
        # One beam is for the route that is held.
        self.briefing, self.beams, self.compiler = briefing, max(beams, 2), compiler

    def first(self, start: Start, situation: Situation) -> Route:
        """Episodes that start alike share their first route, so it is sought once, from the prior, and more widely."""
        briefing, side = self.briefing, self.briefing.resolution.side
        is_observed = torch.ones_like(situation.past[0, :, 0])
        is_observed[briefing.missions[0].signals.unobserved] = 0
        firsts, copies = distinct(
            start.scene.variant, *start.agent, situation.past[..., 0] * is_observed, situation.looked
        )
        routes = []
        for rows in pieces(firsts, len(firsts) if side is None else 1):
            some, seen = take_rows(start, rows), situation.past[rows, : briefing.task.targets, 0] > 0
            belief = briefing.prior(some.scene.variant, briefing.particles if side is None else RASTER_SAMPLES, True)
            if (nearness := some.scene.world.nearness) is not None:
                everyone = torch.arange(len(rows), device=rows.device)
                note_nearness(nearness, belief, some.agent, everyone, 0 * everyone)
            belief = update(some.scene.world, belief, Evidence(some.agent, seen, situation.looked[rows]))[0]
            routes.append(self._widely(some, belief) if side is None else self._best_of_several(some, belief, side))
        return take_rows(zip_tensors(torch.cat, routes), copies)

    def later(self, start: Start, belief: Belief, time: int, persists: Bool[Tensor, " row"]) -> Route:
        particles = belief.weights.shape[-1]
        # A small risk shows only in many particles.
        if self.briefing.resolution.side is None and not len(self.briefing.bounds.budgets):
            belief = thinned(belief, min(particles, max(FEWEST_PARTICLES, particles // THINNING)))
        return self._route(start, belief, time, self.beams, persists, self.compiler)

    def _widely(self, start: Start, belief: Belief) -> Route:
        briefing = self.briefing
        depth = min(briefing.task.horizon, int(start.hunt_depth[0]))
        pairs = briefing.scene.world.agent.controls * belief.weights[0].numel() * depth
        pairs *= 1 + getattr(briefing.rules.eyes, "cases", 0) // 2
        wanted = self.beams * WIDENING ** (1 + (briefing.hunts and briefing.promises.has_duty))
        width = max(self.beams, min(wanted, self.beams * PAIRS_PER_BEAM // max(pairs, 1)))
        return self._route(start, belief, 0, width, start.promise >= 0, _EAGER)

    def _best_of_several(self, start: Start, belief: Belief, side: int) -> Route:
        """A long sweep turns on luck more than on width, so several are made, at different prices of an edge."""
        tries = max(1, min(MOST_TRIES, STEPS_OF_TRIES // min(self.briefing.task.horizon, int(start.hunt_depth[0]))))
        width = max(
            self.beams, min(self.beams * WIDENING // 2, MOST_CELLS // (tries * belief.weights.shape[1] * side**2))
        )
        start, belief = take_rows((start, belief), start.promise.new_zeros(tries))
        factors = 2 ** ((torch.arange(tries, device=start.promise.device) + 0.5) * (2 / tries) - 1)
        start = start._replace(scene=start.scene._replace(edge_price=start.scene.edge_price * factors))
        routes = self._route(start, belief, 0, width, start.promise >= 0, _EAGER)
        routes.candidates.fill_(routes.candidates.sum())
        return take_rows(routes, (routes.chances[:, 0] - 2 * routes.failed - 4 * routes.breaches).argmax()[None])

    def _route(
        self, start: Start, belief: Belief, time: int, width: int, persists: Bool[Tensor, " row"], compiler: Compiler
    ) -> Route:
        """The best route found. Where it breaks its promise, rows that `persists` look much harder for one."""
        route, promises = self._hunt(start, belief, time, width, compiler), self.briefing.promises
        for with_duty in (True, False) if promises.parts else ():
            rows = (persists & (route.breaches | (route.failed & with_duty))).nonzero()[:, 0]
            if len(rows) == 0:
                break
            some = take_rows(start, rows)
            numbers = (
                some.promise if with_duty else rows.new_tensor([*map(promises.without_duty, some.promise.tolist())])
            )
            controls, effort = self._prove(some._replace(promise=numbers), time)
            route.candidates[rows] += effort
            solved = (controls[:, 0] >= 0).nonzero()[:, 0]
            if len(solved):
                rows, some = rows[solved], take_rows(some._replace(held=controls), solved)
                better = self._hunt(some, take_rows(belief, rows), time, width, compiler, explores=time == 0)
                better.candidates.add_(route.candidates[rows])
                put_rows(route, better, rows)
        return route

    def _hunt(
        self, start: Start, belief: Belief, time: int, width: int, compiler: Compiler, explores: bool = False
    ) -> Route:
        briefing, routes = self.briefing, []
        rules = briefing.rules._replace(width=width, explores=explores)
        if time == 0 and isinstance(rules.eyes, Cloud):
            rules = rules._replace(eyes=Cloud(stratified=True))
        side = briefing.resolution.side
        # A raster's search waits on memory, not on arithmetic.
        compiler, points = (compiler, belief.weights.shape[-1]) if side is None else (_EAGER, side * side // 64)
        for rows in self._pieces(len(start.promise), width, points, compiler):
            some, beliefs = take_rows((start, belief), compiler.pad(rows))
            if isinstance(rules.eyes, Hunches) and briefing.outlook is not None and some.past is not None:
                memory = rules.eyes.recall(briefing.outlook.automata, some.scene, beliefs, some.past, time)
                some = some._replace(memory=memory, scene=some.scene._replace(scouted=scouted(some.scene, beliefs)))
            elif rules.eyes is not None:
                some = some._replace(memory=rules.eyes.open(some.scene, beliefs, briefing.task.horizon - time))
            found = briefing.search.run(rules, some, time, briefing.outlook, compiler)
            routes.append(
                take_rows(
                    route_of(found, some, briefing.task.horizon - time, belief.weights.shape[-1]),
                    rows - rows[0],
                )
            )
        return zip_tensors(torch.cat, routes)

    def _prove(self, start: Start, time: int) -> tuple[Int[Tensor, "row step"], Int[Tensor, " row"]]:
        """Controls that keep each promise, or −1; and the candidates that it took. Equal problems are solved once."""
        firsts, copies = distinct(start.promise, start.ban_depth, *start.agent)
        start = take_rows(start._replace(held=torch.full_like(start.held, -1)), firsts)
        controls, effort, roomy = start.held.clone(), torch.zeros_like(firsts), torch.zeros_like(firsts)
        rules, remaining = self.briefing.rules._replace(eyes=None, explores=True), self.briefing.task.horizon - time
        widest = min(MOST_ELEMENTS // self._elements(1, 0), MOST_BEAM_STEPS // remaining)
        for width in sorted({max(2, min(width, widest)) for width in (WIDTHS if time == 0 else WIDTHS[:-1])}):
            unsolved = ((controls[:, 0] < 0) & (roomy <= REFINEMENTS)).nonzero()[:, 0]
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


def distinct(*columns: Tensor) -> tuple[Int[Tensor, " kind"], Int[Tensor, " row"]]:
    """A row of each distinct kind, and each row's kind."""
    table = torch.cat([column.double().reshape(len(column), -1) for column in columns], 1)
    kinds, copies = table.unique(dim=0, return_inverse=True)
    rows = torch.arange(len(table), device=table.device)
    return copies.new_zeros(len(kinds)).scatter_reduce_(0, copies, rows, "amin", include_self=False), copies

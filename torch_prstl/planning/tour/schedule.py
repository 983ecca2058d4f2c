"""Chooses which searches to run for a new route, and how wide.

One search that follows the targets usually suffices. If its best route breaks the hard constraint, ever wider
*feasibility searches* follow, which ignore the targets. Their result is the incumbent of one more ordinary search.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import Belief
from torch_prstl.estimation.histories import representatives_of
from torch_prstl.planning.tour.interfaces import BeliefRollout, Root, Rules
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.rollout.particles import for_search
from torch_prstl.planning.tour.route import Route, route_of
from torch_prstl.planning.tour.search.legs import leg_error
from torch_prstl.planning.traffic import Traffic, completed
from torch_prstl.planning.workload import elements_per_candidate
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.memory import rows_at_once
from torch_prstl.runtime.tensors import pieces, put_rows, take_rows, zip_tensors

# What a coalition's mates will see takes about this many times the memory of the search itself.
MATES_MEMORY = 4

_EAGER = Compiler(False)


class Effort(NamedTuple):
    """Which feasibility searches may follow. A count is of `SearchConfig.widths`, and None stands for all."""

    tries_feasibility: Bool[Tensor, " row"]  # they are worth a try
    whole: int | None = None  # for the whole hard constraint
    safety: int | None = None  # and then for its safety parts alone


class SearchSchedule:
    def __init__(self, problem: Problem, beams: int, compiler: Compiler) -> None:
        self.problem, self.config, self.compiler = problem, problem.config, compiler
        self.beams = max(beams, 2)  # one is for the incumbent

    def route(self, root: Root, belief: Belief, time: int, effort: Effort) -> Route:
        """The best route from each row's `root`. The first is shared by many episodes, so it is sought more widely."""
        side = self.problem.rollouts.grid_side
        if time > 0:
            return self._feasible(root, belief, time, self.rules(time, self.beams), effort)
        return (
            self._first_route(root, belief, effort)
            if side is None
            else self._best_of_several(root, belief, side, effort)
        )

    def rules(self, time: int, width: int) -> Rules:
        """Those of a search that follows the targets."""
        rollouts = self.problem.rollouts
        return self.problem.rules._replace(width=width, rollout=rollouts.later if time else rollouts.first)

    def thinned(self, belief: Belief, time: int) -> Belief:
        """The belief for a search. A grid, a risk bound and the first sweep of a wide prior need every particle."""
        problem = self.problem
        is_sweep = problem.rollouts.grid_side is not None or (time == 0 and problem.resolution.is_wide)
        return belief if is_sweep or len(problem.search.bounds.budgets) else for_search(belief, self.config)

    def opened(self, rollout: BeliefRollout | None, root: Root, belief: Belief, time: int) -> Root:
        """The root with the rollout's memory of `belief`, and with what the mates will see."""
        search, mates = self.problem.search, root.mates
        if rollout is None or search.automata is None:
            return root
        memory = rollout.open(root, belief, search.automata, time)
        if mates is not None:
            memory, sightings = rollout.share(root.scene, memory, mates, search.clocks)
            mates = mates._replace(searchers=(), sightings=sightings)
        return root._replace(memory=memory, mates=mates)

    def _first_route(self, root: Root, belief: Belief, effort: Effort) -> Route:
        problem, config = self.problem, self.config.search
        depth = min(problem.task.horizon, int(root.lookahead[0]))
        pairs = problem.scene.world.agent.controls * belief.weights[0].numel() * depth
        widening = config.widening if all(problem.constraints.is_safety) else config.widening_for_goals
        width = min(self.beams * widening, self.beams * config.pairs_per_beam // max(pairs, 1))
        return self._feasible(root, belief, 0, self.rules(0, max(self.beams, width)), effort)

    def _best_of_several(self, root: Root, belief: Belief, side: int, effort: Effort) -> Route:
        """A long sweep turns on luck more than on width, so several are made, at different prices of an edge."""
        config = self.config.grid
        steps = min(self.problem.task.horizon, int(root.lookahead[0]))
        tries = max(1, min(2 * config.most_tries // (1 + int(root.scene.searchers[0])), config.steps_of_tries // steps))
        width = self.beams * config.widening
        width = max(self.beams, min(width, config.most_cells // (tries * belief.weights.shape[1] * side**2)))
        root, belief, effort = take_rows((root, belief, effort), root.times.new_zeros(tries))
        factors = 2 ** ((torch.arange(tries, device=root.times.device) + 0.5) * (2 / tries) - 1)
        root = root._replace(scene=root.scene._replace(edge_price=root.scene.edge_price * factors))
        routes = self._feasible(root, belief, 0, self.rules(0, width), effort)
        routes.candidates.fill_(routes.candidates.sum())
        return take_rows(routes, (routes.chances[:, 0] - 2 * routes.failed - 4 * routes.violates).argmax()[None])

    def _feasible(self, root: Root, belief: Belief, time: int, rules: Rules, effort: Effort) -> Route:
        """The best route. Where it breaks the hard constraint, feasibility searches follow as `effort` allows."""
        route = self._with_escape(root, belief, time, rules)
        constraints = self.problem.constraints
        is_constrained = bool(constraints.parts) or _traffic(root) is not None
        for is_whole, widths in ((True, effort.whole), (False, effort.safety)) if is_constrained else ():
            if widths == 0 or (is_whole and not constraints.parts):
                continue
            rows = (effort.tries_feasibility & (route.violates | (route.failed & is_whole))).nonzero()[:, 0]
            if len(rows) == 0 or deadline().cuts():
                break
            some = take_rows(root, rows)
            numbers = some.constraint
            if constraints.parts and not is_whole:
                numbers = rows.new_tensor([*map(constraints.safety_only, numbers.tolist())])
            controls, tried = self._feasibility_search(some._replace(constraint=numbers), time, widths)
            route.candidates[rows] += tried
            solved = (controls[:, 0] >= 0).nonzero()[:, 0]
            if len(solved) and not deadline().has_cut:
                rows = rows[solved]
                some = take_rows(some._replace(incumbent=controls), solved)
                better = self._with_escape(some, take_rows(belief, rows), time, rules._replace(explores=time == 0))
                better.candidates.add_(route.candidates[rows])
                put_rows(route, better, rows)
        return route

    def _with_escape(self, root: Root, belief: Belief, time: int, rules: Rules) -> Route:
        """In a team a route is completed to the horizon. Where no escape is clear, the search has to go further."""
        route = self._search(root, belief, time, rules)
        if root.mates is None:
            return route
        route, is_clear = _completed(route, root)
        for more in (self.config.team.sidestep, self.problem.task.horizon):
            if len(rows := (~is_clear & ~route.violates).nonzero()[:, 0]) and not deadline().cuts():
                depth = root.safety_depth.minimum(route.search_steps.maximum(route.pending_steps) + more)
                some, beliefs = take_rows((root._replace(clear_depth=depth), belief), rows)
                longer, is_clear[rows] = _completed(self._search(some, beliefs, time, rules), some)
                longer.candidates.add_(route.candidates[rows])
                put_rows(route, longer, rows)
        return route

    def _search(self, root: Root, belief: Belief, time: int, rules: Rules) -> Route:
        problem, routes, particles, side = self.problem, [], belief.weights.shape[-1], self.problem.rollouts.grid_side
        if side is not None or (time == 0 and rules.rollout is None):  # these wait on memory, or on the host
            compiler = _EAGER
        else:
            compiler = self.compiler if time else self.compiler.uncompiled()
        points = particles if side is None else side**2 // 64
        points *= MATES_MEMORY if root.mates is not None and root.mates.searchers else 1
        for rows in self._pieces(len(root.times), rules.width, points, compiler):
            some = self.opened(rules.rollout, *take_rows((root, belief), compiler.pad(rows)), time)
            found = problem.search.run(rules, some, time, compiler)
            routes.append(take_rows(route_of(found, some, problem.task.horizon, particles), rows - rows[0]))
        return zip_tensors(torch.cat, routes)

    def _feasibility_search(
        self, root: Root, time: int, count: int | None
    ) -> tuple[Int[Tensor, "row step"], Int[Tensor, " row"]]:
        """Controls that meet each constraint, or −1; and the candidates scored. Equal problems are solved once."""
        # No two rows are taken to have the same mates.
        mates = torch.arange(len(root.times), device=root.times.device) * (root.mates is not None)
        config = self.config.search
        firsts, copies = representatives_of(root.constraint, root.safety_depth, *root.agent, mates).unique(
            return_inverse=True
        )
        root = take_rows(root._replace(incumbent=torch.full_like(root.incumbent, -1)), firsts)
        controls = root.incumbent.clone()
        tried = torch.zeros_like(firsts)
        refined = torch.zeros_like(firsts)
        rules = self.problem.rules._replace(explores=True)
        remaining = self.problem.task.horizon - time
        root = root if _traffic(root) is None else root._replace(clear_depth=root.safety_depth)
        widest = min(config.most_elements // self._elements(1, 0), config.most_beam_steps // remaining)
        widths = (config.widths + config.first_widths * (time == 0))[:count]
        for width in sorted({max(2, min(width, widest)) for width in widths}):
            unsolved = ((controls[:, 0] < 0) & (refined <= config.refinements)).nonzero()[:, 0]
            if deadline().has_cut:
                break
            for rows in (unsolved[piece] for piece in self._pieces(len(unsolved), width, 0, _EAGER)):
                some = take_rows(root, rows)
                some = some._replace(scene=some.scene._replace(stride=some.scene.stride / 2 ** refined[rows, None]))
                found = self.problem.search.run(rules._replace(width=width), some, time, _EAGER)
                whole = pad(found.controls.clamp(min=0), (0, remaining - found.controls.shape[1]))
                controls[rows] = torch.where((found.last.viable & ~found.last.pending)[:, None], whole, -1)
                tried[rows] += found.candidates
                refined[rows] += ~found.crowded
        return controls[copies], tried[copies]

    def _elements(self, width: int, particles: int) -> int:
        controls = self.problem.scene.world.agent.controls
        return width * controls * elements_per_candidate(self.problem.missions[0], particles)

    def _pieces(self, count: int, width: int, particles: int, compiler: Compiler) -> tuple[Tensor, ...]:
        device = self.problem.scene.variant.device
        most = rows_at_once(self._elements(width, particles), compiler.enabled, device)
        return pieces(torch.arange(count, device=device), most)


def _traffic(root: Root) -> Traffic | None:
    return None if root.mates is None else root.mates.traffic


def _completed(route: Route, root: Root) -> tuple[Route, Bool[Tensor, " row"]]:
    """The route with an escape, and whether that is clear. If it ends in a corner, the escape begins sooner."""
    world, controls, config = root.scene.world, route.controls, root.scene.config
    margin = (
        config.team.escape_room * leg_error(root.scene, controls.new_full((), config.constraints.gusty_steps))[:, 0]
    )
    traffic = _traffic(root)
    if traffic is not None and world.margin is not None:  # the search has seen to the margin of the route itself
        is_escape = (controls < 0)[:, None] & (traffic.room > 0)
        traffic = traffic._replace(room=traffic.room + 2 * world.margin[:, None, None] * is_escape)
        margin = margin + 2 * world.margin
    whole, is_clear = completed(world, root.agent, controls, traffic, margin)
    lasts = route.lasts.clone()
    steps = torch.arange(controls.shape[1], device=controls.device)
    for back in config.team.retreats:
        end = (controls >= 0).sum(1) - back
        if len(rows := (~is_clear & (end >= route.constrained_steps)).nonzero()[:, 0]):
            facts = world, root.agent, controls.masked_fill(steps >= end[:, None], -1), traffic, margin
            shorter, is_clear[rows] = completed(*take_rows(facts, rows))
            kept = rows[is_clear[rows]]
            whole[kept] = shorter[is_clear[rows]]
            lasts[kept] = lasts.minimum(end)[kept]
    return route._replace(controls=whole, lasts=lasts), is_clear

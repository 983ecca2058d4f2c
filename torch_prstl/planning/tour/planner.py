"""The policy: it flies each episode's incumbent routes, and has new ones made when `Triggers` finds them stale."""

from collections.abc import Sequence
from copy import copy
from hashlib import sha256

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, update
from torch_prstl.belief.history import note_nearness
from torch_prstl.estimation.histories import representatives_of
from torch_prstl.estimation.monitor import fulfils
from torch_prstl.logic.parts import mission_parts
from torch_prstl.models.team import build_team
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.setup import recalled
from torch_prstl.planning.task import Batch, Decision, TeamSituation
from torch_prstl.planning.tour.drone import DronePlanner, Request
from torch_prstl.planning.tour.finite.planner import FinitePlanner
from torch_prstl.planning.tour.incumbent import Incumbent
from torch_prstl.planning.tour.prepare import prepare
from torch_prstl.planning.tour.replayed import ReplayedPlanner, can_replay
from torch_prstl.planning.tour.scenarios.planner import ScenarioPlanner
from torch_prstl.planning.tour.shield import Shield
from torch_prstl.planning.tour.team.plan import Plans, TeamPlan
from torch_prstl.planning.tour.team.planner import TeamPlanner
from torch_prstl.planning.tour.triggers import Review, Triggers
from torch_prstl.planning.tour.trust import Trust, may_be_finite
from torch_prstl.planning.workload import rehearsals_for
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import (
    at_time,
    copy_rows,
    join,
    leaves,
    overwrite,
    pieces,
    put_rows,
    take_rows,
    zip_tensors,
)
from torch_prstl.runtime.transfers import fetched, send


class TourPlanner:
    """A `Policy`, with one row for each of `missions`. Rows that fly one mission object share its precomputation."""

    def __init__(self, settings: PlannerSettings, rows: Batch) -> None:
        """`rows` has a mission and a set-up for each row."""
        missions, device, compiler = rows.missions, rows.device, rows.compiler
        numbers: dict[int, int] = {}
        self.variant = torch.tensor([numbers.setdefault(id(one), len(numbers)) for one in missions], device=device)
        distinct = {id(mission): (mission, setup) for mission, setup in zip(missions, rows.setups, strict=True)}
        variants, self._setups = zip(*distinct.values(), strict=True)  # forks share the set-ups
        problems = prepare(rows._replace(missions=variants, setups=self._setups), settings.tour)
        self.problem = problems[0]
        self.drones = [DronePlanner(one, settings, compiler) for one in problems]
        models = build_team(variants, device)
        self.shield = Shield(self.drones, models.separation)
        self.team = TeamPlanner(self.drones, self.shield.separation) if problems[1:] else None
        self.scenarios = self.finite = None
        if self.problem.trust is Trust.NONE:
            self.scenarios = ScenarioPlanner(self.drones, models, settings)
            if may_be_finite(variants[0], settings.tour.finite):
                self.finite = FinitePlanner(self.problem, models.world)
        self._rehearsals = rehearsals_for(variants[0], settings.tour.rehearsal, self.scenarios is None)
        team = None if self.team is None else TeamPlan.blank(problems, len(missions), self.team.labels)
        self.plans = Plans(tuple(Incumbent.blank(one, self.variant) for one in problems), team)
        automata = self.problem.search.automata
        states = (self.variant[:0] if automata is None else automata.roots).repeat(len(missions), 1)
        self.triggers = Triggers(problems, self.variant, self.plans, states)
        self._reviewed = 0
        conjuncts = [int(part.number.partition(".")[0]) - 1 for part in mission_parts(missions[0].formula)]
        self._conjunct_of = torch.eye(conjuncts[-1] + 1, dtype=torch.bool, device=device)[conjuncts]
        self._replayer = compiler.replayer
        replays = compiler.replayer.enabled and can_replay(self.problem)
        self._replayed = ReplayedPlanner(self.drones[0], self.triggers) if replays else None
        self._latest: Review  # on the device

    @property
    def notes(self) -> dict[str, Tensor]:
        return self.plans.by_archive_key()

    def fork(self, rows: Int[Tensor, " some"]) -> "TourPlanner":
        twin = copy(self)
        twin.variant, twin.plans, states = take_rows((self.variant, self.plans, self.triggers.states), rows)
        twin.triggers = Triggers(self.triggers.problems, twin.variant, twin.plans, states)
        twin.drones = [drone.fork() for drone in self.drones]
        twin.shield = Shield(twin.drones, self.shield.separation)
        twin.team = self.team and TeamPlanner(twin.drones, self.team.separation)
        twin._replayed = self._replayed and ReplayedPlanner(twin.drones[0], twin.triggers, self._replayed.table)
        return twin

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> tuple[Tensor, ...]:
        """The rows that need new routes, those whose routes need the shield's check, and this step's signals."""
        steps = time + 1 - self._reviewed
        self._reviewed = time + 1
        state = (self.plans, self.triggers.states)
        self._latest = self._replayer.run(self.triggers.review, situation, active, steps, changes=state)
        return self._latest[:3]

    def decide(
        self,
        situation: TeamSituation,
        active: Bool[Tensor, " row"],
        time: int,
        watched: Sequence[int],
        review: tuple[Tensor, ...],
    ) -> Decision:
        """Check the routes of the rows that have drifted, replace those that are stale, and fly the incumbents.

        Only one row with each history is planned for, and the others copy its routes.
        """
        (incumbents, team), flying, (wanted, unchecked, signals) = self.plans, situation.flying, review
        if unchecked.any():
            wanted[self._recheck(situation, unchecked.nonzero()[:, 0], time)] = True
        candidates = torch.zeros_like(self.variant)
        rows = wanted.nonzero()[:, 0]
        is_rough = None
        if self._replayed is not None and self._replayer.enabled:
            self._replayed.follow(situation, signals, time)
            if len(rows) and time > 0 and not deadline().is_set:
                candidates, rows = self._replayed.replan(situation, self._latest, rows, time)
        if len(rows):
            rows = send(rows, candidates.new_empty(len(rows)))
            if time:
                candidates[rows] = self._replan(self._request(situation, rows, time))[0]
            else:
                is_rough = torch.zeros_like(active)
                candidates[rows], is_rough[rows] = self._plan_first(situation, rows)
            copy_rows((self.plans, candidates, is_rough), situation.representatives)

        controls = torch.stack([one.controls[:, time:-1] for one in incumbents], -1)
        controls[:, 0].clamp_(min=0)
        parts = self._replayer.run(self._fly, situation, changes=tuple((one.pose, one.expected) for one in incumbents))
        if team is not None:
            is_lost = team.conflicts & flying.any(1)
            if not flying.any(1).all():
                is_lost |= ~flying.any(1) & ~fulfils(self.problem.missions[0], situation.past.round())
            parts = parts.masked_fill(is_lost[:, None], -torch.inf)
        conjuncts = torch.where(self._conjunct_of, parts[..., None], 0.0).sum(1)
        routes = {row: self.plans.routes(row, time) for row in watched if active[row]}
        return Decision(controls, conjuncts, parts, candidates, routes, is_rough, self._rehearsals)

    def _fly(self, situation: TeamSituation) -> Float[Tensor, "row part"]:
        """Note where the next controls lead. Gives the log of each part's score."""
        now, scores = situation.times[0], []
        agents = situation.team.states(situation.pose)
        for one, world, agent in zip(self.plans.incumbents, situation.team.worlds, agents, strict=True):
            both = torch.stack([one.pose, join(agent)], 1).unbind(2)
            overwrite(
                (one.pose, one.expected),
                join(world.advance(both, at_time(one.controls, now).clamp(min=0)[:, None])).unbind(1),
            )
            scores.append(torch.xlogy(one.blame, at_time(one.chances, now)[:, None]) + one.reliability.log())
        return torch.stack(scores).sum(0)

    def _request(self, situation: TeamSituation, rows: Tensor, time: int, belief: Belief | None = None) -> Request:
        """For these rows, with their own beliefs unless one is given."""
        known = self.variant, situation.team.states(situation.pose), situation.flying, self._latest.causes.disturbance
        known, flown = take_rows((known, (situation.past, self.triggers.states, situation.times)), rows)
        return Request(rows, *known, belief or take_rows(situation.belief, situation.holders[rows]), *flown, time)

    def _recheck(self, situation: TeamSituation, rows: Tensor, time: int) -> Int[Tensor, " some"]:
        """Those of the rows whose routes no longer pass the shield, which are now wanted. Both are on the host."""
        there = send(rows, self.variant.new_empty(len(rows)))
        review = self._latest
        request = self._request(situation, there, time)
        plans = take_rows(self.plans, there)
        fails = ~self.shield.passes(request, plans, review.causes.within_margin[there])
        review.wanted[there], review.causes.stale[there] = fails, fails[:, None]
        return rows[fails.cpu()]

    def _replan(self, request: Request) -> tuple[Int[Tensor, " some"], Bool[Tensor, " some"]]:
        """New routes for the rows of the request. Gives the candidates scored, and where the score is rough."""
        if self.scenarios is not None and self.finite is not None:
            is_left = ~self.finite.replan(request, self.plans.incumbents[0])
            candidates = torch.full_like(request.rows, self.finite.world.agent.controls)
            is_rough = is_left.clone()
            if len(rows := is_left.nonzero()[:, 0]):
                found = self.scenarios.replan(take_rows(request, rows), self.plans, self._search)
                candidates[rows], is_rough[rows] = found
            return candidates, is_rough
        if self.scenarios is not None:
            return self.scenarios.replan(request, self.plans, self._search)
        candidates, problem = self._search(request), self.problem
        is_doubted = problem.trust is Trust.ROUTES or (problem.in_team and problem.search.automata is not None)
        is_long = problem.task.targets > problem.config.trust.exact_targets
        is_low = (
            at_time(self.plans.incumbents[0].chances, request.times[0])[request.rows] < problem.config.worth.settled
        )
        return candidates, is_low & is_long | is_doubted

    def _search(self, request: Request) -> Int[Tensor, " some"]:
        """New routes for the rows of the request, by beam search, in `self.plans`. Returns the candidates scored."""
        belief = self.drones[0].schedule.thinned(request.belief, request.time)
        request = request._replace(belief=belief.with_proxies(self.problem.scene.world))
        causes, plans = take_rows((self._latest.causes, self.plans), request.rows)
        is_shielded = bool(self.problem.constraints.parts) or self.shield.separation is not None
        with deadline().share(1 - self.problem.config.shield.reserve * is_shielded):
            if self.team is None:
                candidates = self.drones[0].replan(request, plans.incumbents[0])
            else:
                candidates = self.team.replan(request, plans, causes)
        if deadline().has_cut and is_shielded:
            self.shield.choose(request, take_rows(self.plans, request.rows), plans)
        put_rows(self.plans, plans, request.rows)
        return candidates

    def _plan_first(self, situation: TeamSituation, rows: Tensor) -> tuple[Tensor, Tensor]:
        """As `_replan`. Episodes that start alike share their first routes, which are sought once, from the prior."""
        seen, looked, _ = situation.reports
        facts = take_rows((self.variant, situation.pose, situation.flying, seen & looked, looked), rows)
        firsts, copies = representatives_of(*facts).unique(return_inverse=True)
        variants, *starts = (tensor.numpy() for tensor in fetched(take_rows(facts, firsts)))
        names = [
            "route " + sha256(b"".join(map(np.ndarray.tobytes, start))).hexdigest()[:16]
            for start in zip(*starts, strict=True)
        ]

        def plan(new: Int[Tensor, " some"]) -> tuple[Plans, Tensor, Tensor]:
            each = []
            for some in pieces(rows[firsts[new]], len(new) if self.problem.rollouts.grid_side is None else 1):
                counted = self._replan(self._request(situation, some, 0, self._first_belief(situation, some)))
                each.append((take_rows(self.plans, some), *counted))
            return zip_tensors(torch.cat, each)

        found = recalled([self._setups[variant] for variant in variants], names, plan, rows)
        *plans, candidates, is_rough = take_rows(tuple(found), copies)
        put_rows(tuple(leaves(self.plans)), tuple(plans), rows)
        if any(world.locates is not None for world in situation.team.worlds):  # the shared routes know of no position
            for incumbent in self.plans.incumbents:
                incumbent.due[rows[(seen & looked)[rows].flatten(1).any(1)]] = 1
        return candidates, is_rough

    def _first_belief(self, situation: TeamSituation, rows: Tensor) -> Belief:
        problem, config = self.problem, self.problem.config
        known = take_rows(situation._replace(belief=None, reports=situation.reports._replace(where=None)), rows)  # type: ignore[arg-type]
        particles = problem.particles if problem.rollouts.grid_side is None else config.grid.samples
        particles = particles if self.scenarios is None else max(problem.particles, config.sampling.first_particles)
        belief = problem.prior(self.variant[rows], particles, True)
        if known.team.world.nearness is not None:
            everyone = torch.arange(len(rows), device=rows.device)
            note_nearness(known.team, belief, known.pose, known.flying, everyone, 0 * everyone)
        for world, evidence in known.reports.looks(known.team, known.pose):
            belief = update(world, belief, evidence._replace(where=None))[0]
        return belief

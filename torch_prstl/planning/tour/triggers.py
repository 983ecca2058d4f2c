"""Decides, after each look, which episodes need new routes. It runs on the device at every step, and never waits."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.planning.task import TeamSituation
from torch_prstl.planning.tour.incumbent import Incumbent
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.team.plan import Plans, TeamPlan
from torch_prstl.runtime.tensors import State, at_time, join, picked

States = Int[Tensor, "row automaton"]


class Causes(NamedTuple):
    disturbance: Float[Tensor, " row"]  # as in a `Scene`
    stale: Bool[Tensor, "row drone"]  # it needs a new route, for whatever reason
    displaced: Bool[Tensor, "row drone"]  # it is too far off its route for that to be of use
    drifted: Bool[Tensor, "row drone"]  # it is off its route by more than rounding
    within_margin: Bool[Tensor, " row"]  # all are
    reassigns: Bool[Tensor, " row"]  # the hard constraint or the team has changed, so the goals are assigned again


class Review(NamedTuple):
    wanted: Bool[Tensor, " row"]  # it represents the rows with its history, and needs new routes
    unchecked: Bool[Tensor, " row"]  # the same, if it needs none provided that its routes pass the shield
    signals: Float[Tensor, "row signal"]  # at this step
    causes: Causes


class Triggers:
    """It keeps `states`, the automata's states in each row, up to date in place."""

    def __init__(self, problems: Sequence[Problem], variant: Int[Tensor, " row"], plans: Plans, states: States) -> None:
        self.problems, self.variant, self.plans, self.states = problems, variant, plans, states
        self.problem, self.automata = problems[0], problems[0].search.automata

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], steps: int) -> Review:
        """The review of the `active` rows, so many `steps` after the last."""
        incumbents, team = self.plans
        config = self.problem.config
        is_first = situation.times[0] == 0
        agents = situation.team.states(situation.pose)
        earlier = self._follow(situation, steps)
        each = [self._update_staleness(incumbent, situation, drone) for drone, incumbent in enumerate(incumbents)]
        stale, reconstrained = (torch.stack(parts, 1) for parts in zip(*each, strict=True))
        errors = (
            self._errors(*one, situation.flying[:, at] & ~is_first)
            for at, one in enumerate(zip(self.problems, incumbents, agents, strict=True))
        )
        error, beyond_margin, beyond_gusts = (torch.stack(parts, 1) for parts in zip(*errors, strict=True))
        drifted = (error > config.constraints.rounding / 2) | is_first
        displaced = (beyond_gusts > config.replanning.leeway) | is_first
        stale = stale | displaced
        reassigns = reconstrained.any(1) | is_first
        reallocates = torch.zeros_like(active)
        if team is not None:
            changed = self._update_team(team, situation)
            stale = stale | changed[:, None]
            reassigns = reassigns | changed
            if self.automata is not None:
                reallocates = (self.automata.status(earlier) != self.automata.status(self.states)).any(1)
        represents = situation.representatives == torch.arange(len(active), device=active.device)
        gust = self.problem.scene.world.gust[self.variant]
        seen = torch.stack([one.disturbance for one in incumbents]).amax(0)
        causes = Causes(
            torch.where(gust > 0, gust, seen),
            stale,
            displaced,
            drifted,
            (beyond_margin <= config.constraints.rounding / 2).all(1),
            reassigns,
        )
        wanted = stale.any(1) | reallocates
        is_constrained = bool(self.problem.constraints.parts) or situation.team.separation is not None
        unchecked = active & represents & ~wanted & drifted.any(1) & is_constrained
        return Review(active & represents & wanted, unchecked, at_time(situation.past, situation.times[0]), causes)

    def _errors(self, problem: Problem, incumbent: Incumbent, agent: State, counts: Tensor) -> tuple[Tensor, ...]:
        """How far the agent is off its route, in steps of the coordinate that is furthest off; and the same, but for a
        position within the margin, and for one within the margin and a few gusts. This also updates the disturbance.
        """
        config, scene, speed = problem.config, problem.scene, problem.scene.scales.speed[self.variant]
        pose, least = join(agent), config.constraints.rounding / 2 * speed
        step_error = (pose - incumbent.expected)[:, :2].norm(dim=1) * counts
        # The largest of a few such errors is about twice the standard deviation along an axis.
        newest = (step_error / 2).minimum(config.replanning.most_disturbance * speed) * (step_error > least)
        earlier = config.replanning.forgetting * incumbent.disturbance
        incumbent.disturbance.copy_(newest.maximum(earlier * (earlier > least / 8)))
        gap = (pose - incumbent.pose).abs() * counts[:, None]
        if scene.world.agent.dubins() is not None:
            gap[:, 2] = ((gap[:, 2] + torch.pi) % (2 * torch.pi) - torch.pi).abs()
        steps = gap / scene.stride[self.variant]
        margin = 0 if scene.world.margin is None else scene.world.margin[self.variant]
        is_place = torch.arange(gap.shape[1], device=gap.device) < 2
        away = gap[:, :2].norm(dim=1)
        allowances = margin, margin + config.replanning.gusty_leeway * scene.world.gust[self.variant]
        return steps.amax(1), *((steps * ~((away <= most)[:, None] & is_place)).amax(1) for most in allowances)

    def _follow(self, situation: TeamSituation, steps: int) -> States:
        """Move the automata on to the present. Returns their states one step earlier."""
        earlier = self.states
        for back in reversed(range(steps)) if self.automata is not None else ():
            earlier = self.states.clone()
            signals = at_time(situation.past, situation.times[0] - back)
            self.states.copy_(self.automata.follow(earlier, signals))  # type: ignore[union-attr]
        return earlier

    def _update_staleness(self, incumbent: Incumbent, situation: TeamSituation, drone: int) -> tuple[Tensor, Tensor]:
        """Whether a route has had its time or met an event; and whether that event changes the hard constraint.

        Such a change clears the incumbent's `infeasible`, and coasting sets its chance to 1.
        """
        automata, owners, now = self.automata, self.problem.task.owners, situation.times[0]
        if not owners:
            return incumbent.due <= now, torch.zeros_like(incumbent.infeasible)
        reports = situation.reports
        real = len(self.problem.missions[0].signals.targets)
        # Whichever drone sees a target tells them all where it is.
        seen, looked = (
            pad(picked(part, owners[:real], 1), (0, len(owners) - real))
            for part in ((reports.seen & reports.looked).any(1), reports.looked[:, drone])
        )
        reconstrained = (seen & incumbent.constraining).any(1)
        incumbent.infeasible.logical_and_(~reconstrained)
        event = ((seen & at_time(incumbent.watched, now, 1)) | (at_time(incumbent.needed, now, 1) & ~looked)).any(1)
        if automata is None:
            return reconstrained | event | (incumbent.due <= now), reconstrained
        # Once the targets have ceased to matter, a route that keeps its safety parts is as good as any.
        is_over = ((automata.verdicts[self.states] > 0) | ~automata.names_target).all(1)
        coasts = is_over & (incumbent.coast[:, 0] <= now) & (now < incumbent.coast[:, 1])
        incumbent.chances.index_copy_(1, now[None], at_time(incumbent.chances, now).masked_fill(coasts, 1)[:, None])
        return reconstrained | (~coasts & (event | (incumbent.due <= now))), reconstrained

    def _update_team(self, team: TeamPlan, situation: TeamSituation) -> Bool[Tensor, " row"]:
        """Note the team's `flying` and `blackout`. Returns where they have changed, and clears `infeasible` there."""
        config = self.problem.config
        real = len(self.problem.missions[0].signals.targets)
        was_blind = team.blind(config)
        if real:
            looked = picked(situation.reports.looked, self.problem.task.owners[:real], 2)
            team.blackout[..., :real] = (team.blackout[..., :real] + 1) * (~looked & situation.flying[..., None])
        changed = (team.flying != situation.flying).any(1)
        team.flying.copy_(situation.flying)
        changed |= (team.blind(config) != was_blind).flatten(1).any(1)
        for incumbent in self.plans.incumbents:
            incumbent.infeasible.logical_and_(~changed)
        return changed

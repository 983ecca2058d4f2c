"""Holds each episode's routes, flies them, and has new ones made when something happens that they did not allow for."""

from collections.abc import Sequence
from copy import copy

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.belief.filter import Belief, update
from torch_prstl.belief.history import note_nearness
from torch_prstl.estimation.histories import representatives_of
from torch_prstl.estimation.monitor import fulfils
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.team import build_team
from torch_prstl.planning.tour.briefing import Briefing
from torch_prstl.planning.tour.crew import Crew
from torch_prstl.planning.tour.division import Divider
from torch_prstl.planning.tour.flyer import Case, Flyer, Held
from torch_prstl.planning.tour.legs import ROUNDING
from torch_prstl.planning.tour.rounds import Plans
from torch_prstl.planning.tour.solo import Review, Solo, suits_solo
from torch_prstl.planning.tour.turns import Turns
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Decision, TeamSituation
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import at_time, copy_rows, join, picked, pieces, put_rows, take_rows
from torch_prstl.runtime.transfers import send

# An agent this share of a step off its route has been pushed; less is rounding.
PUSH = 4 * ROUNDING
# With no promise to keep, a route survives a pose this share of a step away from its own.
LEEWAY = 0.25
# The first routes on a raster are made from this many samples of the prior.
RASTER_SAMPLES = 2**20

PerDrone = Bool[Tensor, "row drone"]


class TourPlanner:
    def __init__(
        self,
        settings: PlannerSettings,
        missions: Sequence[Mission],
        particles: int,
        device: torch.device,
        compiler: Compiler,
    ) -> None:
        briefings: list[Briefing] = []
        for drone in range(len(missions[0].members)):
            briefings.append(Briefing(missions, particles, device, drone, briefings))
        self.briefing = briefing = briefings[0]
        self.task, self.variant = briefing.task, briefing.variant
        flyers = [Flyer(one, settings, compiler) for one in briefings]
        divider = Divider(briefings) if briefings[1:] and briefing.outlook is not None else None
        variants = list({id(mission): mission for mission in missions}.values())
        self.turns = Turns(flyers, divider, build_team(variants, device).separation)
        crew = Crew.blank(flyers, divider.labels if divider else 0) if briefings[1:] else None
        self.plans = Plans(tuple(flyer.nothing_held() for flyer in flyers), crew)
        numbers = [int(part.number.partition(".")[0]) - 1 for part in mission_parts(missions[0].formula)]
        self._conjunct_of = torch.eye(numbers[-1] + 1, dtype=torch.bool, device=device)[numbers]
        roots = briefing.variant[:0] if briefing.outlook is None else briefing.outlook.automata.roots
        self._states, self._followed, self._replayer = roots.repeat(len(missions), 1), 0, compiler.replayer
        self._solo: Solo | None = None
        if self._replayer.enabled and suits_solo(briefing):
            self._solo = Solo(flyers[0], self.plans.helds[0], self._states, self.variant)
        self._latest: Review  # on the device

    @property
    def notes(self) -> dict[str, Tensor]:
        helds, crew = self.plans
        notes = {} if crew is None else {f"route_crew_{name}": part for name, part in crew._asdict().items()}
        for drone, held in enumerate(helds):
            notes |= {f"route_{name}" + f"_{drone}" * (drone > 0): part for name, part in held._asdict().items()}
        return notes

    def fork(self, rows: Int[Tensor, " some"]) -> "TourPlanner":
        twin, turns = copy(self), self.turns
        twin.plans, twin.variant, twin._states = take_rows((self.plans, self.variant, self._states), rows)
        twin.turns = Turns([flyer.fork() for flyer in turns.flyers], turns.divider, turns.separation)
        if self._solo is not None:
            twin._solo = Solo(twin.turns.flyers[0], twin.plans.helds[0], twin._states, twin.variant, self._solo.table)
        return twin

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> tuple[Tensor, Tensor]:
        """The rows that want new routes, and the present signals."""
        steps, self._followed, state = time + 1 - self._followed, time + 1, (self.plans, self._states)
        self._latest = self._replayer.run(self._review, situation, active, steps, changes=state)
        return self._latest.wanted, self._latest.signals

    def decide(
        self,
        situation: TeamSituation,
        active: Bool[Tensor, " row"],
        time: int,
        watched: Sequence[int],
        review: tuple[Tensor, Tensor],
    ) -> Decision:
        (helds, crew), flying, (wanted, signals) = self.plans, situation.flying, review
        candidates, solo = torch.zeros_like(self.variant), self._solo if self._replayer.enabled else None
        if solo is not None:
            solo.follow(situation, signals, time)
        rows = wanted.nonzero()[:, 0]
        if len(rows) and solo is not None and time > 0 and not deadline().is_set:
            candidates, rows = solo.replan(situation, self._latest, rows, time)
        if len(rows):
            rows, causes = send(rows, candidates.new_empty(len(rows))), self._latest.causes
            candidates[rows] = (self._replan if time else self._plan_first)(situation, rows, causes, time)
            copy_rows((self.plans, candidates), situation.representatives)

        controls = torch.stack([held.controls[:, time:-1] for held in helds], -1)
        controls[:, 0].clamp_(min=0)
        parts = self._replayer.run(self._fly, situation, changes=tuple(held.pose for held in helds))
        if crew is not None:
            is_lost = crew.clashes & flying.any(1)
            if not flying.any(1).all():
                is_lost |= ~flying.any(1) & ~fulfils(self.briefing.missions[0], situation.past.round())
            parts = parts.masked_fill(is_lost[:, None], -torch.inf)
        conjuncts = torch.where(self._conjunct_of, parts[..., None], 0.0).sum(1)
        return Decision(
            controls, conjuncts, parts, candidates, {row: self._routes(row, time) for row in watched if active[row]}
        )

    def _routes(self, row: int, time: int) -> list[Tensor]:
        """Without the escapes, which are not meant to be flown."""
        helds, crew = self.plans
        ends = [
            None if crew is None or not crew.works[row, drone] else int(crew.hunts[row, drone])
            for drone in range(len(helds))
        ]
        return [
            held.controls[row, None, time : end and max(end, time + 1)] for held, end in zip(helds, ends, strict=True)
        ]

    def _review(self, situation: TeamSituation, active: Bool[Tensor, " row"], steps: int) -> Review:
        (helds, crew), flyers, now = self.plans, self.turns.flyers, situation.times[0]
        agents, earlier, is_first = situation.team.states(situation.pose), self._follow(situation, steps), now == 0
        each = [self._is_stale(held, situation, drone) for drone, held in enumerate(helds)]
        stale, rebound = (torch.stack(parts, 1) for parts in zip(*each, strict=True))
        errors = torch.stack([one.error(helds[one.place], agents[one.place], self.variant) for one in flyers], 1)
        errors = errors * (situation.flying & ~is_first)
        is_bound = bool(self.briefing.promises.parts) or situation.team.separation is not None
        upset = (errors > (ROUNDING / 2 if is_bound else LEEWAY)) | is_first
        stale, redeals, is_due = stale | upset, rebound.any(1) | is_first, torch.zeros_like(active)
        if crew is not None:
            changed, is_due = self._muster(crew, situation, earlier)
            stale, redeals = stale | changed[:, None], redeals | changed
        leads = situation.representatives == torch.arange(len(active), device=active.device)
        causes = (errors > PUSH).any(1), stale, upset, redeals
        return Review(active & leads & (stale.any(1) | is_due), at_time(situation.past, now), causes)

    def _fly(self, situation: TeamSituation) -> Float[Tensor, "row part"]:
        """Note where the next controls lead. Gives the log of each part's score."""
        now, scores = situation.times[0], []
        for held, world in zip(self.plans.helds, situation.team.worlds, strict=True):
            held.pose.copy_(join(world.advance(held.pose.unbind(1), at_time(held.controls, now).clamp(min=0))))
            scores.append(torch.xlogy(held.shares, at_time(held.chances, now)[:, None]) + held.keeps.log())
        return torch.stack(scores).sum(0)

    def _follow(self, situation: TeamSituation, steps: int) -> Int[Tensor, "row machine"]:
        """Move the machines on to the present, with hidden predicates as they probably were. Gives the step before."""
        earlier, outlook = self._states, self.briefing.outlook
        if outlook is not None:
            for back in reversed(range(steps)):
                earlier, signals = self._states.clone(), at_time(situation.past, situation.times[0] - back)
                self._states.copy_(outlook.automata.follow(earlier, signals.round()))
        return earlier

    def _is_stale(self, held: Held, situation: TeamSituation, drone: int) -> tuple[Tensor, Tensor]:
        """Whether a route has had its time or must answer news; and whether that news changes the promise."""
        outlook, owners, now = self.briefing.outlook, self.task.owners, situation.times[0]
        if outlook is None:
            return held.until <= now, torch.zeros_like(held.stuck)
        reports, cameras = situation.reports, len(self.briefing.missions[0].signals.targets)
        # Whichever drone sees a target tells them all where it is.
        seen, looked = (
            pad(picked(part, owners[:cameras], 1), (0, len(owners) - cameras))
            for part in ((reports.seen & reports.looked).any(1), reports.looked[:, drone])
        )
        rebound = (seen & held.binding).any(1)
        held.stuck.logical_and_(~rebound)
        # Once the targets have ceased to matter, a route that keeps its bans is as good as any.
        is_over = ((outlook.automata.verdicts[self._states] > 0) | ~outlook.automata.hunts).all(1)
        coasts = (
            is_over & (situation.team.world.nearness is None) & (held.coast[:, 0] <= now) & (now < held.coast[:, 1])
        )
        held.chances.index_copy_(1, now[None], at_time(held.chances, now).masked_fill(coasts, 1)[:, None])
        news = ((seen & at_time(held.watched, now, 1)) | (at_time(held.needed, now, 1) & ~looked)).any(1)
        return rebound | (~coasts & (news | (held.until <= now))), rebound

    def _muster(self, crew: Crew, situation: TeamSituation, earlier: Tensor) -> tuple[Tensor, Tensor]:
        """Whether a drone or a camera has been lost or has come back; and whether the work should be divided again."""
        was_blind, cameras = crew.blind(), len(self.briefing.missions[0].signals.targets)
        if cameras:
            looked = picked(situation.reports.looked, self.task.owners[:cameras], 2)
            crew.blackout[..., :cameras] = (crew.blackout[..., :cameras] + 1) * (~looked & situation.flying[..., None])
        changed = (crew.flying != situation.flying).any(1)
        crew.flying.copy_(situation.flying)
        changed |= (crew.blind() != was_blind).flatten(1).any(1)
        for held in self.plans.helds:
            held.stuck.logical_and_(~changed)
        divider = self.turns.divider
        if divider is None:
            return changed, changed
        return changed, (divider.standing(earlier) != divider.standing(self._states)).any(1)

    def _replan(
        self,
        situation: TeamSituation,
        rows: Tensor,
        causes: tuple[Tensor, ...],
        time: int,
        belief: Belief | None = None,
    ) -> Int[Tensor, " some"]:
        known = situation.team.states(situation.pose), situation.flying, situation.past, self._states, self.variant
        (agents, flying, past, states, variant), (pushed, *reasons), plans = take_rows(
            (known, causes, self.plans), rows
        )
        if belief is None:
            belief = self.turns.flyers[0].router.thinned(take_rows(situation.belief, situation.holders[rows]))
        belief = belief.with_proxies(situation.team.world)
        case = Case(rows, variant, agents, flying, pushed, belief, past, states, situation.times[rows], time)
        candidates = self.turns.replan(case, plans, *reasons)
        if deadline().has_cut:
            self._make_do(plans, rows, reasons[1].any(1) | reasons[2], time)
        else:
            put_rows(self.plans, plans, rows)
        return candidates

    def _make_do(self, plans: Plans, rows: Tensor, is_void: Bool[Tensor, " some"], time: int) -> None:
        """A route that was cut short vouches for a promise only over its own steps, and for the separation only if its
        escape is clear. Where that is not enough, a route in hand that is not void is flown for one more step.
        """
        is_unsure = torch.full_like(is_void, bool(self.briefing.promises.parts))
        is_unsure = is_unsure if plans.crew is None else is_unsure | plans.crew.clashes
        is_void = is_void | torch.stack([held.cut[rows] for held in self.plans.helds]).any(0)
        taken, again = (is_void | ~is_unsure).nonzero()[:, 0], rows[is_unsure]
        put_rows(self.plans, take_rows(plans, taken), rows[taken])
        for held in self.plans.helds:
            held.until[again], held.coast[again], held.stuck[again] = time + 1, 0, False
            held.cut[rows] = is_void & is_unsure

    def _plan_first(
        self, situation: TeamSituation, rows: Tensor, causes: tuple[Tensor, ...], time: int
    ) -> Int[Tensor, " some"]:
        """Episodes that start alike share their first routes, which are sought once, from the prior."""
        briefing, (seen, looked, _) = self.briefing, situation.reports
        facts = self.variant, situation.pose, situation.flying, seen & looked, looked
        firsts, copies = representatives_of(*take_rows(facts, rows)).unique(return_inverse=True)
        firsts, candidates = rows[firsts], []
        for some in pieces(firsts, len(firsts) if briefing.side is None else 1):
            known = take_rows(situation._replace(belief=None, reports=situation.reports._replace(where=None)), some)  # type: ignore[arg-type]
            belief = briefing.prior(
                self.variant[some], briefing.particles if briefing.side is None else RASTER_SAMPLES, True
            )
            if known.team.world.nearness is not None:
                everyone = torch.arange(len(some), device=some.device)
                note_nearness(known.team, belief, known.pose, known.flying, everyone, 0 * everyone)
            for world, evidence in known.reports.looks(known.team, known.pose):
                belief = update(world, belief, evidence._replace(where=None))[0]
            candidates.append(self._replan(situation, some, causes, time, belief))
        put_rows(self.plans, take_rows(self.plans, firsts[copies]), rows)
        if any(world.locates is not None for world in situation.team.worlds):  # the shared routes know of no position
            for held in self.plans.helds:
                held.until[rows[(seen & looked)[rows].flatten(1).any(1)]] = 1
        return torch.cat(candidates)[copies]

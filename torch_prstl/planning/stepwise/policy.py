"""Flies a planner that plans afresh at every step. The drones of a team plan in turn."""

from collections.abc import Sequence
from copy import copy

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.logic.formula import Formula
from torch_prstl.models.team import Pose
from torch_prstl.planning.stepwise.keep_out import margin
from torch_prstl.planning.stepwise.situation import Plan, Planner, Situation, Turn
from torch_prstl.planning.task import Decision, Task, TeamSituation
from torch_prstl.planning.traffic import Traffic, places_of, rolled_out, with_escapes
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import pieces, take_rows
from torch_prstl.runtime.transfers import send

# Each drone keeps an escape of this many steps, which the others must leave clear.
ESCAPE_STEPS = 12


class Stepwise:
    """It hands the planners `rows_at_once` episodes at a time, keeps their notes, and has each plan score `parts`."""

    def __init__(
        self,
        planners: Sequence[Planner],
        task: Task,
        parts: Sequence[Formula],
        start: Pose,
        rows_at_once: int,
        compiler: Compiler,
    ) -> None:
        self.planners, self.task, self.parts = planners, task, tuple(parts)
        self.rows_at_once, self.compiler = rows_at_once, compiler
        self.notes = {
            _key(drone): start.new_tensor(planner.first_notes(), dtype=torch.long).repeat(len(start), 1)
            for drone, planner in enumerate(planners)
        }
        if len(planners) > 1:
            self.notes["order"] = places_of(start)[..., 1].argsort(stable=True).argsort()
            self.notes["escapes"] = start.new_zeros(*start.shape[:2], ESCAPE_STEPS, dtype=torch.long)

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> Bool[Tensor, " row"]:
        return active

    def decide(
        self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int], review: Tensor
    ) -> Decision:
        none = torch.zeros_like(active, dtype=torch.long)
        situation = situation._replace(belief=situation.belief._replace(history=None))
        conjuncts, parts = (
            situation.past.new_zeros(len(none), len(each)) for each in (self.task.conjuncts, self.parts)
        )
        controls = none.new_full((len(none), self.task.horizon - time, len(self.planners)), -1)
        decision = Decision(controls, conjuncts, parts, none, {})
        for numbers in pieces(review.nonzero()[:, 0], self.rows_at_once):
            rows = send(numbers, none.new_empty(len(numbers)))
            plans = self._in_turn(situation, self.compiler.pad(rows), time)
            count = len(rows)
            for drone, plan in enumerate(plans):
                best = plan.routes[:count, 0, : self.task.horizon - time]
                decision.controls[rows, : best.shape[1], drone] = best.long()
                decision.candidates[rows] += plan.candidates[:count]
            last = plans[-1]
            decision.conjuncts[rows] = last.conjuncts[:count]
            if self.parts:
                scores = last.conjuncts if self.parts == self.task.conjuncts else last.score(self.parts)
                decision.parts[rows] = scores[:count]
            for at, row in enumerate(numbers.tolist() if watched else ()):
                if row in watched:
                    decision.routes[row] = [plan.routes[at] for plan in plans]
        return decision

    def fork(self, rows: Int[Tensor, " some"]) -> "Stepwise":
        twin = copy(self)
        twin.notes = {key: notes[rows] for key, notes in self.notes.items()}
        return twin

    def _in_turn(self, whole: TeamSituation, rows: Int[Tensor, " some"], time: int) -> list[Plan]:
        known = take_rows(whole, rows)
        notes = {key: notes[rows] for key, notes in self.notes.items()}
        belief = known.belief.with_proxies(known.team.world)
        claims = torch.zeros_like(known.past)
        plans = []
        order = notes.get("order", rows.new_zeros(len(rows), 1))
        count = known.flying.sum(1).clamp(min=1)
        lookout = None if known.team.separation is None else _Lookout(known, notes["escapes"])
        for drone, (planner, state) in enumerate(zip(self.planners, known.team.states(known.pose), strict=True)):
            world = known.world_of(drone)
            rank = (known.flying & (order < order[:, drone, None])).sum(1)
            unsafe = (
                known.flying.new_zeros(len(rows), world.agent.controls) if lookout is None else lookout.unsafe(drone)
            )
            turn = Turn(drone, claims, unsafe, rank, count)
            scales = known.scales[drone]
            own = Situation(
                world.with_proxies(), scales, state, belief, known.past, known.keys, turn, notes[_key(drone)]
            )
            with deadline().share(1 / (len(self.planners) - drone)):
                plans.append(planner.plan(own, time))
            claims, notes[_key(drone)] = plans[-1].claims, plans[-1].notes
            if lookout is not None:
                lookout.commit(drone, plans[-1].routes[:, 0, 0].long())
        if lookout is not None:
            notes["escapes"] = torch.cat([lookout.escapes[..., 1:], lookout.escapes[..., -1:]], -1)
        for key, part in notes.items():
            self.notes[key][rows] = part
        return plans


class _Lookout:
    """The team's escapes during one step. For each drone, `unsafe` comes before `commit`."""

    def __init__(self, known: TeamSituation, escapes: Int[Tensor, "row drone step"]) -> None:
        self.known = known
        self.escapes = escapes
        self.states = known.team.states(known.pose)
        self.places = torch.cat([self._places(drone, escapes[:, drone, None]) for drone in range(len(self.states))], 1)

    def unsafe(self, drone: int) -> Bool[Tensor, "row control"]:
        known, held = self.known, self.escapes[:, drone, None]
        world, separation = known.team.worlds[drone], known.team.separation
        assert separation is not None
        controls = torch.arange(world.agent.controls, device=held.device)
        fresh = with_escapes(pad(controls[:, None], (0, ESCAPE_STEPS - 1), value=-1), len(controls)).flatten(0, 1)
        self._options = torch.cat([held, fresh.expand(len(held), -1, -1)], 1)
        self._flown = self._places(drone, self._options)
        room = separation[:, None] * known.flying
        room[:, drone] = 0
        traffic = Traffic(self.places, room[..., None].expand(-1, -1, ESCAPE_STEPS))
        blur = 2 * margin(world, known.scales[drone], controls.new_ones(()))
        intrusion = traffic.intrusion(self._flown, blur)[..., 1]
        self._costs = torch.where(self._options[:, None, :, 0] == controls[:, None], intrusion[:, None], torch.inf)
        return self._costs.amin(2) > intrusion.amin(1, keepdim=True)

    def commit(self, drone: int, control: Int[Tensor, " row"]) -> None:
        rows = torch.arange(len(control), device=control.device)
        best = self._costs[rows, control].argmin(1)
        self.escapes[:, drone], self.places[:, drone] = self._options[rows, best], self._flown[rows, best]

    def _places(self, drone: int, options: Int[Tensor, "row option step"]) -> Float[Tensor, "row option point 2"]:
        return places_of(rolled_out(self.known.team.worlds[drone], self.states[drone], options))


def _key(drone: int) -> str:
    """In a pilot archive."""
    return f"notes_{drone}" if drone else "notes"

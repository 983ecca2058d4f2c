"""Flies a planner that plans afresh at every step."""

from collections.abc import Sequence
from copy import copy

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.planning.task import Course, Planner, Situation, Task
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import pieces, take_rows


class Stepwise:
    """It hands the planner `rows_at_once` episodes at a time, keeps its notes, and has each plan score `parts` too."""

    def __init__(
        self,
        planner: Planner,
        task: Task,
        parts: Sequence[Formula],
        count: int,
        rows_at_once: int,
        device: torch.device,
        compiler: Compiler,
    ) -> None:
        self.planner, self.task, self.parts = planner, task, tuple(parts)
        self.rows_at_once, self.compiler = rows_at_once, compiler
        self.notes = {"notes": torch.tensor(planner.first_notes(), dtype=torch.long, device=device).repeat(count, 1)}

    def steer(self, situation: Situation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int]) -> Course:
        notes, none = self.notes["notes"], torch.zeros_like(situation.number)
        situation = situation._replace(notes=notes, belief=situation.belief._replace(history=None))
        conjuncts, parts = (
            situation.past.new_zeros(len(none), len(each)) for each in (self.task.conjuncts, self.parts)
        )
        course = Course(none.new_full((len(none), self.task.horizon - time), -1), conjuncts, parts, none, {})
        for rows in pieces(active.nonzero()[:, 0], self.rows_at_once):
            plan = self.planner.plan(take_rows(situation, self.compiler.pad(rows)).with_proxies(), time)
            count = len(rows)
            best, notes[rows] = plan.routes[:count, 0, : self.task.horizon - time], plan.notes[:count]
            course.controls[rows, : best.shape[1]] = best.long()
            course.conjuncts[rows], course.candidates[rows] = plan.conjuncts[:count], plan.candidates[:count]
            if self.parts:
                course.parts[rows] = (plan.conjuncts if self.parts == self.task.conjuncts else plan.score(self.parts))[
                    :count
                ]
            if watched:
                course.routes.update({row: plan.routes[at] for at, row in enumerate(rows.tolist()) if row in watched})
        return course

    def fork(self, rows: Int[Tensor, " some"]) -> "Stepwise":
        twin = copy(self)
        twin.notes = {"notes": self.notes["notes"][rows]}
        return twin

"""Notes each step of a simulation, and turns the notes into `Recording`."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import thinned
from torch_prstl.estimation.monitor import settled, succeeds
from torch_prstl.logic.formula import Formula
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.traffic import places_of, rolled_out
from torch_prstl.runtime.tensors import join, map_tensors, take_rows
from torch_prstl.simulation.recording import Frame, Recording
from torch_prstl.simulation.stage import Stage

PICTURED_PARTICLES = 4096


class Recorder:
    def __init__(self, controller: Controller, stage: Stage, record: Sequence[int]) -> None:
        self.controller, self.stage = controller, stage
        self.steps = torch.zeros_like(controller.progress.plans)
        self.planning_seconds = torch.zeros(controller.task.horizon + 1)
        self.curves: list[tuple[Tensor, ...]] = []
        seen = controller.reports.seen
        self.seen, self.genuine = seen.new_zeros(2, *seen.shape, controller.task.horizon + 1)
        self.frames: dict[int, list[Frame]] = {row: [] for row in record}

    def add(
        self, genuine: Bool[Tensor, "row drone target"], control: Int[Tensor, "row drone"], planning_seconds: float
    ) -> None:
        controller = self.controller
        self.planning_seconds[controller.time] = planning_seconds
        curves = controller.compiler.replayer.run(self._note, genuine, changes=(self.steps, self.seen, self.genuine))
        self.curves.append(map_tensors(torch.clone, (*curves, control)))
        for row, frames in self.frames.items():
            if controller.going[row]:
                frames.append(frame_of(controller, self.stage, row))

    def _note(self, genuine: Bool[Tensor, "row drone target"]) -> tuple[Tensor, ...]:
        controller = self.controller
        progress, going, times = controller.progress, controller.going, controller.times
        self.steps.copy_(torch.where(going, times, self.steps))
        for notes, values in ((self.genuine, genuine), (self.seen, controller.reports.seen)):
            notes.index_copy_(-1, times[:1], (values & going[:, None, None])[..., None])
        return (
            controller.score(),
            progress.conjuncts.exp(),
            controller.part_scores.exp(),
            progress.spread,
            progress.pose,
        )

    def close(self, seconds: float) -> Recording:
        controller = self.controller
        mission, task, progress = controller.mission, controller.task, controller.progress
        times = torch.arange(task.horizon + 1, device=self.steps.device)
        rows, held = torch.arange(len(self.steps), device=times.device)[:, None], times.minimum(self.steps[:, None])
        score, conjuncts, parts, spread, poses, controls = (
            torch.stack(curve, 1)[rows, held] for curve in zip(*self.curves, strict=True)
        )
        success, real = self.stage.success(), len(mission.signals.targets)
        past = self.stage.truth() * (times <= self.steps[:, None, None])
        conjuncts, _ = self._concluded(task.conjuncts, conjuncts.transpose(1, 2), past, success)
        parts, violated = self._concluded(controller.parts, parts.transpose(1, 2), past, success)
        genuine = torch.cat([controller.team.sightings(self.genuine, real), past[:, real:]], 1)
        tensors: dict[str, Any] = {
            "success": success,
            "true_success": success & succeeds(mission, genuine),
            "steps": self.steps,
            "satisfaction": torch.where(times >= self.steps[:, None], success[:, None], score),
            "conjuncts": conjuncts,
            "parts": parts,
            "violated": violated,
            "collided": progress.collided,
            "spread": spread.transpose(1, 2),
            "poses": poses,
            "controls": controls[:, :-1],
            "seen": self.seen,
            "touched": past[:, task.targets :] > 0,
            "trace": past > 0,
            "plans": progress.plans,
            "candidates": progress.candidates,
            "recoveries": progress.recoveries,
        }
        return Recording(
            **{name: tensor.cpu() for name, tensor in tensors.items()},
            planning_seconds=self.planning_seconds,
            seconds=seconds,
            compile_seconds=controller.compiler.seconds,
            compiled=controller.compiler.ran,
            frames=self.frames,
        )

    def _concluded(
        self,
        formulas: Sequence[Formula],
        scores: Float[Tensor, "row formula time"],
        past: Float[Tensor, "row signal time"],
        success: Bool[Tensor, " row"],
    ) -> tuple[Float[Tensor, "row formula time"], Bool[Tensor, "row formula"]]:
        """The scores with each formula's verdict from the episode's end on, and which formulas were violated.

        One that was still open keeps its last score.
        """
        mission, ends = self.controller.mission, self.steps[:, None, None]
        verdicts = [settled(mission, formula, past, ends) for formula in formulas]
        satisfied, violated = (torch.stack(side, 1) for side in zip(*verdicts, strict=True))
        final = torch.where(success[:, None] | satisfied, 1.0, scores[..., -1] * ~violated)
        ended = torch.arange(scores.shape[-1], device=ends.device) >= ends
        return torch.where(ended, final[..., None], scores), violated


def frame_of(controller: Controller, stage: Stage, row: int) -> Frame:
    """The present step of one row, with the plans that the controller has kept for it."""
    index = controller.keys.new_tensor([row])
    team, pose = take_rows((controller.team, controller.progress.pose), index)
    belief = take_rows(controller.belief._replace(history=None), controller.holders[index])
    if belief.weights.shape[-1] > PICTURED_PARTICLES:
        belief = thinned(belief, PICTURED_PARTICLES)
    plans, none = [], index.new_zeros(0, 1)
    for drone, (world, state) in enumerate(zip(team.worlds, team.states(pose), strict=True)):
        routes = controller.routes[row][drone] if row in controller.routes else none
        routes = routes[(routes[:, 0] >= 0) & controller.progress.flying[row, drone]].long()
        plans.append(places_of(rolled_out(world, state, routes[None, :, (routes >= 0).any(0)]))[0].cpu())
    targets = join(stage.hidden.state.targets[:2])[row, :, 0]
    where = controller.reports.where
    reported = targets.new_full((len(plans), *targets.shape), torch.nan) if where is None else where[row].clone()
    points, weights = join(belief.points[:2])[0].cpu(), belief.weights[0].cpu()
    return Frame(controller.time, targets.cpu(), points, weights, plans, reported.cpu())

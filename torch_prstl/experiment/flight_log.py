"""What is noted of a simulation as it runs."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.belief.filter import thinned
from torch_prstl.experiment.flights import Flights, Frame
from torch_prstl.models.batch import join, position, take_rows
from torch_prstl.models.hidden import HiddenWorld
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.judge import settled, succeeds

PICTURED_PARTICLES = 4096


class FlightLog:
    """Collects each step of the episodes that are still flying."""

    def __init__(self, controller: Controller, record: Sequence[int]) -> None:
        self.controller = controller
        self.steps = torch.zeros_like(controller.progress.plans)
        self.planning_seconds = torch.zeros(controller.task.horizon + 1)
        self.curves: list[tuple[Tensor, ...]] = []
        self.genuine = torch.zeros_like(controller.progress.past[:, : controller.task.targets])
        self.frames: dict[int, list[Frame]] = {row: [] for row in record}

    def add(self, flying: Tensor, genuine: Tensor, control: Tensor, hidden: HiddenWorld) -> None:
        controller, now = self.controller, self.controller.time
        progress = controller.progress
        self.steps[flying] = now
        self.genuine[..., now] = genuine & flying[:, None]
        values = (controller.score(), progress.conjuncts.exp(), progress.spread, progress.pose, control)
        self.curves.append(tuple(value.clone() for value in values))
        for row, frames in self.frames.items():
            if flying[row]:
                frames.append(self._frame(row, hidden))

    def _frame(self, row: int, hidden: HiddenWorld) -> Frame:
        controller = self.controller
        index = self.steps.new_tensor([row])
        world, belief, pose = take_rows((controller.world, controller.belief, controller.progress.pose), index)
        if belief.weights.shape[-1] > PICTURED_PARTICLES:
            belief = thinned(belief, PICTURED_PARTICLES)
        routes = controller.routes.get(row, index.new_zeros(0, 1))
        routes = routes[routes[:, 0] >= 0].long()
        state = tuple(part[:, None].expand(1, len(routes)) for part in pose.unbind(1))
        path = [join(position(state))]
        for control in routes.T[(routes >= 0).any(0)]:
            state = world.advance(state, control[None])
            path.append(join(position(state)))
        parts = join(hidden.targets[:2])[row, :, 0], join(belief.points[:2])[0], belief.weights[0]
        return Frame(controller.time, *(part.cpu() for part in (*parts, torch.stack(path, 2)[0])))

    def close(self, seconds: float) -> Flights:
        controller = self.controller
        mission, task, progress = controller.mission, controller.task, controller.progress
        times = torch.arange(task.horizon + 1, device=self.steps.device)
        rows, held = torch.arange(len(self.steps), device=times.device)[:, None], times.minimum(self.steps[:, None])
        score, conjuncts, spread, poses, controls = (
            torch.stack(curve, 1)[rows, held] for curve in zip(*self.curves, strict=True)
        )
        conjuncts = torch.where(
            (times >= self.steps[:, None])[..., None], self._final(conjuncts[:, -1])[:, None], conjuncts
        )
        genuine = torch.cat([self.genuine, progress.past[:, task.targets :]], 1)
        tensors: dict[str, Any] = {
            "success": progress.succeeded,
            "true_success": progress.succeeded & succeeds(mission, genuine),
            "steps": self.steps,
            "satisfaction": score,
            "conjuncts": conjuncts.transpose(1, 2),
            "spread": spread.transpose(1, 2),
            "poses": poses,
            "controls": controls[:, :-1],
            "seen": progress.past[:, : task.targets] > 0,
            "touched": progress.past[:, task.targets :] > 0,
            "plans": progress.plans,
            "candidates": progress.candidates,
            "recoveries": progress.recoveries,
        }
        return Flights(
            **{name: tensor.cpu() for name, tensor in tensors.items()},
            planning_seconds=self.planning_seconds,
            seconds=seconds - controller.compiler.seconds,
            compile_seconds=controller.compiler.seconds,
            compiled=controller.compiler.ran,
            frames=self.frames,
        )

    def _final(self, last_scores: Float[Tensor, "row conjunct"]) -> Float[Tensor, "row conjunct"]:
        """Each conjunct's verdict at the episode's end; one that was still open keeps its last score."""
        controller = self.controller
        progress, finals = controller.progress, []
        for conjunct, score in zip(controller.task.conjuncts, last_scores.unbind(1), strict=True):
            verdict = settled(controller.mission, conjunct, progress.past, self.steps[:, None, None])
            finals.append(torch.where(progress.succeeded | verdict.satisfied, 1.0, score * ~verdict.violated))
        return torch.stack(finals, 1)

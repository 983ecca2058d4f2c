"""Flies a planner of the user's own (docs/planners.md)."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.inputs.arrays import as_tensor
from torch_prstl.logic.formula import Formula
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.planning.observation import observation
from torch_prstl.planning.search.traces import relaxed_scores
from torch_prstl.planning.task import Course, Situation, Task
from torch_prstl.planning.workload import control_count
from torch_prstl.runtime.tensors import join

MEMORY = "memory_"  # what the keys of a planner's memory begin with among the navigator's notes


class View:
    """What a planner is shown at one step. Every tensor is its own copy, with the episodes first."""

    def __init__(
        self, mission: Mission, situation: Situation, finished: Bool[Tensor, " row"], time: int, memory: dict[str, Any]
    ) -> None:
        self.mission, self.time, self.finished, self.memory = mission, time, finished, memory
        self.controls, self.pose = control_count(mission), join(situation.state)
        self._situation, self._draws = situation, 0

    @property
    def signals(self) -> dict[str, Float[Tensor, "episode time"]]:
        return self.mission.signals.as_written(self.mission.formula, self._situation.past[..., : self.time + 1].clone())

    def belief(self, target: str) -> tuple[Float[Tensor, "episode particle state"], Float[Tensor, "episode particle"]]:
        return self._situation.belief.of(self.mission, target)

    def advance(self, pose: Tensor, control: Any) -> Tensor:
        """The next poses, in the steady wind. [episode, ..., state] and [episode, ...] broadcast."""
        control = as_tensor(control, "control").to(pose.device).long()
        if ((control < 0) | (control >= self.controls)).any():
            raise ValueError(f"view.advance: a control must be from 0 to {self.controls - 1}")
        *state, control = torch.broadcast_tensors(*pose.unbind(-1), control)
        return join(self._situation.world.advance(tuple(state), control))

    def likelihood(self, pose: Tensor, points: Tensor) -> Tensor:
        """The chance of a true sighting. [episode, ..., state] and the particles of `belief` broadcast."""
        parts = torch.broadcast_tensors(*pose.unbind(-1), *points.unbind(-1))
        return self._situation.world.detection(tuple(parts[: pose.shape[-1]]), tuple(parts[pose.shape[-1] :]))

    def random(self, *shape: int) -> Float[Tensor, "episode ..."]:
        """Uniform numbers that depend only on the seed, the episode, the step and the calls before in this step."""
        self._draws += 1
        return uniform(self._situation.keys, self.time + (self._draws << 16), Stream.CONTROL, shape)

    def observation(self) -> Float[Tensor, "episode feature"]:
        """What `MissionEnv` would show."""
        situation = self._situation
        times = torch.full_like(situation.number, self.time)
        return observation(
            self.mission, situation.world, situation.scales, self.pose, situation.belief, situation.past, times
        )


class Own:
    """The planner sees every row at every step, so the rows must all fly one mission."""

    def __init__(self, planner: Any, mission: Mission, parts: Sequence[Formula]) -> None:
        self.planner, self.mission, self.task, self.parts = planner, mission, Task.of(mission), tuple(parts)
        self.notes: dict[str, Tensor] = {}

    def steer(self, situation: Situation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int]) -> Course:
        memory = {key.removeprefix(MEMORY): value for key, value in self.notes.items()}
        view = View(self.mission, situation, ~active, time, memory)
        controls = self._checked(self.planner.act(view), active, self.task.horizon - time)
        for key, value in view.memory.items():
            if not (isinstance(key, str) and isinstance(value, Tensor) and value.shape[:1] == active.shape):
                raise ValueError(f"view.memory[{key!r}]: must be a tensor whose first dimension is the episodes")
            if value.dtype == torch.bfloat16:
                raise ValueError(f"view.memory[{key!r}]: a saved pilot cannot hold bfloat16; keep it as float32")
        self.notes = {MEMORY + key: value for key, value in view.memory.items()}
        misses, now = situation.past_misses(), situation.number.new_full((), time)
        conjuncts = relaxed_scores(self.task, misses, now)
        parts = relaxed_scores(self.task, misses, now, self.parts) if self.parts else conjuncts[:, :0]
        routes = {row: controls[row, None] for row in watched if active[row]}
        return Course(controls, conjuncts, parts, torch.zeros_like(situation.number), routes)

    def fork(self, rows: Int[Tensor, " some"]) -> "Own":
        twin = Own(deepcopy(self.planner), self.mission, self.parts)
        twin.notes = {key: value[rows.to(value.device)] for key, value in self.notes.items()}
        return twin

    def _checked(self, result: Any, active: Bool[Tensor, " row"], steps: int) -> Int[Tensor, "row step"]:
        act, count = f"{type(self.planner).__name__}.act", control_count(self.mission)
        controls = as_tensor(result, f"the result of {act}").to(active.device)
        if controls.ndim not in (1, 2) or len(controls) != len(active) or not controls.numel():
            raise ValueError(
                f"{act} must return the shape [{len(active)}] (episodes), or a plan of [{len(active)}, steps], "
                f"not {list(controls.shape)}"
            )
        controls = controls.reshape(len(active), -1)[:, :steps].double()
        is_sound = (controls == controls.long()) & (controls >= -1) & (controls < count)
        if not ((is_sound.all(1) & (controls[:, 0] >= 0)) | ~active).all():
            raise ValueError(f"{act} must return whole numbers from 0 to {count - 1}, indices of the agent's controls")
        return pad(controls.long(), (0, steps - controls.shape[1]), value=-1)

"""Flies a planner of the user's own (docs/planners.md)."""

from collections.abc import Sequence
from copy import deepcopy
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.inputs.arrays import as_tensor, control_range
from torch_prstl.logic.formula import Formula
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Stream, uniform
from torch_prstl.models.world import World
from torch_prstl.planning.observation import observation
from torch_prstl.planning.stepwise.traces import as_misses, relaxed_scores
from torch_prstl.planning.task import Decision, Task, TeamSituation
from torch_prstl.planning.workload import control_counts
from torch_prstl.runtime.tensors import join

MEMORY = "memory_"  # what the keys of a planner's memory begin with in a pilot archive


class View:
    """What a planner is shown at one step. Every tensor is its own copy, with the episodes first."""

    def __init__(
        self,
        mission: Mission,
        situation: TeamSituation,
        finished: Bool[Tensor, " row"],
        time: int,
        memory: dict[str, Any],
    ) -> None:
        self.mission, self.time, self.finished, self.memory = mission, time, finished, memory
        counts = control_counts(mission)
        self.controls = counts if mission.drones else counts[0]
        self.flying = situation.flying.clone()
        self.pose = mission.as_shown(situation.pose, 1).clone()
        self._situation, self._draws = situation, 0

    @property
    def signals(self) -> dict[str, Float[Tensor, "episode time"]]:
        return self.mission.signals.as_written(self.mission.formula, self._situation.past[..., : self.time + 1].clone())

    def belief(self, target: str) -> tuple[Float[Tensor, "episode particle state"], Float[Tensor, "episode particle"]]:
        return self._situation.belief.of(self.mission, target)

    def advance(self, pose: Tensor, control: Any, drone: int | str | None = None) -> Tensor:
        """The next poses of one drone, in the steady wind. [episode, ..., state] and [episode, ...] broadcast."""
        world, size = self._drone(drone, "advance")
        control = as_tensor(control, "control").to(pose.device).long()
        if ((control < 0) | (control >= world.agent.controls)).any():
            raise ValueError(f"view.advance: a control must be from 0 to {world.agent.controls - 1}")
        *state, control = torch.broadcast_tensors(*pose.unbind(-1), control)
        return join((*world.advance(tuple(state[:size]), control), *state[size:]))

    def likelihood(self, pose: Tensor, points: Tensor, drone: int | str | None = None) -> Tensor:
        """The chance of a true sighting. [episode, ..., state] and the particles of `belief` broadcast."""
        world, size = self._drone(drone, "likelihood")
        parts = torch.broadcast_tensors(*pose.unbind(-1), *points.unbind(-1))
        return world.detection(tuple(parts[: pose.shape[-1]][:size]), tuple(parts[pose.shape[-1] :]))

    def random(self, *shape: int) -> Float[Tensor, "episode ..."]:
        """Uniform numbers that depend only on the seed, the episode, the step and the calls before in this step."""
        self._draws += 1
        return uniform(self._situation.keys, self.time + (self._draws << 16), Stream.CONTROL, shape)

    def observation(self) -> Float[Tensor, "episode feature"]:
        """What `MissionEnv` would show."""
        known = self._situation
        times = torch.full_like(known.keys[:, 0], self.time)
        return observation(
            self.mission, known.team, known.scales, known.pose, known.flying, known.belief, known.past, times
        )

    def _drone(self, drone: int | str | None, method: str) -> tuple[World, int]:
        names, team = self.mission.drones, self._situation.team
        place = names.index(drone) if drone in names else 0 if drone is None and len(names) < 2 else drone
        if not isinstance(place, int) or not 0 <= place < len(team.worlds):
            raise ValueError(f"view.{method}: give drone=, the name or the place of one of {list(names)}")
        return team.worlds[place], team.sizes[place]


class Own:
    """The planner sees every row at every step, so the rows must all fly one mission."""

    def __init__(self, planner: Any, mission: Mission, parts: Sequence[Formula]) -> None:
        self.planner = planner
        self.mission = mission
        self.task = Task.of(mission)
        self.parts = tuple(parts)
        self.notes: dict[str, Tensor] = {}

    def review(self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int) -> Bool[Tensor, " row"]:
        return active

    def decide(
        self, situation: TeamSituation, active: Bool[Tensor, " row"], time: int, watched: Sequence[int], review: Tensor
    ) -> Decision:
        memory = {key.removeprefix(MEMORY): value for key, value in self.notes.items()}
        view = View(self.mission, situation, ~active, time, memory)
        controls = self._checked(self.planner.act(view), active[:, None] & situation.flying, self.task.horizon - time)
        for key, value in view.memory.items():
            if not (isinstance(key, str) and isinstance(value, Tensor) and value.shape[:1] == active.shape):
                raise ValueError(f"view.memory[{key!r}]: must be a tensor whose first dimension is the episodes")
            if value.dtype == torch.bfloat16:
                raise ValueError(f"view.memory[{key!r}]: a saved pilot cannot hold bfloat16; keep it as float32")
        self.notes = {MEMORY + key: value for key, value in view.memory.items()}
        misses, now = as_misses(situation.past), controls.new_full((), time)
        conjuncts = relaxed_scores(self.task, misses, now)
        parts = relaxed_scores(self.task, misses, now, self.parts) if self.parts else conjuncts[:, :0]
        routes = {row: list(controls[row].T[:, None]) for row in watched if review[row]}
        return Decision(controls, conjuncts, parts, controls.new_zeros(len(active)), routes)

    def fork(self, rows: Int[Tensor, " some"]) -> "Own":
        twin = Own(deepcopy(self.planner), self.mission, self.parts)
        twin.notes = {key: value[rows.to(value.device)] for key, value in self.notes.items()}
        return twin

    def _checked(self, result: Any, active: Bool[Tensor, "row drone"], steps: int) -> Int[Tensor, "row step drone"]:
        act = f"{type(self.planner).__name__}.act"
        counts = control_counts(self.mission)
        given = as_tensor(result, f"the result of {act}").to(active.device)
        controls = given if self.mission.drones else given[..., None]
        episodes, drones = active.shape
        if controls.ndim not in (2, 3) or (len(controls), controls.shape[-1]) != active.shape or not controls.numel():
            size, name = (f", {drones}", ", drones") if self.mission.drones else ("", "")
            raise ValueError(
                f"{act} must return the shape [{episodes}{size}] (episodes{name}), "
                f"or a plan of [{episodes}, steps{size}], not {list(given.shape)}"
            )
        controls = controls.reshape(episodes, -1, drones)[:, :steps].double()
        is_sound = (controls == controls.long()) & (controls >= -1) & (controls < controls.new_tensor(counts))
        if not ((is_sound.all(1) & (controls[:, 0] >= 0)) | ~active).all():
            raise ValueError(f"{act} must return {control_range(counts)}")
        return pad(controls.long(), (0, 0, 0, steps - controls.shape[1]), value=-1)

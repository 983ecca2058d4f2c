"""Receding horizon control for a batch of episodes: a tracker that also plans."""

from collections.abc import Sequence
from copy import copy

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.remainders import restricts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys, episode_keys
from torch_prstl.models.team import Pose
from torch_prstl.planning.kinship import leaders_of
from torch_prstl.planning.planners import make_navigator
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Task, TeamSituation
from torch_prstl.planning.tracker import Reports, Tracker
from torch_prstl.planning.workload import check_workload
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import take_rows

# The tour planner's score falls below this when no route that it can find has a real chance.
HOPELESS = 1e-7


def simulated_keys(planner: PlannerSettings, keys: Keys) -> Keys:
    """The pilot's keys in a simulation. The tour has the same in every episode, so that episodes can share its work.

    It has the same under every seed too. Its episodes are then independent trials of one pilot, as intervals assume.
    """
    return episode_keys([0], [0], keys.device).repeat(len(keys), 1) if planner.name == "tour" else keys


class Controller(Tracker):
    """The pilot's engine. All its rows are at one step.

    Each plan also scores the formulas in `parts`, for `part_scores`. They have no say in it.
    """

    def __init__(
        self,
        missions: Sequence[Mission],
        keys: Keys,
        settings: PlannerSettings,
        particles: int,
        compile: bool,
        parts: Sequence[Formula] = (),
    ) -> None:
        check_workload(missions[0], settings, particles)
        super().__init__(missions, keys, particles, Compiler(compile), shares=settings.name == "tour")
        self.task, self.time, count = Task.of(self.mission), -1, len(keys)
        self.navigator = make_navigator(settings, missions, self.team, particles, parts, self.compiler)
        has_bans = restricts(self.mission.formula, self.task.signals[self.task.targets :])
        self.stays_on_guard = has_bans or self.team.separation is not None
        self.routes: dict[int, list[Tensor]] = {}
        # The latest plan's controls, by time.
        self.intent = keys.new_full((count, self.task.horizon, len(self.scales)), -1)
        self.parts, self.part_scores = tuple(parts), self.progress.pose.new_zeros(count, len(parts))  # logs

    def score(self) -> Float[Tensor, " row"]:
        """The latest plan's score for the mission's aim, or the verdict once there is one."""
        progress = self.progress
        is_decided = progress.succeeded | progress.failed
        return torch.where(is_decided, progress.succeeded.float(), progress.conjuncts.sum(1).exp())

    def observe(self, pose: Pose, reports: Reports, flying: Bool[Tensor, "row drone"] | None = None) -> None:
        self.time += 1
        super().observe(pose, reports, flying)

    def plan(self, active: Bool[Tensor, " row"], watched: Sequence[int] = ()) -> Int[Tensor, "row drone"]:
        """The next controls of the `active` rows, and 0 for the others. `routes` keeps the `watched` rows' plans."""
        progress, time, self.routes = self.progress, self.time, {}
        if time >= self.task.horizon:
            return self.keys.new_zeros(progress.flying.shape)
        known = progress.pose, progress.flying, self.reports, self.belief, progress.past, self.keys
        situation = TeamSituation(self.team, self.scales, *known, self.leaders, self.holders)
        course = self.navigator.steer(situation, active, time, watched)
        progress.conjuncts.copy_(torch.where(active[:, None], course.conjuncts, progress.conjuncts))
        if self.parts:
            self.part_scores = torch.where(active[:, None], course.parts, self.part_scores)
        progress.plans.add_(active)
        progress.candidates.add_(course.candidates)
        is_steered = active[:, None, None] & progress.flying[:, None]
        self.routes, self.intent[:, time:] = course.routes, torch.where(is_steered, course.controls, -1)
        return self.intent[:, time].clamp(min=0)

    def fork(self, rows: Int[Tensor, " some"]) -> "Controller":
        """Copies of these rows, which go on as they would and leave this controller as it is."""
        twin = copy(self)
        for name in ("keys", "team", "scales", "times", "progress", "intent", "reports", "part_scores"):
            setattr(twin, name, take_rows(getattr(self, name), rows))
        twin.belief, twin.holders = self.belief_of(rows), torch.arange(len(rows), device=rows.device)
        twin.leaders = leaders_of(self.leaders[rows]) if self.shares else twin.holders
        twin.navigator = self.navigator.fork(rows)
        return twin

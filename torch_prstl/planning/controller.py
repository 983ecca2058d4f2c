"""Receding horizon control for a batch of episodes: a tracker that also plans."""

from collections.abc import Sequence
from copy import copy

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.estimation.histories import representatives_of
from torch_prstl.estimation.tracker import Reports, Tracker
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.progression import restricts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys, episode_keys
from torch_prstl.models.team import Pose
from torch_prstl.planning.factory import make_policy
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.setup import Setup
from torch_prstl.planning.task import Batch, Task, TeamSituation
from torch_prstl.planning.travel import team_scales
from torch_prstl.planning.workload import check_workload
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.graph_pool import can_capture
from torch_prstl.runtime.replay import Replayer
from torch_prstl.runtime.tensors import is_plain, take_rows

# The tour planner's score falls below this when no route that it can find has a real chance.
HOPELESS = 1e-7


def simulated_keys(planner: PlannerSettings, keys: Keys) -> Keys:
    """The pilot's random keys in a simulation, given the episodes'.

    A deterministic planner has the same key in every episode, so that episodes can share its work. It has the same
    under every seed too: its episodes are then independent trials of one policy, as confidence intervals assume.
    """
    return episode_keys([0], [0], keys.device).repeat(len(keys), 1) if planner.traits.is_deterministic else keys


class Controller(Tracker):
    """Runs a policy on the beliefs that it tracks. All its rows are at one step.

    Each plan also scores the formulas in `parts`, for `part_scores`. They do not affect the plan. `setups` has what
    earlier batches have worked out for each row's mission, and gains what this one does.
    """

    def __init__(
        self,
        missions: Sequence[Mission],
        keys: Keys,
        settings: PlannerSettings,
        particles: int,
        compile: bool,
        parts: Sequence[Formula] = (),
        setups: Sequence[Setup] = (),
    ) -> None:
        check_workload(missions[0], settings, particles)
        super().__init__(missions, keys, particles, Compiler(compile), shares=settings.traits.is_deterministic)
        self.scales = team_scales(self.team, self.progress.pose, self.area)
        # A recording would not notice a change in a user's model.
        self.compiler.replayer = Replayer(compile and can_capture(keys.device) and is_plain(self.team))
        self.task, self.time, count = Task.of(self.mission), -1, len(keys)
        blank: dict[int, Setup] = {}
        self.setups = setups or [blank.setdefault(id(mission), {}) for mission in missions]
        batch = Batch(missions, self.setups, particles, keys.device, self.compiler)
        self.policy = make_policy(settings, batch, self.team, parts)
        has_safety = restricts(self.mission.formula, self.task.signals[self.task.targets :])
        self.stays_on_guard = has_safety or self.team.separation is not None
        self.is_rough: Tensor | None = None  # these two as in the latest `Decision`
        self.rehearsals = 0
        self.routes: dict[int, list[Tensor]] = {}
        # The latest plan's controls, by time.
        self.intent = keys.new_full((count, self.task.horizon, len(self.scales)), -1)
        self.parts, self.part_scores = tuple(parts), self.progress.pose.new_zeros(count, len(parts))  # logs
        self._active, self._situation = self.going.clone(), self._present()

    def score(self) -> Float[Tensor, " row"]:
        """The latest plan's score for the mission's aim, or the verdict once there is one."""
        progress = self.progress
        is_decided = progress.succeeded | progress.failed
        return torch.where(is_decided, progress.succeeded.float(), progress.conjuncts.sum(1).exp())

    def step(
        self, pose: Pose, reports: Reports, flying: Bool[Tensor, "row drone"], guards: bool, watched: Sequence[int] = ()
    ) -> Int[Tensor, "row drone"]:
        """`observe` and then `plan`, with one wait less. If it `guards`, finished rows are planned for too."""
        self._look(pose, reports, flying)
        return self.plan(~self.finished | guards, watched)

    def plan(self, active: Bool[Tensor, " row"], watched: Sequence[int] = ()) -> Int[Tensor, "row drone"]:
        """The next controls of the `active` rows, and 0 for the others. `routes` keeps the `watched` rows' plans."""
        progress = self.progress
        time = self.time
        self.routes = {}
        active = self._active.copy_(active)
        if time >= self.task.horizon:
            self._settle(())
            return self.keys.new_zeros(progress.flying.shape)
        review = self._settle(self.policy.review(self._situation, active, time))
        decision = self.policy.decide(self._situation, active, time, watched, review)
        torch.where(active[:, None], decision.conjuncts, progress.conjuncts, out=progress.conjuncts)
        if self.parts:
            torch.where(active[:, None], decision.parts, self.part_scores, out=self.part_scores)
        self.is_rough, self.rehearsals = decision.is_rough, decision.rehearsals
        progress.plans.add_(active)
        progress.candidates.add_(decision.candidates)
        is_steered = active[:, None, None] & progress.flying[:, None]
        self.routes = decision.routes
        self.intent[:, time:] = torch.where(is_steered, decision.controls, -1)
        return self.intent[:, time].clamp(min=0)

    def fork(self, rows: Int[Tensor, " some"]) -> "Controller":
        """Copies of these rows, which go on as they would and leave this controller as it is."""
        twin = copy(self)
        tracked = "keys", "team", "area", "scales", "times", "progress", "reports", "going", "_given", "_wear"
        for name in (*tracked, "intent", "part_scores", "_active"):
            setattr(twin, name, take_rows(getattr(self, name), rows))
        twin.belief = self.belief_of(rows)
        twin.holders = torch.arange(len(rows), device=rows.device)
        twin.representatives = representatives_of(self.representatives[rows]) if self.shares else twin.holders.clone()
        twin.policy = self.policy.fork(rows)
        twin._situation = twin._present()
        twin.recount()
        return twin

    def _look(self, pose: Pose, reports: Reports, flying: Tensor | None) -> None:
        self.time += 1
        super()._look(pose, reports, flying)

    def _present(self) -> TeamSituation:
        """It stays up to date, since its tensors change in place."""
        known = self.progress.pose, self.progress.flying, self.reports, self.belief, self.progress.past, self.keys
        return TeamSituation(self.team, self.scales, *known, self.representatives, self.holders, self.times)

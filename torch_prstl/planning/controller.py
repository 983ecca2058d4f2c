"""Receding horizon control for a batch of episodes: update beliefs, judge, plan."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, filter_step, initial_belief
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.remainders import restricts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.world import build_world, start_states
from torch_prstl.planning.judge import judge
from torch_prstl.planning.planners import make_navigator
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Situation, Task
from torch_prstl.planning.travel import measure_scales
from torch_prstl.planning.workload import check_workload, rows_at_once
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import pieces, take_rows

# Freeing one block of this size makes glibc keep freed memory, instead of faulting it in again at every step.
LARGE_BLOCK = 31 << 20


class Progress(NamedTuple):
    """All that changes during a mission, apart from the belief."""

    pose: Float[Tensor, "row state"]
    past: Float[Tensor, "row signal time"]
    succeeded: Bool[Tensor, " row"]
    failed: Bool[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]  # the latest plan's log scores
    spread: Float[Tensor, "row target"]
    recoveries: Int[Tensor, " row"]
    plans: Int[Tensor, " row"]
    candidates: Int[Tensor, " row"]


class Controller:
    """The pilot's engine. Rows may have different missions, if these share a `batch_key`.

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
        self.mission, self.keys, device = missions[0], keys, keys.device
        check_workload(self.mission, settings, particles)
        self.task, self.time = Task.of(self.mission), -1
        self.compiler = Compiler(compile)
        self.world = build_world(missions, device)
        self.navigator = make_navigator(settings, missions, self.world, particles, parts, self.compiler)
        self.belief = initial_belief(missions, keys, particles)
        start = start_states(missions).to(device)
        area = start.new_tensor([[mission.area.x, mission.area.y] for mission in missions])
        self.scales = measure_scales(self.world, start.unbind(1), area)
        self.guards_regions = restricts(self.mission.formula, tuple(self.mission.regions))
        self.rows_at_once = rows_at_once(16 * max(self.task.targets, 1) * particles, compile, device)
        torch.empty(LARGE_BLOCK, dtype=torch.uint8)
        self.routes: dict[int, Tensor] = {}
        count = len(keys)
        self.looked = start.new_ones(count, self.task.targets, dtype=torch.bool)
        self.parts, self.part_scores = tuple(parts), start.new_zeros(count, len(parts))  # logs
        self.progress = Progress(
            start,
            start.new_zeros(count, len(self.task.signals), self.task.horizon + 1),
            succeeded=start.new_zeros(count, dtype=torch.bool),
            failed=start.new_zeros(count, dtype=torch.bool),
            conjuncts=start.new_zeros(count, len(self.task.conjuncts)),
            spread=self.belief.spread(),
            recoveries=keys.new_zeros(count),
            plans=keys.new_zeros(count),
            candidates=keys.new_zeros(count),
        )

    @property
    def finished(self) -> Bool[Tensor, " row"]:
        return self.progress.succeeded | self.progress.failed

    def score(self) -> Float[Tensor, " row"]:
        """The latest plan's score for the mission's aim, or the verdict once there is one."""
        progress = self.progress
        return torch.where(self.finished, progress.succeeded.float(), progress.conjuncts.sum(1).exp())

    def observe(
        self, pose: Float[Tensor, "row state"], seen: Bool[Tensor, "row target"], looked: Bool[Tensor, "row target"]
    ) -> None:
        """Take in the next step's look, and judge."""
        self.time += 1
        progress, time = self.progress, self.time
        before = pose if time == 0 else progress.pose
        touched = self.world.touches(before.unbind(1), pose.unbind(1))
        progress.pose.copy_(pose)
        self.looked = looked
        if time > self.task.horizon:
            return
        going = ~self.finished
        progress.past[:, :, time] = torch.cat([seen & looked, touched], 1)
        for rows in pieces(going.nonzero()[:, 0], self.rows_at_once):
            self._filter(self.compiler.pad(rows), Evidence(pose.unbind(1), seen, looked))
            progress.succeeded[rows], progress.failed[rows] = judge(self.mission, progress.past[rows], time)

    def _filter(self, rows: Tensor, evidence: Evidence) -> None:
        if self.task.targets == 0:
            return
        world, belief, evidence, keys = take_rows((self.world, self.belief, evidence, self.keys), rows)
        inputs = self.compiler.pack((world, belief, evidence, keys))
        belief, unexplained, worn, spread = self.compiler.call(filter_step, None, inputs, keys.new_full((), self.time))
        earlier = self.progress.spread[rows]
        self._keep(rows, belief, spread)
        needy = worn.any(1).nonzero()[:, 0]
        if len(needy) == 0:
            return
        rows, world, belief, evidence, keys, unexplained, earlier = take_rows(
            (rows, world, belief, evidence, keys, unexplained, earlier), needy
        )
        if unexplained.any():
            belief = recover(world, belief, evidence, unexplained, self.scales.area[rows], keys, self.time)
            self.progress.recoveries[rows] += unexplained.sum(1)
        belief = resample(world, belief, evidence, earlier, keys, self.time)
        self._keep(rows, belief, belief.spread())

    def _keep(self, rows: Tensor, belief: Belief, spread: Tensor) -> None:
        wholes = (*self.belief.points, self.belief.weights, self.progress.spread)
        for whole, part in zip(wholes, (*belief.points, belief.weights, spread), strict=True):
            whole.index_copy_(0, rows, part)

    def plan(self, active: Bool[Tensor, " row"], watched: Sequence[int] = ()) -> Int[Tensor, " row"]:
        """The next controls of the `active` rows, and 0 for the others. `routes` keeps the `watched` rows' plans."""
        progress, self.routes = self.progress, {}
        if self.time >= self.task.horizon:
            return self.keys.new_zeros(len(self.keys))
        numbers = torch.arange(len(active), device=active.device)
        known = self.world, self.scales, progress.pose.unbind(1), self.belief, progress.past, self.looked
        course = self.navigator.steer(
            Situation(*known, self.keys, numbers, self.keys[:, :0]), active, self.time, watched
        )
        progress.conjuncts.copy_(torch.where(active[:, None], course.conjuncts, progress.conjuncts))
        if self.parts:
            self.part_scores = torch.where(active[:, None], course.parts, self.part_scores)
        progress.plans.add_(active)
        progress.candidates.add_(course.candidates)
        self.routes = course.routes
        return course.control * active

"""Receding horizon control for a batch of episodes: update beliefs, judge, plan."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, degenerate, initial_belief, predict, update
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.logic.structure import forbidden_regions
from torch_prstl.mission.schema import Mission
from torch_prstl.models.batch import take_rows
from torch_prstl.models.noise import Keys
from torch_prstl.models.world import build_world, start_states
from torch_prstl.planning.compiler import Compiler
from torch_prstl.planning.judge import judge
from torch_prstl.planning.planners import make_planner
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.task import Situation, Task
from torch_prstl.planning.travel import measure_scales
from torch_prstl.planning.workload import check_workload, elements_per_step

# A CPU plans for as many episodes at once as keep a step's tensors near its cache; a GPU takes them all.
CPU_ELEMENTS = 6_000_000


class Progress(NamedTuple):
    """All that changes during a mission, apart from the belief."""

    pose: Float[Tensor, "row state"]
    past: Float[Tensor, "row signal time"]
    notes: Int[Tensor, "row note"]
    succeeded: Bool[Tensor, " row"]
    failed: Bool[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]  # the latest plan's log scores
    spread: Float[Tensor, "row target"]
    recoveries: Int[Tensor, " row"]
    plans: Int[Tensor, " row"]
    candidates: Int[Tensor, " row"]


class Controller:
    """The pilot's engine. Rows may have different missions, if these share a `batch_key`."""

    def __init__(
        self, missions: Sequence[Mission], keys: Keys, settings: PlannerSettings, particles: int, compile: bool
    ) -> None:
        self.mission, self.keys, device = missions[0], keys, keys.device
        check_workload(self.mission, settings, particles)
        self.task, self.time = Task.of(self.mission), -1
        self.compiler = Compiler(compile)
        self.world = build_world(missions, device)
        self.planner = make_planner(settings, missions, device, self.compiler)
        self.belief = initial_belief(missions, keys, particles)
        start = start_states(missions).to(device)
        area = start.new_tensor([[mission.area.x, mission.area.y] for mission in missions])
        self.scales = measure_scales(self.world, start.unbind(1), area)
        self.guards_regions = bool(forbidden_regions(self.mission.formula, self.mission.regions))
        fitting = max(2, CPU_ELEMENTS // elements_per_step(self.mission, settings, particles))
        self.rows_at_once = 1 << (fitting.bit_length() - 1) if device.type == "cpu" else len(keys)
        self.routes: dict[int, Tensor] = {}
        count = len(keys)
        self.progress = Progress(
            start,
            start.new_zeros(count, len(self.task.signals), self.task.horizon + 1),
            keys.new_tensor(self.planner.first_notes()).repeat(count, 1),
            *(start.new_zeros(count, dtype=torch.bool) for _ in range(2)),
            start.new_zeros(count, len(self.task.conjuncts)),
            self.belief.spread(),
            *(keys.new_zeros(count) for _ in range(3)),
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
        if time > self.task.horizon:
            return
        going = ~self.finished
        progress.past[:, :, time] = torch.cat([seen & looked, touched], 1) & going[:, None]
        for rows in going.nonzero()[:, 0].split(8 * self.rows_at_once):
            if len(rows):
                self._filter(rows, take_rows(Evidence(pose.unbind(1), seen, looked), rows))
                verdict = judge(self.mission, progress.past[rows], time)
                progress.succeeded[rows], progress.failed[rows] = verdict

    def _filter(self, rows: Tensor, evidence: Evidence) -> None:
        world, belief, keys, area = take_rows((self.world, self.belief, self.keys, self.scales.area), rows)
        if self.time > 0:
            belief = predict(world, belief, keys, self.time)
        belief, unexplained = update(world, belief, evidence)
        earlier = self.progress.spread[rows]
        self._keep(rows, belief)
        needy = (unexplained | degenerate(belief)).any(1).nonzero()[:, 0]
        if len(needy):
            rows, world, belief, keys, area, evidence, unexplained, earlier = take_rows(
                (rows, world, belief, keys, area, evidence, unexplained, earlier), needy
            )
            if unexplained.any():
                belief = recover(world, belief, evidence, unexplained, area, keys, self.time)
                self.progress.recoveries[rows] += unexplained.sum(1)
            self._keep(rows, resample(world, belief, evidence, earlier, keys, self.time))

    def _keep(self, rows: Tensor, belief: Belief) -> None:
        for whole, part in zip(
            (*self.belief.points, self.belief.weights), (*belief.points, belief.weights), strict=True
        ):
            whole.index_copy_(0, rows, part)
        self.progress.spread[rows] = belief.spread()

    def plan(self, active: Bool[Tensor, " row"], watched: Sequence[int] = ()) -> Int[Tensor, " row"]:
        """The next controls of the `active` rows; 0 for the others. `routes` keeps the candidates of those `watched`."""
        progress = self.progress
        control, self.routes = self.keys.new_zeros(len(self.keys)), {}
        rows = active.nonzero()[:, 0]
        if self.time >= self.task.horizon or len(rows) == 0:
            return control
        numbers = torch.arange(len(control), device=control.device)
        whole = Situation(
            self.world,
            self.scales,
            progress.pose.unbind(1),
            self.belief,
            progress.past,
            self.keys,
            numbers,
            progress.notes,
        )
        for some in rows.split(self.rows_at_once):
            plan = self.planner.plan(take_rows(whole, self.compiler.pad(some)), self.time)
            count = len(some)
            control[some], progress.notes[some] = plan.control[:count], plan.notes[:count]
            progress.conjuncts[some] = plan.conjuncts[:count]
            progress.plans[some] += 1
            progress.candidates[some] += plan.candidates[:count]
            if watched:
                self.routes |= {row: plan.routes[at] for at, row in enumerate(some.tolist()) if row in watched}
        return control

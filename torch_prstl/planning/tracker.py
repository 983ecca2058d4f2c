"""All that can be known of a batch of episodes from their poses and looks: beliefs, traces and verdicts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Evidence, filter_step, initial_belief
from torch_prstl.belief.history import note_nearness
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.logic.structure import mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.world import build_world, start_states
from torch_prstl.planning.judge import judge
from torch_prstl.planning.travel import measure_scales
from torch_prstl.planning.workload import rows_at_once
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import pieces, put_rows, take_rows

# Freeing one block of this size makes glibc keep freed memory, instead of faulting it in again at every step.
LARGE_BLOCK = 31 << 20


class Progress(NamedTuple):
    """All that changes during a mission, apart from the belief."""

    pose: Float[Tensor, "row state"]
    past: Float[Tensor, "row signal time"]  # 0 or 1; for a hidden predicate, its chance as it seemed then
    succeeded: Bool[Tensor, " row"]
    failed: Bool[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]  # the latest plan's log scores
    spread: Float[Tensor, "row target"]
    recoveries: Int[Tensor, " row"]
    plans: Int[Tensor, " row"]
    candidates: Int[Tensor, " row"]


class Tracker:
    """Rows may have different missions, if these share a `batch_key`, and may be at different steps."""

    def __init__(self, missions: Sequence[Mission], keys: Keys, particles: int, compiler: Compiler) -> None:
        self.mission, self.keys, self.compiler, device = missions[0], keys, compiler, keys.device
        self.world = build_world(missions, device)
        self.belief = initial_belief(missions, keys, particles, remembers=True)
        start, count = start_states(missions).to(device), len(keys)
        area = start.new_tensor([[mission.area.x, mission.area.y] for mission in missions])
        self.scales = measure_scales(self.world, start.unbind(1), area)
        self.rows_at_once = rows_at_once(16 * max(len(self.mission.targets), 1) * particles, compiler.enabled, device)
        torch.empty(LARGE_BLOCK, dtype=torch.uint8)
        self.times = keys.new_full((count,), -1)  # of the latest look
        self.progress = Progress(
            start,
            start.new_zeros(count, len(self.mission.signals.names), self.mission.horizon + 1),
            succeeded=start.new_zeros(count, dtype=torch.bool),
            failed=start.new_zeros(count, dtype=torch.bool),
            conjuncts=start.new_zeros(count, len(mission_conjuncts(self.mission.formula))),
            spread=self.belief.spread(),
            recoveries=keys.new_zeros(count),
            plans=keys.new_zeros(count),
            candidates=keys.new_zeros(count),
        )

    @property
    def finished(self) -> Bool[Tensor, " row"]:
        """Hidden predicates may leave an episode without a verdict, even at the horizon."""
        return self.progress.succeeded | self.progress.failed | (self.times >= self.mission.horizon)

    def observe(
        self,
        pose: Float[Tensor, "row state"],
        seen: Bool[Tensor, "row target"],
        looked: Bool[Tensor, "row target"],
        where: Float[Tensor, "row target 2"] | None = None,
    ) -> None:
        """Take in the next step's look, and judge."""
        mission, progress, going = self.mission, self.progress, ~self.finished
        self.times += 1
        before = torch.where(self.times[:, None] == 0, pose, progress.pose)
        touched = self.world.touches(before.unbind(1), pose.unbind(1))
        progress.pose.copy_(pose)
        signals = torch.cat([seen & looked, touched.new_zeros(len(pose), len(mission.signals.hidden)), touched], 1)
        is_now = torch.arange(mission.horizon + 1, device=pose.device) == self.times[:, None, None]
        progress.past.masked_fill_(signals[..., None] & is_now, 1)
        if where is None and self.world.locates is not None:
            where = pose.new_full((*seen.shape, 2), torch.nan)
        evidence = Evidence(pose.unbind(1), seen, looked, where)
        for rows in pieces(going.nonzero()[:, 0], self.rows_at_once):
            times = self.times[rows]
            self._filter(self.compiler.pad(rows), evidence)
            if self.world.nearness is not None:
                chances = note_nearness(self.world.nearness, self.belief, evidence.agent, rows, times)
                progress.past[rows, mission.signals.unobserved, times] = chances
            progress.succeeded[rows], progress.failed[rows] = judge(mission, progress.past[rows], times[:, None, None])

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = Tracker([self.mission] * len(rows), keys, self.belief.weights.shape[-1], self.compiler)
        whole, part = ((one.keys, one.belief, one.times, one.progress) for one in (self, new))
        put_rows(whole, part, rows)

    def _filter(self, rows: Tensor, evidence: Evidence) -> None:
        if not self.mission.targets:
            return
        present = self.belief._replace(history=None)
        inputs = take_rows((self.world, present, evidence, self.keys, self.times[:, None]), rows)
        belief, unexplained, worn, spread = self.compiler.call(filter_step, None, self.compiler.pack(inputs), ())
        earlier = self.progress.spread[rows]
        put_rows((present, self.progress.spread), (belief, spread), rows)
        needy = worn.any(1).nonzero()[:, 0]
        if len(needy) == 0:
            return
        rows, (world, _, evidence, keys, times), unexplained, earlier = take_rows(
            (rows, (inputs[0], None, *inputs[2:]), unexplained, earlier), needy
        )
        belief = take_rows(self.belief, rows)
        if unexplained.any():
            belief = recover(world, belief, evidence, unexplained, self.scales.area[rows], keys, times)
            self.progress.recoveries[rows] += unexplained.sum(1)
        belief = resample(world, belief, evidence, earlier, keys, times)
        put_rows((self.belief, self.progress.spread), (belief, belief.spread()), rows)

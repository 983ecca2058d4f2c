"""All that can be known of a batch of episodes from their poses and looks: beliefs, traces and verdicts."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, Looks, filter_step, initial_belief
from torch_prstl.belief.history import note_nearness
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.logic.structure import mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.team import Pose, Team, build_team, start_poses
from torch_prstl.planning.judge import judge
from torch_prstl.planning.kinship import leaders_of
from torch_prstl.planning.travel import measure_scales
from torch_prstl.planning.workload import rows_at_once
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.tensors import copy_rows, map_tensors, pieces, put_rows, take_rows

# Freeing one block of this size makes glibc keep freed memory, instead of faulting it in again at every step.
LARGE_BLOCK = 31 << 20


class Progress(NamedTuple):
    """All that changes during a mission, apart from the belief."""

    pose: Pose
    flying: Bool[Tensor, "row drone"]  # one that has dropped out keeps its last pose
    collided: Bool[Tensor, " row"]  # two drones came too close before the verdict
    past: Float[Tensor, "row signal time"]  # 0 or 1; for a hidden predicate, its chance as it seemed then
    succeeded: Bool[Tensor, " row"]
    failed: Bool[Tensor, " row"]
    conjuncts: Float[Tensor, "row conjunct"]  # the latest plan's log scores
    spread: Float[Tensor, "row target"]
    recoveries: Int[Tensor, " row"]
    plans: Int[Tensor, " row"]
    candidates: Int[Tensor, " row"]


class Reports(NamedTuple):
    """What the cameras say at one step. Where there was no picture, `seen` means nothing."""

    seen: Bool[Tensor, "row drone target"]
    looked: Bool[Tensor, "row drone target"]
    where: Float[Tensor, "row drone target 2"] | None = None  # NaN but for the sightings that have a position

    def looks(self, team: Team, pose: Pose) -> Looks:
        where = pose.new_full((*self.seen.shape, 2), torch.nan) if self.where is None else self.where
        each = zip(team.worlds, team.states(pose), *(part.unbind(1) for part in (*self[:2], where)), strict=True)
        return tuple(
            (world, Evidence(state, seen, looked, None if world.locates is None else place))
            for world, state, seen, looked, place in each
        )


class Tracker:
    """Rows may have different missions, if these share a `batch_key`, and may be at different steps.

    If it `shares`, all rows are at one step and have the first row's key. Then only `leaders` are worked on (see
    `kinship.py`), and each row's belief lies in that of its entry in `holders`: its leader while it was unfinished.
    """

    def __init__(
        self, missions: Sequence[Mission], keys: Keys, particles: int, compiler: Compiler, shares: bool = False
    ) -> None:
        self.mission, self.keys, self.compiler, device = missions[0], keys, compiler, keys.device
        self.team = build_team(missions, device)
        self.shares, self.leaders = shares, torch.arange(len(keys), device=device)
        if shares:
            self.belief = self._first_shared(missions, particles)
        else:
            self.belief = initial_belief(missions, keys, particles, remembers=True)
        self.holders, start, count = self.leaders, start_poses(missions).to(device), len(keys)
        area = start.new_tensor([[mission.area.x, mission.area.y] for mission in missions])
        each = zip(self.team.worlds, self.team.states(start), strict=True)
        self.scales = tuple(measure_scales(world, state, area) for world, state in each)
        self.rows_at_once = rows_at_once(16 * max(len(self.mission.targets), 1) * particles, compiler.enabled, device)
        torch.empty(LARGE_BLOCK, dtype=torch.uint8)
        self.times = keys.new_full((count,), -1)  # of the latest look
        self.reports = Reports(*start.new_zeros(2, *start.shape[:2], len(self.mission.targets), dtype=torch.bool))
        self.progress = Progress(
            start,
            start.new_ones(start.shape[:2], dtype=torch.bool),
            start.new_zeros(count, dtype=torch.bool),
            start.new_zeros(count, len(self.mission.signals.names), self.mission.horizon + 1),
            succeeded=start.new_zeros(count, dtype=torch.bool),
            failed=start.new_zeros(count, dtype=torch.bool),
            conjuncts=start.new_zeros(count, len(mission_conjuncts(self.mission.formula))),
            spread=self._first_spread(),
            recoveries=keys.new_zeros(count),
            plans=keys.new_zeros(count),
            candidates=keys.new_zeros(count),
        )

    def belief_of(self, rows: Int[Tensor, " some"] | None = None) -> Belief:
        """A copy of these rows' beliefs, or of all."""
        return take_rows(self.belief, self.holders if rows is None else self.holders[rows])

    @property
    def finished(self) -> Bool[Tensor, " row"]:
        """Hidden predicates may leave an episode without a verdict, even at the horizon."""
        return self.progress.succeeded | self.progress.failed | (self.times >= self.mission.horizon)

    def observe(self, pose: Pose, reports: Reports, flying: Bool[Tensor, "row drone"] | None = None) -> None:
        """Take in the next step's looks, and judge. A drone that is not `flying` is gone for good."""
        mission, team, progress, going = self.mission, self.team, self.progress, ~self.finished
        self.times += 1
        flying = progress.flying if flying is None else progress.flying.logical_and_(flying)
        pose = torch.where(flying[..., None], pose, progress.pose)
        leg = team.states(torch.where(self.times[:, None, None] == 0, pose, progress.pose)), team.states(pose)
        touched = team.touches(*leg, flying)
        progress.collided.logical_or_(team.collides(*leg, flying) & going)
        progress.pose.copy_(pose)
        self.reports = reports = reports._replace(looked=reports.looked & flying[..., None])
        sighted = team.sightings(reports.seen & reports.looked, len(mission.signals.targets))
        signals = torch.cat([sighted, touched.new_zeros(len(pose), len(mission.signals.hidden)), touched], 1)
        is_now = torch.arange(mission.horizon + 1, device=pose.device) == self.times[:, None, None]
        progress.past.masked_fill_(signals[..., None] & is_now, 1)
        looks = reports.looks(team, pose)
        sources = self.holders
        if self.shares:
            places = [] if reports.where is None else [reports.where]
            self.leaders = leaders_of(
                self.leaders, pose, flying, reports.seen & reports.looked, reports.looked, *places
            )
            self.holders = torch.where(going, self.leaders, sources)
            going = going & (self.leaders == torch.arange(len(going), device=going.device))
        # A new leader takes its belief from its old one, which comes before it and so is brought up to date after it.
        for rows in reversed(pieces(going.nonzero()[:, 0], self.rows_at_once)):
            times, collided = self.times[rows], progress.collided[rows]
            self._filter(self.compiler.pad(rows), sources, looks)
            if team.world.nearness is not None:
                chances = note_nearness(team, self.belief, pose, flying, rows, times)
                progress.past[rows, mission.signals.unobserved, times] = chances
            satisfied, violated = judge(mission, progress.past[rows], times[:, None, None])
            progress.succeeded[rows], progress.failed[rows] = satisfied & ~collided, violated | collided
        if self.shares:
            learnt = progress.past, progress.succeeded, progress.failed, progress.spread, progress.recoveries
            copy_rows(learnt, self.leaders)

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = Tracker([self.mission] * len(rows), keys, self.belief.weights.shape[-1], self.compiler)
        whole, part = ((one.keys, one.belief, one.times, one.progress) for one in (self, new))
        put_rows(whole, part, rows)

    def _first_shared(self, missions: Sequence[Mission], particles: int) -> Belief:
        firsts: dict[int, int] = {}
        self.leaders = self.keys.new_tensor([firsts.setdefault(id(one), row) for row, one in enumerate(missions)])
        rows = list(firsts.values())
        some = initial_belief([missions[row] for row in rows], self.keys[:1].expand(len(rows), -1), particles, True)
        belief = map_tensors(lambda part: part.new_empty(len(missions), *part.shape[1:]), some)
        put_rows(belief, some, self.keys.new_tensor(rows))
        return belief

    def _first_spread(self) -> Float[Tensor, "row target"]:
        firsts, copies = self.leaders.unique(return_inverse=True)
        return (self.belief_of(firsts) if self.shares else self.belief).spread()[copies]

    def _filter(self, rows: Tensor, sources: Int[Tensor, " row"], looks: Looks) -> None:
        """`sources` are the rows in which each belief lies."""
        if not self.mission.targets:
            return
        present, unexplained, origins = self.belief._replace(history=None), [], sources[rows]
        if self.shares and self.belief.history is not None:
            self.belief.history[rows] = self.belief.history[origins]
        looks, belief = take_rows(looks, rows), take_rows(present, origins)
        luck = self.keys, self.times[:, None]
        keys, times = (part[:1] for part in luck) if self.shares else take_rows(luck, rows)
        for drone, (world, evidence) in enumerate(looks):
            # Each drone's look has its own random numbers.
            luck = keys, times + (drone << 16)
            own, shared = (None, luck) if self.shares else (luck, None)
            inputs = self.compiler.pack(((world, belief, evidence, own), shared))
            belief, lost, worn, spread = self.compiler.call(filter_step, drone == 0, *inputs, drone)
            unexplained.append(lost)
        earlier, lost = self.progress.spread[rows], torch.stack(unexplained, 1)
        put_rows((present, self.progress.spread), (belief, spread), rows)
        needy = (worn | lost.any(1)).any(1).nonzero()[:, 0]
        if len(needy) == 0:
            return
        rows, looks, lost, earlier = take_rows((rows, looks, lost, earlier), needy)
        keys, times = (keys, times) if self.shares else take_rows((keys, times), needy)
        belief = take_rows(self.belief, rows)
        for drone in lost.any(2).any(0).nonzero()[:, 0].tolist():
            in_order = looks[drone], *looks[:drone], *looks[drone + 1 :]
            belief = recover(in_order, belief, lost[:, drone], self.scales[0].area[rows], keys, times)
            self.progress.recoveries[rows] += lost[:, drone].sum(1)
        belief = resample(looks, belief, earlier, keys, times)
        put_rows((self.belief, self.progress.spread), (belief, belief.spread()), rows)

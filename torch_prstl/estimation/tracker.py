"""All that can be known of a batch of episodes from their poses and looks: beliefs, traces and verdicts."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.belief.filter import Belief, Evidence, Looks, Luck, filter_step, initial_belief
from torch_prstl.belief.history import note_nearness
from torch_prstl.belief.renewal import recover, resample
from torch_prstl.estimation.histories import representatives_of
from torch_prstl.estimation.monitor import judge
from torch_prstl.logic.structure import mission_conjuncts
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys
from torch_prstl.models.team import Pose, Team, build_team, start_poses
from torch_prstl.runtime.compiler import Compiler
from torch_prstl.runtime.memory import rows_at_once
from torch_prstl.runtime.tensors import Tree, copy_rows, leaves, listed, map_tensors, pieces, put_rows, take_rows
from torch_prstl.runtime.transfers import fetched, send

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


class Wear(NamedTuple):
    """What the latest look did to the beliefs, until they are renewed."""

    worn: Bool[Tensor, "row target"]  # it is degenerate, or has a look to recover from
    lost: Bool[Tensor, "row drone target"]  # no particle explains this look
    spread: Float[Tensor, "row target"]  # before the look


class Tracker:
    """Rows may have different missions, if these share a `batch_key`, and may be at different steps.

    If it `shares`, all rows are at one step and have the first row's key. Then only `representatives` are filtered
    (see `histories.py`). A row's belief is stored in the row that `holders` names: its representative when it was last
    unfinished. All tensors change only in place, so that a step can be replayed as a CUDA graph.
    """

    def __init__(
        self, missions: Sequence[Mission], keys: Keys, particles: int, compiler: Compiler, shares: bool = False
    ) -> None:
        self.mission, self.keys, self.compiler, device = missions[0], keys, compiler, keys.device
        self.team = build_team(missions, device)
        self.shares = shares
        self.representatives = torch.arange(len(keys), device=device)
        if shares:
            self.belief = self._first_shared(missions, particles)
        else:
            self.belief = initial_belief(missions, keys, particles, remembers=True)
        self.holders = self.representatives.clone()
        start = start_poses(missions).to(device)
        count = len(keys)
        self.area = start.new_tensor([[mission.area.x, mission.area.y] for mission in missions])
        self.rows_at_once = rows_at_once(16 * max(len(self.mission.targets), 1) * particles, compiler.enabled, device)
        torch.empty(LARGE_BLOCK, dtype=torch.uint8)
        self.times = keys.new_full((count,), -1)  # of the latest look
        none = start.new_zeros(*start.shape[:2], len(self.mission.targets), dtype=torch.bool)
        locates = any(world.locates is not None for world in self.team.worlds)
        self.reports = Reports(none, none.clone(), start.new_zeros(*none.shape, 2) if locates else None)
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
        self.going, self.unfinished = ~self.finished, count  # before the latest look, and after it
        self._given = start.clone(), self.progress.flying.clone()
        self._wear = Wear(none[:, 0].clone(), none.clone(), self.progress.spread.clone())

    def belief_of(self, rows: Int[Tensor, " some"] | None = None) -> Belief:
        """A copy of these rows' beliefs, or of all."""
        return take_rows(self.belief, self.holders if rows is None else self.holders[rows])

    @property
    def finished(self) -> Bool[Tensor, " row"]:
        """Hidden predicates may leave an episode without a verdict, even at the horizon."""
        return self.progress.succeeded | self.progress.failed | (self.times >= self.mission.horizon)

    def observe(self, pose: Pose, reports: Reports, flying: Bool[Tensor, "row drone"] | None = None) -> None:
        """Take in the next step's looks, and judge. A drone that is not `flying` is gone for good."""
        self._look(pose, reports, flying)
        self._settle(())

    def recount(self) -> None:
        """For use after its rows were changed from outside."""
        self.unfinished = int((~self.finished).sum())

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = Tracker([self.mission] * len(rows), keys, self.belief.weights.shape[-1], self.compiler)
        whole, part = ((one.keys, one.belief, one.times, one.progress) for one in (self, new))
        put_rows(whole, part, rows)
        self.recount()

    def _first_shared(self, missions: Sequence[Mission], particles: int) -> Belief:
        firsts: dict[int, int] = {}
        self.representatives = self.keys.new_tensor(
            [firsts.setdefault(id(one), row) for row, one in enumerate(missions)]
        )
        rows = list(firsts.values())
        some = initial_belief([missions[row] for row in rows], self.keys[:1].expand(len(rows), -1), particles, True)
        belief = map_tensors(lambda part: part.new_empty(len(missions), *part.shape[1:]), some)
        put_rows(belief, some, self.keys.new_tensor(rows))
        return belief

    def _first_spread(self) -> Float[Tensor, "row target"]:
        firsts, copies = self.representatives.unique(return_inverse=True)
        return (self.belief_of(firsts) if self.shares else self.belief).spread()[copies]

    def _state(self) -> tuple[Any, ...]:
        return (
            self.belief,
            self.progress,
            self.times,
            self.going,
            self.representatives,
            self.holders,
            self.reports,
            self._wear,
        )

    def _look(self, pose: Pose, reports: Reports, flying: Tensor | None) -> None:
        """The first half of `observe`, which need not wait for the device. `_settle` must follow."""
        given = pose, self.progress.flying if flying is None else flying, *reports
        for values, place in zip(given, (*self._given, *self.reports), strict=True):
            if place is not None:
                send(torch.tensor(torch.nan) if values is None else values, place)
        replayer = self.compiler.replayer
        size = replayer.size(self.unfinished, len(self.keys)) if replayer.enabled else None
        replayer.run(self._take_in, size, changes=self._state())
        if self.team.world.nearness is not None:  # these predicates are read off the renewed particles
            self._settle(())
            replayer.run(self._judge_nearness, size, changes=self._state())

    def _settle(self, more: Tree) -> Tree:
        """Wait for the device, once, and renew the beliefs that need it. Brings `more` to the host as well."""
        finished, worn, lost, more = fetched((self.finished, *self._wear[:2], more))
        self.unfinished = int((~finished).sum())
        replayer = self.compiler.replayer
        sizes = [replayer.size(int(mask.sum()), mask.numel()) for mask in (lost.flatten(1).any(1), worn)]
        for renew, size in zip((self._recover, self._resample), sizes, strict=True):
            if size:
                replayer.run(renew, size, changes=self._state())
        return more

    def _take_in(self, size: int | None) -> None:
        mission, team, progress, reports = self.mission, self.team, self.progress, self.reports
        self.going.copy_(~self.finished)
        self.times += 1
        flying = progress.flying.logical_and_(self._given[1])
        pose = torch.where(flying[..., None], self._given[0], progress.pose)
        leg = team.states(torch.where(self.times[:, None, None] == 0, pose, progress.pose)), team.states(pose)
        touched = team.touches(*leg, flying)
        progress.collided.logical_or_(team.collides(*leg, flying) & self.going)
        progress.pose.copy_(pose)
        seen = reports.seen & reports.looked.logical_and_(flying[..., None])
        sighted = team.sightings(seen, len(mission.signals.targets))
        signals = torch.cat([sighted, touched.new_zeros(len(pose), len(mission.signals.hidden)), touched], 1)
        is_now = torch.arange(mission.horizon + 1, device=pose.device) == self.times[:, None, None]
        progress.past.masked_fill_(signals[..., None] & is_now, 1)
        sources = self.holders.clone()
        if self.shares:
            self.representatives.copy_(
                representatives_of(self.representatives, pose, flying, seen, *leaves(reports[1:]))
            )
            self.holders.copy_(torch.where(self.going, self.representatives, sources))
        for rows in self._batches(size):
            if mission.targets:
                self._filter(self.compiler.pad(rows), sources)
            if team.world.nearness is None:
                self._judge(rows)
        self._share(progress.succeeded, progress.failed, progress.spread)

    def _batches(self, size: int | None) -> Iterable[Int[Tensor, " some"]]:
        """The rows to work on: exactly, or else in one batch of this `size`, which needs no wait."""
        due = self.going & (self.representatives == torch.arange(len(self.keys), device=self.keys.device))
        if size is not None:
            return [listed(due, size)] if size else []
        # A new representative copies the belief of its old one, which has a lower index and so is updated after it.
        return reversed(pieces(due.nonzero()[:, 0], self.rows_at_once))

    def _share(self, *learnt: Tensor) -> None:
        if self.shares:
            copy_rows(learnt, self.representatives)

    def _judge(self, rows: Int[Tensor, " some"]) -> None:
        progress = self.progress
        past, times, collided = take_rows((progress.past, self.times, progress.collided), rows)
        satisfied, violated = judge(self.mission, past, times[:, None, None])
        put_rows((progress.succeeded, progress.failed), (satisfied & ~collided, violated | collided), rows)

    def _judge_nearness(self, size: int | None) -> None:
        progress = self.progress
        for rows in self._batches(size):
            times = self.times[rows]
            chances = note_nearness(self.team, self.belief, progress.pose, progress.flying, rows, times)
            progress.past[rows, self.mission.signals.unobserved, times] = chances
            self._judge(rows)
        self._share(progress.past, progress.succeeded, progress.failed)

    def _luck(self, rows: Tensor | None = None) -> Luck:
        luck = self.keys, self.times[:, None]
        if self.shares:
            return luck[0][:1], luck[1][:1]
        return luck if rows is None else take_rows(luck, rows)

    def _looks(self) -> Looks:
        return self.reports.looks(self.team, self.progress.pose)

    def _filter(self, rows: Tensor, sources: Int[Tensor, " row"]) -> None:
        """`sources` are the rows in which each belief lies."""
        present = self.belief._replace(history=None)
        unexplained = []
        origins = sources[rows]
        if self.shares and self.belief.history is not None:
            self.belief.history[rows] = self.belief.history[origins]
        belief, (keys, times) = take_rows(present, origins), self._luck(rows)
        for drone, (world, evidence) in enumerate(take_rows(self._looks(), rows)):
            # Each drone's look has its own random numbers.
            luck = keys, times + (drone << 16)
            own, shared = (None, luck) if self.shares else (luck, None)
            inputs = self.compiler.pack(((world, belief, evidence, own), shared))
            belief, lost, worn, spread = self.compiler.call(filter_step, drone == 0, *inputs, drone)
            unexplained.append(lost)
        lost = torch.stack(unexplained, 1)
        wear = Wear(worn | lost.any(1), lost, self.progress.spread[rows])
        put_rows((present, self.progress.spread, self._wear), (belief, spread, wear), rows)

    def _recover(self, size: int) -> None:
        for rows in pieces(listed(self._wear.lost.flatten(1).any(1), size), self.rows_at_once):
            known = self._looks(), self.belief, self._wear.lost, self.area
            looks, belief, lost, area = take_rows(known, rows)
            for drone in range(len(looks)):
                in_order = looks[drone], *looks[:drone], *looks[drone + 1 :]
                belief = recover(in_order, belief, lost[:, drone], area, *self._luck(rows))
            put_rows(self.belief, belief, rows)
        self.progress.recoveries.add_(self._wear.lost.sum((1, 2)))
        self._wear.lost.zero_()
        self._share(self.progress.recoveries)

    def _resample(self, size: int) -> None:
        for pairs in pieces(listed(self._wear.worn.flatten(), size), self.rows_at_once):
            spreads = resample(self._looks(), self.belief, pairs, self._wear.spread, *self._luck())
            put_rows(self.progress.spread.view(-1), spreads, pairs)
        self._wear.worn.zero_()
        self._share(self.progress.spread)

"""Divides the parts of a formula among the drones.

Each part that still needs a sighting goes to one *squad* of drones, and each that needs only regions to one drone.
The tables already say what one drone can make of any set of parts: they are read with the other parts satisfied. So a
division is worth the product, over its squads, of the chance that one of the squad's drones succeeds. Starting from the
division in force, the best single change is made until none is a clear gain. That takes a few table lookups for each
pair of a drone and a part, and no search of routes.

Parts that name the same target stay together, since one look serves them all. While a sighting could ruin a part that
is still to be done, every drone has to mind that part, so they all form one squad.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.briefing import Briefing
from torch_prstl.planning.tour.company import UNREACHABLE
from torch_prstl.runtime.tensors import pieces, take_rows

# A further drone on one search counts as this much of an independent try.
HELP = 0.6
# In a forecast it adds this much of one drone's odds, up to so many drones.
ODDS, MOST_HELPFUL = 0.75, 4
# Where the tables cannot tell divisions apart, an even load decides, and then the way to the work.
LOAD, WAY = 0.01, 2e-5
# A drone that the tables give no chance is still better than none.
SLIM = 1e-3
# The cost of an errand that its drone cannot do at all.
UNABLE = 20
# A change must take this share off the cost, within these limits, so that drones do not swap back and forth.
GAIN, LEAST_GAIN, AMPLE_GAIN = 0.03, 2e-4, 0.01
LOOKUPS_AT_ONCE = 1 << 22


class Division(NamedTuple):
    labels: Int[Tensor, "row label"]  # the squad of each drone, then that of each job; a region's job has its drone
    mine: Bool[Tensor, "row drone machine"]  # what each drone has to mind
    squads: Bool[Tensor, "row drone drone"]  # they search together; a drone is always with itself
    works: Bool[Tensor, "row drone"]  # it has something to look for


class _Work(NamedTuple):
    variant: Int[Tensor, " row"]
    states: Int[Tensor, "row machine"]
    waived: Int[Tensor, "row machine"]
    ways: Float[Tensor, "row drone site"]
    flying: Bool[Tensor, "row drone"]
    able: Bool[Tensor, "row drone machine"]  # it can make true each signal that the machine wants
    nearest: Float[Tensor, "row drone machine"]  # the steps to the nearest of those
    open: Bool[Tensor, "row machine"]  # it is to be given to someone
    common: Bool[Tensor, "row machine"]  # all have to mind it
    united: Bool[Tensor, " row"]


class Divider:
    def __init__(self, briefings: Sequence[Briefing]) -> None:
        first = briefings[0]
        assert first.outlook is not None
        self._outlooks = [
            one.outlook._replace(automata=one.outlook.automata._replace(finds=one.outlook.automata.finds[:1]))
            for one in briefings
            if one.outlook
        ]
        self.automata, self._groups, self._drones = first.outlook.automata, first.rules.groups, len(briefings)
        tensor, task = first.variant.new_tensor, first.task
        self.sites = [*range(task.targets), *(task.targets + goal for goal in first.rules.goals)]
        self._waivers = self.automata.roots + tensor(np.stack([one.offsets[1:-1] for one in first.machines], 1))
        self._fragile = tensor(np.concatenate([np.r_[one.fragile, False] for one in first.machines])) > 0
        jobs = _jobs(first)
        self._job_of, self.labels = self._drones + tensor(jobs), self._drones + max(jobs) + 1
        self._members = torch.nn.functional.one_hot(tensor(jobs)).bool()  # [machine, job]
        self._hunted = (self._members & self.automata.hunts[:, None]).any(0)
        self._moves = tensor(_moves(self._drones, self._hunted.tolist()))

    def waivers(self, time: int) -> Int[Tensor, " machine"]:
        return self._waivers[time]

    def standing(self, states: Int[Tensor, "row machine"]) -> Int[Tensor, "row machine"]:
        """When this changes, so may the best division."""
        return self.automata.passive[states] + 2 * self._fragile[states] + 4 * self.automata.verdicts[states]

    def sought(
        self, states: Int[Tensor, "row machine"], mine: Bool[Tensor, "row drone machine"]
    ) -> Bool[Tensor, "row drone target"]:
        wanted = self.automata.wanted[states][:, None, :, : self.automata.finds.shape[1]]
        return (wanted & (mine & ~self.automata.passive[states][:, None])[..., None]).any(2)

    def odds(self, states: Int[Tensor, "row machine"], drones: Int[Tensor, " row"]) -> Float[Tensor, " row"]:
        """See `Scene.odds`. Where a sighting can do harm, more cameras need not be better."""
        return 1 + ODDS * (drones.clamp(max=MOST_HELPFUL) - 1) * ~self._fragile[states].any(1)

    def divide(
        self,
        labels: Int[Tensor, "row label"],
        variant: Int[Tensor, " row"],
        states: Int[Tensor, "row machine"],
        ways: Float[Tensor, "row drone site"],
        flying: Bool[Tensor, "row drone"],
        time: int,
    ) -> Division:
        work = self._work(variant, states, ways, flying, time)
        is_squad = torch.cat([flying.new_ones(self._drones), self._hunted])
        labels = labels.masked_fill(work.united[:, None] & is_squad, 0)
        most = max(1, LOOKUPS_AT_ONCE // (len(self._moves) * states.shape[1] * max(len(self.sites), self._drones)))
        for rows in pieces(torch.arange(len(labels), device=labels.device), most):
            while len(rows):
                options = self._options(labels[rows])
                costs = self._costs(take_rows(work, rows), options)
                least, best = costs.min(1)
                gains = (costs[:, 0] - least > (GAIN * least).clamp(LEAST_GAIN, AMPLE_GAIN)).nonzero()[:, 0]
                rows = rows[gains]
                labels[rows] = options[gains, best[gains]]
        hunts, errands = (part[:, 0] for part in self._given(work, labels[:, None]))
        works, squad = hunts.any(-1) & flying, labels[:, : self._drones]
        squads = (squad[:, None] == squad[..., None]) & works[:, None] & works[..., None]
        alone = torch.eye(self._drones, dtype=torch.bool, device=labels.device)
        return Division(labels, (hunts | errands | work.common[:, None]) & flying[..., None], squads | alone, works)

    def _work(self, variant: Tensor, states: Tensor, ways: Tensor, flying: Tensor, time: int) -> _Work:
        automata, waived = self.automata, self.waivers(time).expand_as(states)
        wanted = automata.wanted[states][:, None][..., self.sites]
        each = torch.where(wanted, ways[:, :, None], torch.nan)
        able, nearest = ~(each >= UNREACHABLE).any(-1), each.nan_to_num(UNREACHABLE).amin(-1)
        is_open = (automata.verdicts[states] == 0) & ~automata.passive[states] & wanted[:, 0].any(-1)
        common = automata.hunts & ~is_open
        united = (is_open & self._fragile[states]).any(1)
        work = _Work(variant, states, waived, ways, flying, able, nearest, is_open, common, united)
        if automata.hunts.all():
            return work
        # A part of regions that no drone can do alone is left to the promise.
        alone = torch.eye(states.shape[1], dtype=torch.bool, device=states.device).expand(len(states), -1, -1)
        doable = [
            (self._value(work, drone, alone) > 0) & able[:, drone] & flying[:, drone, None]
            for drone in range(self._drones)
        ]
        return work._replace(open=is_open & (automata.hunts | torch.stack(doable).any(0)))

    def _options(self, labels: Int[Tensor, "row label"]) -> Int[Tensor, "row option label"]:
        names = torch.arange(self._drones, device=labels.device).expand(len(labels), -1)
        unused = (labels[:, None, : self._drones] == names[..., None]).sum(-1).argmin(1, keepdim=True)
        return torch.cat([labels, names, unused], 1)[:, self._moves]

    def _given(self, work: _Work, labels: Int[Tensor, "row option label"]) -> tuple[Tensor, Tensor]:
        """[row, option, drone, machine]: the hunts of each drone's squad, and its own errands."""
        owners, is_open = labels[..., self._job_of][:, :, None], work.open[:, None, None]
        drones = torch.arange(self._drones, device=labels.device)[:, None]
        hunts = self.automata.hunts
        return (owners == labels[..., : self._drones, None]) & is_open & hunts, (owners == drones) & is_open & ~hunts

    def _value(
        self, work: _Work, drone: int, machines: Bool[Tensor, "row option machine"]
    ) -> Float[Tensor, "row option"]:
        states = torch.where(machines, work.states[:, None], work.waived[:, None])[:, :, None]
        ways = work.ways[:, drone, None].expand(-1, machines.shape[1], -1)
        return self._outlooks[drone].value(self._groups, work.variant, states, ways)[..., 0]

    def _costs(self, work: _Work, labels: Int[Tensor, "row option label"]) -> Float[Tensor, "row option"]:
        """Minus the log of each division's worth."""
        hunts, errands = self._given(work, labels)
        drones, flying = range(self._drones), work.flying[:, None]
        unable = ~work.able[:, None] | ~flying[..., None]
        values = torch.stack([self._value(work, d, hunts[:, :, d] | errands[:, :, d]) for d in drones], -1)
        way = torch.where(hunts, work.nearest[:, None], UNREACHABLE).amin(-1)
        is_useful = (way < UNREACHABLE) & flying
        values = torch.where((hunts & unable).any(-1), SLIM * values, values) + SLIM / (1 + way)
        hazards = -(-values.clamp(max=1 - 1e-6)).log1p() * is_useful

        names = torch.arange(self._drones, device=labels.device)[:, None]
        within = labels[..., None, : self._drones] == names  # [row, option, squad, drone]
        is_open = (work.open[..., None] & self._members).any(1) & self._hunted
        jobs = ((labels[..., None, self._drones :] == names) & is_open[:, None, None]).sum(-1)
        shared, size = hazards[:, :, None] * within, (within & is_useful[:, :, None]).sum(-1)
        best = shared.amax(-1)
        chances = -(-best - HELP * (jobs == 1) * (shared.sum(-1) - best)).expm1()
        costs = ((jobs > 0) * -(chances + 1e-12).log() + LOAD * jobs.square() / size.clamp(min=1)).sum(-1)
        costs = costs + WAY * (way * is_useful).sum(-1)
        if not self.automata.hunts.all():
            values = torch.stack([self._value(work, d, errands[:, :, d]) for d in drones], -1)
            each = np.log1p(SLIM) - (values + SLIM).log() + UNABLE * (errands & unable).sum(-1)
            costs = costs + each.sum(-1)
            costs = costs + WAY * torch.where(errands & ~unable, work.nearest[:, None], 0).sum((-2, -1))
        is_split = ((jobs[..., 1:] > 0).any(-1) | (labels[..., : self._drones] > 0).any(-1)) & work.united[:, None]
        return costs.masked_fill(is_split, torch.inf)


def _jobs(briefing: Briefing) -> list[int]:
    """The number of each machine's job. Machines that want the same target have the same."""
    task, jobs = briefing.task, list(range(len(briefing.machines)))
    wanted = [{task.owners[at] for at in np.flatnonzero(one.wanted[0, : task.targets])} for one in briefing.machines]
    for one, other in itertools.combinations(range(len(jobs)), 2):
        if wanted[one] & wanted[other]:
            jobs = [jobs[one] if job == jobs[other] else job for job in jobs]
    return np.unique(jobs, return_inverse=True)[1].tolist()


def _moves(drones: int, hunted: Sequence[bool]) -> list[list[int]]:
    """Each change as indices into the labels, followed by the squads' names and the name of an empty squad."""
    count = drones + len(hunted)
    hunts = [drones + job for job, is_hunt in enumerate(hunted) if is_hunt]
    errands = [at for at in range(drones, count) if at not in hunts]
    changes: list[dict[int, int]] = [{}, *({at: count + name} for at in range(count) for name in range(drones))]
    for kind in (range(drones), hunts, errands):
        changes += [{one: other, other: one} for one, other in itertools.combinations(kind, 2)]
    changes += [dict.fromkeys((drone, job), count + drones) for drone in range(drones) for job in hunts]
    return [[change.get(at, at) for at in range(count)] for change in changes]


def posts_of(
    sought: Bool[Tensor, "row drone target"],
    squads: Bool[Tensor, "row drone drone"],
    ways: Float[Tensor, "row drone target"],
) -> Bool[Tensor, "row drone target"]:
    """Within each squad, a drone for each target that it seeks, nearest pairs first, as far as the drones go."""
    posts, rows = torch.zeros_like(sought), torch.arange(len(ways), device=ways.device)
    has_choice = (squads.sum(-1) > 1) & (sought.sum(-1) > 1)
    free = sought & has_choice[..., None]
    while free.any():
        pair = ways.masked_fill(~free, torch.inf).flatten(1).argmin(1)
        drone, target = pair // ways.shape[2], pair % ways.shape[2]
        posts[rows, drone, target] |= free[rows, drone, target]
        free[rows, drone] = False
        free[rows, :, target] &= ~squads[rows, drone]
    return posts

"""Task allocation: divides the parts of a formula among the drones, by local search.

Each part that still needs a sighting goes to one *coalition* of drones, and each that needs only regions to one drone.
The leaf value already says what one drone can make of any set of parts: it is read with the other parts satisfied. So
an allocation is worth the product, over its coalitions, of the chance that one of the coalition's drones succeeds.
Starting from the allocation in force, the best single change is made until none is a clear gain. That takes a few
lookups for each pair of a drone and a part, and no search of routes.

Parts that name the same target are one *task*, since one look serves them all. While a sighting could ruin a part that
is still to be done, every drone has to mind that part, so they all form one coalition.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.drone import Request
from torch_prstl.planning.tour.interfaces import Leaves
from torch_prstl.planning.tour.problem import Problem
from torch_prstl.planning.tour.team.mates import UNREACHABLE
from torch_prstl.runtime.tensors import pieces, take_rows

LOOKUPS_AT_ONCE = 1 << 22

States = Int[Tensor, "row automaton"]


class Allocation(NamedTuple):
    labels: Int[Tensor, "row label"]  # the coalition of each drone, then of each task; a task of regions has its drone
    mine: Bool[Tensor, "row drone automaton"]  # what each drone has to mind
    coalitions: Bool[Tensor, "row drone drone"]  # they search together; a drone is always with itself
    searches: Bool[Tensor, "row drone"]  # it has something to look for


class _Work(NamedTuple):
    variant: Int[Tensor, " row"]
    states: States
    delegated: States
    travel: Float[Tensor, "row drone site"]
    flying: Bool[Tensor, "row drone"]
    able: Bool[Tensor, "row drone automaton"]  # it can make true each signal that the automaton wants
    nearest: Float[Tensor, "row drone automaton"]  # the steps to the nearest of those
    open: Bool[Tensor, "row automaton"]  # it is to be given to someone
    common: Bool[Tensor, "row automaton"]  # all have to mind it
    united: Bool[Tensor, " row"]  # all form one coalition


class TaskAllocator:
    def __init__(self, problems: Sequence[Problem]) -> None:
        first, self._drones = problems[0], len(problems)
        assert first.search.automata is not None
        self.automata, self._sites, self._config = first.search.automata, first.sites, first.config
        self._leaves = [one.search.leaf for one in problems if one.search.leaf is not None]
        self._unseen = self.automata._replace(finds=self.automata.finds[:1])  # with a miss as the only outcome
        tasks = _tasks(self.automata.wanted[self.automata.roots, : first.task.targets].tolist(), first.task.owners)
        numbers = first.scene.variant.new_tensor(tasks)
        self.labels = self._drones + max(tasks) + 1
        self._task_of = self._drones + numbers
        self._members = torch.nn.functional.one_hot(numbers).bool()
        self._is_search = (self._members & self.automata.names_target[:, None]).any(0)  # by task
        self._moves = numbers.new_tensor(_moves(self._drones, self._is_search.tolist()))

    def sought(self, states: States, mine: Bool[Tensor, "row drone automaton"]) -> Bool[Tensor, "row drone target"]:
        """The targets that each drone has to see."""
        wanted = self.automata.wanted[states][:, None, :, : self.automata.finds.shape[1]]
        return (wanted & (mine & ~self.automata.accepts_if_idle[states][:, None])[..., None]).any(2)

    def odds(self, states: States, drones: Int[Tensor, " row"]) -> Float[Tensor, " row"]:
        """`Scene.odds` for so many drones. Where a sighting can do harm, more cameras need not be better."""
        config = self._config.team
        is_harmless = ~self.automata.sighting_can_reject[states].any(1)
        return 1 + config.odds * (drones.clamp(max=config.most_helpful) - 1) * is_harmless

    def allocate(
        self, labels: Int[Tensor, "row label"], request: Request, travel: Float[Tensor, "row drone site"]
    ) -> Allocation:
        """A local optimum near the allocation that has these `labels`."""
        work = self._work(request, travel)
        flying = request.flying
        share, least_gain, ample_gain = self._config.allocation.gain
        labels = labels.masked_fill(
            work.united[:, None] & torch.cat([flying.new_ones(self._drones), self._is_search]), 0
        )
        lookups = len(self._moves) * len(self._task_of) * max(len(self._sites), self._drones)
        for rows in pieces(torch.arange(len(labels), device=labels.device), max(1, LOOKUPS_AT_ONCE // lookups)):
            while len(rows):
                options = self._options(labels[rows])
                costs = self._costs(take_rows(work, rows), options)
                least, best = costs.min(1)
                gains = (costs[:, 0] - least > (share * least).clamp(least_gain, ample_gain)).nonzero()[:, 0]
                rows = rows[gains]
                labels[rows] = options[gains, best[gains]]
        searched, visited = (part[:, 0] for part in self._given(work, labels[:, None]))
        searches = searched.any(-1) & flying
        names = labels[:, : self._drones]
        together = (names[:, None] == names[..., None]) & searches[:, None] & searches[..., None]
        alone = torch.eye(self._drones, dtype=torch.bool, device=labels.device)
        return Allocation(
            labels, (searched | visited | work.common[:, None]) & flying[..., None], together | alone, searches
        )

    def _work(self, request: Request, travel: Tensor) -> _Work:
        automata, states, flying = self.automata, request.states, request.flying
        wanted = automata.wanted[states][:, None][..., self._sites]
        each = torch.where(wanted, travel[:, :, None], torch.nan)
        able = ~(each >= UNREACHABLE).any(-1)
        nearest = each.nan_to_num(UNREACHABLE).amin(-1)
        is_open = (automata.verdicts[states] == 0) & ~automata.accepts_if_idle[states] & wanted[:, 0].any(-1)
        united = (is_open & automata.sighting_can_reject[states]).any(1)
        delegated = automata.delegated_states[request.time].expand_as(states)
        work = _Work(
            request.variant,
            states,
            delegated,
            travel,
            flying,
            able,
            nearest,
            is_open,
            automata.names_target & ~is_open,
            united,
        )
        if automata.names_target.all():
            return work
        # A part of regions that no drone can do alone is left to the hard constraint.
        alone = torch.eye(states.shape[1], dtype=torch.bool, device=states.device).expand(len(states), -1, -1)
        doable = [(self._value(work, at, alone) > 0) & able[:, at] & flying[:, at, None] for at in range(self._drones)]
        return work._replace(open=is_open & (automata.names_target | torch.stack(doable).any(0)))

    def _options(self, labels: Int[Tensor, "row label"]) -> Int[Tensor, "row option label"]:
        names = torch.arange(self._drones, device=labels.device).expand(len(labels), -1)
        unused = (labels[:, None, : self._drones] == names[..., None]).sum(-1).argmin(1, keepdim=True)
        return torch.cat([labels, names, unused], 1)[:, self._moves]

    def _given(self, work: _Work, labels: Int[Tensor, "row option label"]) -> tuple[Tensor, Tensor]:
        """[row, option, drone, automaton]: the searches of each drone's coalition, and its own tasks of regions."""
        owners, is_open = labels[..., self._task_of][:, :, None], work.open[:, None, None]
        drones = torch.arange(self._drones, device=labels.device)[:, None]
        uncertain = self.automata.names_target
        return (owners == labels[..., : self._drones, None]) & is_open & uncertain, (
            owners == drones
        ) & is_open & ~uncertain

    def _value(
        self, work: _Work, drone: int, mine: Bool[Tensor, "row option automaton"]
    ) -> Float[Tensor, "row option"]:
        states = torch.where(mine, work.states[:, None], work.delegated[:, None])[:, :, None]
        travel = work.travel[:, drone, None].expand(-1, mine.shape[1], -1)
        return self._leaves[drone].value(self._unseen, Leaves(work.variant, states, travel))[..., 0]

    def _costs(self, work: _Work, labels: Int[Tensor, "row option label"]) -> Float[Tensor, "row option"]:
        """Minus the log of each allocation's worth."""
        searched, visited = self._given(work, labels)
        config = self._config.allocation
        drones, flying = range(self._drones), work.flying[:, None]
        unable = ~work.able[:, None] | ~flying[..., None]
        values = torch.stack([self._value(work, at, searched[:, :, at] | visited[:, :, at]) for at in drones], -1)
        way = torch.where(searched, work.nearest[:, None], UNREACHABLE).amin(-1)
        is_useful = (way < UNREACHABLE) & flying
        values = torch.where((searched & unable).any(-1), config.slim * values, values) + config.slim / (1 + way)
        hazards = -(-values.clamp(max=1 - 1e-6)).log1p() * is_useful

        names = torch.arange(self._drones, device=labels.device)[:, None]
        within = labels[..., None, : self._drones] == names  # [row, option, coalition, drone]
        is_open = (work.open[..., None] & self._members).any(1) & self._is_search
        tasks = ((labels[..., None, self._drones :] == names) & is_open[:, None, None]).sum(-1)
        shared = hazards[:, :, None] * within
        size = (within & is_useful[:, :, None]).sum(-1)
        best = shared.amax(-1)
        chances = -(-best - config.help * (tasks == 1) * (shared.sum(-1) - best)).expm1()
        costs = ((tasks > 0) * -(chances + 1e-12).log() + config.load * tasks.square() / size.clamp(min=1)).sum(-1)
        costs = costs + config.way * (way * is_useful).sum(-1)
        if not self.automata.names_target.all():
            values = torch.stack([self._value(work, at, visited[:, :, at]) for at in drones], -1)
            each = np.log1p(config.slim) - (values + config.slim).log() + config.unable * (visited & unable).sum(-1)
            costs = costs + each.sum(-1)
            costs = costs + config.way * torch.where(visited & ~unable, work.nearest[:, None], 0).sum((-2, -1))
        is_split = ((tasks[..., 1:] > 0).any(-1) | (labels[..., : self._drones] > 0).any(-1)) & work.united[:, None]
        return costs.masked_fill(is_split, torch.inf)


def _tasks(wanted: Sequence[Sequence[bool]], owners: Sequence[int]) -> list[int]:
    """The number of each automaton's task, from the targets that it wants and the real target behind each."""
    tasks = list(range(len(wanted)))
    targets = [set(itertools.compress(owners, own)) for own in wanted]
    for one, other in itertools.combinations(range(len(tasks)), 2):
        if targets[one] & targets[other]:
            tasks = [tasks[one] if task == tasks[other] else task for task in tasks]
    return np.unique(tasks, return_inverse=True)[1].tolist()


def _moves(drones: int, is_search: Sequence[bool]) -> list[list[int]]:
    """Each change as indices into the labels, followed by the coalitions' names and the name of an empty one."""
    count = drones + len(is_search)
    searches = list(itertools.compress(range(drones, count), is_search))
    visits = [at for at in range(drones, count) if at not in searches]
    changes: list[dict[int, int]] = [{}, *({at: count + name} for at in range(count) for name in range(drones))]
    for kind in (range(drones), searches, visits):
        changes += [{one: other, other: one} for one, other in itertools.combinations(kind, 2)]
    changes += [dict.fromkeys((drone, task), count + drones) for drone in range(drones) for task in searches]
    return [[change.get(at, at) for at in range(count)] for change in changes]


def posts_of(
    sought: Bool[Tensor, "row drone target"],
    coalitions: Bool[Tensor, "row drone drone"],
    travel: Float[Tensor, "row drone target"],
) -> Bool[Tensor, "row drone target"]:
    """Spreads each coalition over the targets that it seeks: one drone is *posted* to each, nearest pairs first."""
    posts = torch.zeros_like(sought)
    rows = torch.arange(len(travel), device=travel.device)
    free = sought & ((coalitions.sum(-1) > 1) & (sought.sum(-1) > 1))[..., None]
    while free.any():
        pair = travel.masked_fill(~free, torch.inf).flatten(1).argmin(1)
        drone, target = pair // travel.shape[2], pair % travel.shape[2]
        posts[rows, drone, target] |= free[rows, drone, target]
        free[rows, drone] = False
        free[rows, :, target] &= ~coalitions[rows, drone]
    return posts

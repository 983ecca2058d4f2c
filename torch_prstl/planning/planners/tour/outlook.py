"""The chance of success from any state of the formula and any pose: a lookup in the tables of `induction.py`.

The agent may head for any site next. If it is d steps away, the machines run on idle for that long, and the table has
the value of arriving in the state that they then reach. The best site counts.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.planners.tour.machines import Machine, Reading
from torch_prstl.runtime.tensors import per_row, stored

# A longer flight between sites counts as this long.
LONGEST_FLIGHT = 255
# Added to an index, this puts it past every table.
VIOLATED = 1 << 40
# A reading scores 1 for each of its names that is true, and loses this much for each that is not.
MISREAD = 10.0

States = Int[Tensor, "*batch machine"]


class Automata(NamedTuple):
    """All machines, with their states numbered through. Each ends with its violated state."""

    roots: Int[Tensor, " machine"]
    successors: Int[Tensor, "state reading"]
    verdicts: Int[Tensor, " state"]  # 1 if satisfied, −1 if violated, and else 0
    passive: Bool[Tensor, " state"]
    wanted: Bool[Tensor, "state signal"]
    places: Int[Tensor, "state flight"]  # its share of the table's index, after so many idle steps
    hunts: Bool[Tensor, " machine"]
    reads: Float[Tensor, "signal machine reading"]  # 1 where a reading holds a name
    sighted: Float[Tensor, "outcome machine reading"]  # how well each reading fits what the camera reports
    members: Bool[Tensor, "news target"]  # outcome 0 is a miss; each other is news of these targets
    genuine: Bool[Tensor, " news"]
    finds: Bool[Tensor, "outcome target"]  # the targets that each outcome truly shows

    def read(
        self, states: States, regions: Tensor, near: Tensor | None = None
    ) -> Int[Tensor, "*batch outcome machine"]:
        """The states after each outcome of a step that meets these regions, and at which these proxies are seen."""
        fits = self.fits(regions)
        if near is not None:
            proxies = self.reads[self.finds.shape[1] - near.shape[-1] : self.finds.shape[1]]
            fits = fits + (MISREAD + 1) * (near[..., None, None] * proxies).sum(-3)
        return self.successors[states[..., None, :], (self.sighted + fits[..., None, :, :]).argmax(-1)]

    def follow(self, states: States, signals: Float[Tensor, "*batch signal"]) -> States:
        """The states after a step that was flown. Genuine readings come first, and so win their ties."""
        return self.successors[states, self.fits(signals).argmax(-1)]

    def fits(self, truth: Float[Tensor, "*batch name"]) -> Float[Tensor, "*batch machine reading"]:
        """How well each reading fits the last so many signals, which are above 0 where they are true."""
        reads = self.reads[len(self.reads) - truth.shape[-1] :]
        return (torch.where(truth > 0, truth, -MISREAD)[..., None, None] * reads).sum(-3)


def automata_of(groups: Sequence[Sequence[Machine]], signals: int, targets: int, false_alarms: int) -> Automata:
    machines = [machine for group in groups for machine in group]
    together = {names for machine in machines for names in machine.together}
    news = [Reading(frozenset([target])) for target in range(targets)]
    news += [
        *map(Reading, sorted(together, key=sorted)),
        *(one._replace(genuine=False) for one in news[:false_alarms]),
    ]
    outcomes = [Reading(frozenset()), *news]
    width = max(len(machine.readings) for machine in machines)
    reads = torch.zeros(signals, len(machines), width)
    sighted = torch.full((len(outcomes), len(machines), width), -torch.inf)
    for at, machine in enumerate(machines):
        for column, reading in enumerate(machine.readings):
            reads[sorted(reading.names), at, column] = 1
            for row, outcome in enumerate(outcomes):
                fit = sum(1 if name in outcome.names else -MISREAD for name in reading.names if name < targets)
                sighted[row, at, column] = fit - 0.5 * (reading.genuine != outcome.genuine and fit > 0)
    roots = np.cumsum([0, *(len(machine.satisfied) + 1 for machine in machines)])[:-1]
    successors = [
        root
        + np.pad(one.successors, ((0, 1), (0, width - len(one.readings))), constant_values=-1)
        % (len(one.satisfied) + 1)
        for root, one in zip(roots, machines, strict=True)
    ]
    bases = np.cumsum([0, *(entries(group)[-1] for group in groups)])
    places = [part for base, group in zip(bases, groups, strict=False) for part in _places(group, int(base))]
    return Automata(
        torch.from_numpy(roots),
        torch.from_numpy(np.concatenate(successors)),
        torch.from_numpy(np.concatenate([np.r_[machine.satisfied, -1] for machine in machines])),
        torch.from_numpy(np.concatenate([np.r_[machine.passive, False] for machine in machines])),
        torch.from_numpy(np.concatenate([np.pad(one.wanted, ((0, 1), (0, 0))) for one in machines])),
        torch.from_numpy(np.concatenate(places)),
        torch.tensor([machine.hunts for machine in machines]),
        reads,
        sighted,
        torch.tensor([[target in one.names for target in range(targets)] for one in news]),
        torch.tensor([one.genuine for one in news]),
        torch.tensor([[one.genuine and at in one.names for at in range(targets)] for one in outcomes]),
    )


def entries(group: Sequence[Machine]) -> Int[np.ndarray, " layer"]:
    """Where each step's joint states begin in a group's table, and then their count."""
    return np.r_[0, np.prod([machine.widths for machine in group], 0).cumsum()]


def _places(group: Sequence[Machine], base: int) -> list[Int[np.ndarray, "state flight"]]:
    """Joint states are numbered step by step, with the last machine's changing fastest."""
    places, strides = [], np.ones_like(group[0].widths)
    for machine in reversed(group):
        times = np.repeat(np.arange(len(strides)), machine.widths)
        place = (np.arange(1, len(machine.satisfied)) - machine.offsets[times + 1]) * strides[times]
        place = np.r_[VIOLATED, place + (machine is group[0]) * (base + entries(group)[times]), VIOLATED]
        idle, states, flights = np.r_[machine.successors[:, machine.idle], -1], np.arange(len(place)), []
        for _ in range(min(len(strides), LONGEST_FLIGHT) + 1):
            flights.append(place[states])
            states = idle[states]
        places.append(np.stack(flights, 1))
        strides = strides * machine.widths
    return places[::-1]


class Outlook(NamedTuple):
    automata: Automata
    # The last entry is 0. The columns are for arriving at each site, then for staying on a target just seen.
    values: Float[Tensor, "variant entry column"]

    def value(
        self,
        groups: tuple[int, ...],
        variant: Int[Tensor, " row"],
        states: Int[Tensor, "row candidate outcome machine"],
        travel: Float[Tensor, "row candidate site"],
        near: Bool[Tensor, "row candidate hidden"] | None = None,
    ) -> Float[Tensor, "row candidate outcome"]:
        """The chance of success after each outcome. `groups` are the sizes of the groups of machines."""
        automata, sites = self.automata, travel.shape[-1]
        flight = travel.clamp(0, automata.places.shape[1] - 1.001)[:, :, None]
        sooner, beyond = stored(flight.long()), stored(flight.frac())
        columns = torch.arange(sites, device=travel.device)
        flights = (sooner[..., None, :] + torch.arange(2, device=travel.device)[:, None])[..., None]
        targets, total = automata.finds.shape[1], travel.new_ones(())
        finds = automata.finds
        if near is not None:
            finds = finds | torch.cat([near.new_zeros(*near.shape[:2], targets - near.shape[2]), near], -1)[:, :, None]
        for some in states.split(groups, -1):
            places = automata.places[some[..., None, None, :], flights].sum(-1)
            early, late = self._look_up(variant, places, columns).unbind(-2)
            arriving = torch.lerp(early, late, beyond)
            staying = self._look_up(variant, automata.places[some, 0].sum(-1, keepdim=True), sites + columns[:targets])
            choices = torch.cat([torch.where(finds, staying, arriving[..., :targets]), arriving[..., targets:]], -1)
            total = total * torch.where(automata.passive[some].all(-1), 1.0, choices.amax(-1))
        return stored(total)

    def _look_up(self, variant: Tensor, index: Tensor, columns: Tensor) -> Tensor:
        _, count, width = self.values.shape
        return self.values.flatten()[(per_row(variant * count, index) + index.clamp(max=count - 1)) * width + columns]


def news_chances(
    automata: Automata, sighting: Float[Tensor, "*batch target"], false_alarm: Tensor
) -> Float[Tensor, "*batch news"]:
    """The chance of each kind of news at one look, were it the only kind."""
    sighting = sighting[..., None, :]
    chances = torch.where(automata.genuine[:, None], sighting, per_row(false_alarm, sighting).expand_as(sighting))
    chances, targets = torch.where(automata.members, chances, 1.0).prod(-1), automata.members.shape[1]
    if chances.shape[-1] == targets:
        return chances
    together = ((chances * automata.genuine)[..., targets:, None] * automata.members[targets:]).sum(-2)
    return torch.cat([(chances[..., :targets] - together).clamp(min=0), chances[..., targets:]], -1)


def exclusive(chances: Float[Tensor, "*batch news"]) -> Float[Tensor, "*batch news"]:
    """Independent events made exclusive: the chance of any, shared out in proportion."""
    return chances * ((1 - (1 - chances).prod(-1, keepdim=True)) / chances.sum(-1, keepdim=True).clamp(min=1e-30))

"""The value function of an abstract MDP of the mission, in product with the formula's automata, by backward induction.

In the abstraction the agent is always at a *site*, a target or a region, or flying between two. At a region that signal
is true. At a target it is seen with a chance that depends on how long the search has lasted, its *phase*, along one of
three curves that `calibration.py` measures: a first search, a return to a target found before, and staying on one just
seen. With V the value one step later,

    value(state, site, phase) = max(Σ chance(outcome) · V(state after it), V(state after nothing), flight to a site).

The automata supply the states, so order, deadlines, waiting and choice need no rules of their own. The abstraction
forgets a search once the agent leaves it, which would make it pay to step away and begin afresh. So a search for a
target that still matters may be broken off only for a region that does.

The induction runs on the mission's device, for many variants at once. They are the last dimension of its tensors, so
that they share the look-ups of the automata's transitions. A variant's table does not depend on the others.
"""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.estimation.histories import representatives_of
from torch_prstl.planning.tour.automata.build import Automaton
from torch_prstl.planning.tour.automata.stack import Automata, entries, exclusive
from torch_prstl.planning.tour.config import AbstractionConfig
from torch_prstl.planning.tour.value.table import ValueTable
from torch_prstl.runtime.tensors import pieces, take_rows

FIRST, RETURN, STAY = range(3)
# As many variants are solved at once as keep one step's values to this size: on a GPU, and on a CPU.
ELEMENTS_AT_ONCE = (1 << 26, 1 << 21)

Values = Float[Tensor, "_state site phase variant"]  # the phases of an arrival, and then those of staying


class AbstractMdp(NamedTuple):
    """Sites are the targets, then the regions that help."""

    sites: Int[Tensor, "variant site"]  # their signals; these and the spans are the same in every variant
    spans: Float[Tensor, "variant phase"]  # the steps that each phase lasts
    hazards: Float[Tensor, "variant curve target phase target"]  # at the first target, the rate of seeing the second
    hops: Int[Tensor, "variant site site"]  # steps from one site to the first look at another
    regions: Float[Tensor, "variant site region"]  # above 0 for those that are met there
    false_alarm: Float[Tensor, " variant"]


def tabulate(parts: Sequence[Automaton], automata: Automata, mdp: AbstractMdp, config: AbstractionConfig) -> ValueTable:
    """The value function of each variant's abstract MDP. `automata` is the stack of the `parts`."""
    starts, (count, sites) = entries(parts), mdp.sites.shape
    values = mdp.spans.new_empty(count, starts[-1] + 1, sites + automata.members.shape[1])
    elements = int(np.diff(starts).max()) * sites * 2 * mdp.spans.shape[1]
    alike = representatives_of(mdp.regions)  # these read the same symbols
    for first in alike.unique():
        for some in pieces((alike == first).nonzero()[:, 0], max(1, ELEMENTS_AT_ONCE[alike.is_cpu] // elements)):
            values[some] = _Induction(parts, automata, take_rows(mdp, some), config).values(luck=0.0)
            slim = some[values[some, 0, :sites].amax(1) < config.slim]
            if len(slim) and not all(part.accepts_if_idle[0] for part in parts):
                values[slim] = _Induction(parts, automata, take_rows(mdp, slim), config).values(config.luck)
    return ValueTable(values.flatten(0, 1), alike.new_full((), values.shape[1]))


class _Layer(NamedTuple):
    """The product automaton's states after one step. Successors are numbered within the next layer."""

    successors: Int[Tensor, "state site outcome"]  # after a look at each site
    idle: Int[Tensor, " state"]  # after a step in transit
    found: Int[Tensor, "state target"]  # 1 if it has been seen before
    wanted: Bool[Tensor, "state site"]


class _Induction:
    def __init__(
        self, parts: Sequence[Automaton], automata: Automata, mdp: AbstractMdp, config: AbstractionConfig
    ) -> None:
        self.parts, self.automata, self.starts = parts, automata, entries(parts).tolist()
        self.targets, (self.variants, self.phases) = automata.members.shape[1], mdp.spans.shape
        self.sites = torch.arange(mdp.sites.shape[1], device=mdp.sites.device)
        self.is_target = self.sites < self.targets
        self.roots = np.cumsum([0, *(len(part.satisfied) + 1 for part in parts)]).tolist()

        # What each automaton's states add to a `_Layer`.
        symbols = (automata.sighted + automata.fits(mdp.regions[0])[:, None]).argmax(-1)
        symbols = torch.cat(
            [symbols[None, ..., at].expand(len(one.satisfied) + 1, -1, -1) for at, one in enumerate(parts)]
        )
        successors = automata.successors.gather(1, symbols.flatten(1)).view_as(symbols)
        found = np.concatenate([np.pad(part.found, ((0, 1), (0, 0))) for part in parts])
        self.shares = _Layer(
            automata.table_offsets[successors, 0],
            automata.table_offsets[:, 1],
            self.sites.new_tensor(found),
            automata.wanted[:, mdp.sites[0]],
        )

        # A flight between goals is a lower bound already, and cannot be short.
        short = torch.where(self.is_target[:, None] | self.is_target, (config.short * mdp.hops).ceil().long(), mdp.hops)
        longest = automata.table_offsets.shape[1] - 1
        self.typical, self.short = ((hops - 1).clamp(0, longest).movedim(0, -1) for hops in (mdp.hops, short))

        rates = 1 / mdp.spans.T
        rates[-1] = 0  # the last phase goes on for good
        self.ageing = rates.repeat(len(self.sites), 2, 1)  # the chance of passing into the next phase

        chances = exclusive(automata.event_chances(mdp.hazards, mdp.false_alarm))
        chances = torch.stack([torch.cat([chances[:, curve], chances[:, STAY]], 2) for curve in (FIRST, RETURN)])
        is_likely = chances.amax((0, 3), keepdim=True) > config.least_event
        # [target, event, found, phase, variant]
        self.chances = (chances * is_likely).permute(2, 4, 0, 3, 1).contiguous()
        self.misses = reduce(torch.sub, self.chances.unbind(1), torch.ones_like(self.chances[:, 0]))
        self.events = [np.flatnonzero(flags).tolist() for flags in is_likely[0, :, :, 0].any(0).tolist()]  # by target
        self.finds = automata.finds[1:].tolist()

    def values(self, luck: float) -> Float[Tensor, "variant entry column"]:
        """The table, from the horizon back. With the chance `luck`, a flight is a short one."""
        starts, sites, count = self.starts, self.sites, len(self.sites)
        table = self.ageing.new_zeros(starts[-1] + 1, count + self.targets, self.variants)
        arriving = torch.zeros_like(table[:, :count])  # the value of landing at a site, if the agent may also leave
        useful = torch.zeros_like(table[:, :count, 0], dtype=torch.bool)  # success at a site changes the state
        table[starts[-2] : -1] = arriving[starts[-2] : -1] = 1
        later = self.ageing.new_ones(starts[-1] - starts[-2] + 1, *self.ageing.shape)
        later[-1] = 0  # the state that has rejected
        success, elsewhere = torch.where(self.is_target, sites + 1, 0), sites[:, None] != sites
        for time in reversed(range(len(starts) - 2)):
            rows, layer = slice(starts[time], starts[time + 1]), self._layer(time)
            here = self._at_site(later, layer)
            arriving[rows] = here[:, :, 0]
            useful[rows] = layer.successors[:, sites, success] != layer.idle[:, None]
            # A pose near a site of no use must not borrow the typical flights from there.
            table[rows, :count] = here[:, :, 0] * layer.wanted[..., None]
            table[rows, count:] = (here[:, :, self.phases] * layer.wanted[..., None])[:, : self.targets]

            landing = self._landing(time, self.typical)
            flights = self._on_arrival(arriving, landing)
            if luck:
                flights = flights.maximum(luck * self._on_arrival(arriving, self._landing(time, self.short)))
            flights *= (elsewhere & layer.wanted[:, None])[..., None]
            leaving = flights.amax(2, keepdim=True)
            later = here.new_empty(len(here) + 1, *here.shape[1:])
            later[-1] = 0
            torch.maximum(here, leaving, out=later[:-1])

            # Midway through a search that still matters, the agent may leave only for a region that does.
            diversion = torch.zeros_like(leaving)
            if count > self.targets:
                matters = useful[landing, sites[:, None]] & ~self.is_target[:, None]
                diversion = (flights * matters).amax(2, keepdim=True)
            diversion = torch.where((useful[rows] & self.is_target)[..., None, None], diversion, leaving)
            torch.maximum(here[:, :, 1 : self.phases], diversion, out=later[:-1, :, 1 : self.phases])
            arriving[rows] = later[:-1, :, 0]
        return table.movedim(-1, 0)

    def _states(self, time: int) -> list[slice]:
        """Each automaton's states after the step `time`."""
        return [
            slice(*(root + part.offsets[time + 1 : time + 3]))
            for root, part in zip(self.roots, self.parts, strict=False)
        ]

    def _layer(self, time: int) -> _Layer:
        states, first, count = self._states(time), self.starts[time + 1], self.starts[time + 2] - self.starts[time + 1]
        successors, idle, found, wanted = (_joint([shares[some] for some in states]) for shares in self.shares)
        return _Layer(
            (successors - first).clamp(max=count), (idle - first).clamp(max=count), found.clamp(max=1), wanted
        )

    def _landing(self, time: int, flights: Int[Tensor, "site site variant"]) -> Int[Tensor, "state site site variant"]:
        """The table's entry at the end of each flight."""
        offsets = self.automata.table_offsets
        return _joint([offsets[some][:, flights] for some in self._states(time)]).clamp(max=self.starts[-1])

    def _on_arrival(self, arriving: Float[Tensor, "entry site variant"], landing: Tensor) -> Tensor:
        return arriving.gather(0, landing.flatten(0, 1)).view(landing.shape)

    def _at_site(self, later: Values, layer: _Layer) -> Values:
        """The value of spending the next step at each site, looking or not. `later` is for the next layer."""
        aged = self._aged(later)
        count = len(self.sites)
        successors = layer.successors * count + self.sites[:, None]  # into the states and sites, flattened
        here = aged.flatten(0, 1).index_select(0, successors[..., 0].flatten()).unflatten(0, (-1, count))
        for target, events in enumerate(self.events):
            found = layer.found[:, target]
            here[:, target] *= self.misses[target].index_select(0, found)
            for event in events:
                # A sighting of the target begins the phases of staying. Any other event leaves the search as it was.
                source = later[:, :, self.phases, None] if self.finds[event][target] else aged
                after = source.flatten(0, 1).index_select(0, successors[:, target, 1 + event])
                here[:, target].addcmul_(after, self.chances[target, event].index_select(0, found))
        aged[:, :, 0] = later[:, :, 0]  # a search that has not begun does not grow old
        return torch.maximum(here, aged.index_select(0, layer.idle), out=here)

    def _aged(self, values: Values) -> Values:
        """The values of a search that is one step older, and so may have passed into its next phase."""
        aged, step = torch.empty_like(values), self.variants  # the next phase lies so far on in memory
        flat = values.flatten(1)
        torch.lerp(flat[:, :-step], flat[:, step:], self.ageing.flatten()[:-step], out=aged.flatten(1)[:, :-step])
        aged[:, -1, -1] = values[:, -1, -1]
        return aged


def _joint(shares: Sequence[Tensor]) -> Tensor:
    """The sum (for truth values, the or) over every combination of the automata's states, the last changing fastest."""
    return reduce(lambda total, share: (total[:, None] + share).flatten(0, 1), shares)

"""The value function of an abstract MDP of the mission, in product with the formula's automata, by backward induction.

In the abstraction the agent is always at a *site*, a target or a region, or flying between two. At a region that signal
is true. At a target it is seen with a chance that depends on how long the search has lasted, its *phase*, along one of
three curves that `calibration.py` measures: a first search, a return to a target found before, and staying on one just
seen. With V the value one step later,

    value(state, site, phase) = max(Σ chance(outcome) · V(state after it), V(state after nothing), flight to a site).

The automata supply the states, so order, deadlines, waiting and choice need no rules of their own. The abstraction
forgets a search once the agent leaves it, which would make it pay to step away and begin afresh. So a search for a
target that still matters may be broken off only for a region that does.
"""

from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial, reduce
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.planning.tour.automata.build import Automaton
from torch_prstl.planning.tour.automata.stack import Automata, entries, exclusive
from torch_prstl.planning.tour.config import Abstraction

FIRST, RETURN, STAY = range(3)
# With fewer states a step than this, threads would only wait for the interpreter.
WIDE = 512


class AbstractMdp(NamedTuple):
    """Sites are the targets, then the regions that help."""

    sites: Int[Tensor, " site"]  # their signals
    hazards: Float[Tensor, "curve target phase target"]  # at the first target, the chance per step of seeing the second
    spans: Float[Tensor, " phase"]  # steps
    hops: Int[Tensor, "site site"]  # steps from one site to the first look at another
    regions: Float[Tensor, "site region"]  # above 0 for those that are met there
    false_alarm: Float[Tensor, ""]


def tabulate(
    parts: Sequence[Automaton], automata: Automata, mdps: Sequence[AbstractMdp], config: Abstraction
) -> Float[Tensor, "variant entry column"]:
    """`ValueTable.values`, from each variant's abstract MDP. `automata` is the stack of the `parts`."""
    with ThreadPoolExecutor(torch.get_num_threads() if np.diff(entries(parts)).mean() >= WIDE else 1) as pool:
        return torch.stack(list(pool.map(partial(_table, parts, automata, config), mdps)))


def _table(
    parts: Sequence[Automaton], automata: Automata, config: Abstraction, mdp: AbstractMdp
) -> Float[Tensor, "entry column"]:
    induction = _Induction(parts, automata, mdp, config.short)
    starts = entries(parts)
    values = np.zeros((starts[-1] + 1, len(mdp.sites) + automata.members.shape[1]), np.float32)
    induction.fill(values, starts, 0.0)
    if values[0, : len(mdp.sites)].max() < config.slim and not all(part.passive[0] for part in parts):
        induction.fill(values, starts, config.luck)
    return torch.from_numpy(values)


class _Induction:
    def __init__(self, parts: Sequence[Automaton], automata: Automata, mdp: AbstractMdp, share: float) -> None:
        self.parts = parts
        self.roots = automata.roots.numpy()
        self.sites = mdp.sites.tolist()
        self.targets, self.phases = automata.members.shape[1], len(mdp.spans)
        self.places = automata.places.numpy()
        is_typical = torch.arange(len(self.sites)) < self.targets
        short = torch.where(is_typical[:, None] | is_typical, (share * mdp.hops).ceil().long(), mdp.hops)
        self.flights = [(hops - 1).clamp(0, self.places.shape[1] - 1).numpy() for hops in (mdp.hops, short)]
        self.ageing = np.tile(1 / mdp.spans.numpy(), 2)
        stage, phase = np.divmod(np.arange(2 * self.phases), self.phases)
        self.older = stage * self.phases + np.minimum(phase + 1, self.phases - 1)
        self.midway = slice(1, self.phases)
        fits = automata.sighted + automata.fits(mdp.regions)[:, None]
        self.symbols = fits.argmax(-1).numpy()  # [site, outcome, automaton]
        self.successors = automata.successors.numpy()
        chances = exclusive(automata.event_chances(mdp.hazards, mdp.false_alarm)).numpy()
        # [found, target, phase, event]: the phases of an arrival, then those of staying.
        self.chances = np.stack([np.concatenate(chances[[curve, STAY]], 1) for curve in (FIRST, RETURN)])
        self.finds = automata.finds[1:].numpy()

    def fill(self, values: Float[np.ndarray, "entry column"], starts: Int[np.ndarray, " layer"], luck: float) -> None:
        """Write the values, from the horizon back. With the chance `luck`, a flight is a short one."""
        count, last = len(self.sites), len(values) - 1
        arriving = np.zeros((len(values), count), np.float32)
        useful = np.zeros((len(values), count), bool)
        values[starts[-2] : starts[-1]] = arriving[starts[-2] : starts[-1]] = 1
        later = np.ones((starts[-1] - starts[-2], count, 2 * self.phases), np.float32)
        at, elsewhere = np.arange(count), ~np.eye(count, dtype=bool)
        for time in reversed(range(len(starts) - 2)):
            rows = slice(starts[time], starts[time + 1])
            local = [np.arange(*automaton.offsets[time + 1 : time + 3]) for automaton in self.parts]
            states = [root + some for root, some in zip(self.roots, local, strict=True)]
            symbols = np.moveaxis(self.symbols, -1, 0)
            after = _joint(
                [self.places[self.successors[s[:, None, None], r], 0] for s, r in zip(states, symbols, strict=True)]
            )
            idle = _joint([self.places[some, 1] for some in states])
            after, idle = (np.minimum(index - starts[time + 1], len(later)) for index in (after, idle))
            later = np.concatenate([later, np.zeros_like(later[:1])])
            found = _joint([one.found[some] for one, some in zip(self.parts, local, strict=True)])
            here = self._work(later, after, idle, found)
            hit = after[:, at, np.where(at < self.targets, at + 1, 0)]
            arriving[rows], useful[rows] = here[..., 0], hit != idle[:, None]

            landing = self._landing(states, self.flights[0], last)
            wanted = _joint([one.wanted[some][:, self.sites] for one, some in zip(self.parts, local, strict=True)])
            options = arriving[landing, at]
            if luck:
                options = np.maximum(options, luck * arriving[self._landing(states, self.flights[1], last), at])
            options = options * elsewhere * wanted[:, None]
            leaving = _best(options)
            diversion = _best(options * (useful[landing, at] & (at >= self.targets)))
            # A pose near a site of no use must not borrow the typical flights from there.
            stops = here[..., 0] * wanted, (here[..., self.phases] * wanted)[:, : self.targets]
            values[rows] = np.concatenate(stops, 1)
            later = np.maximum(here, leaving[..., None])
            diversion = np.where(useful[rows] & (at < self.targets), diversion, leaving)
            np.maximum(here[..., self.midway], diversion[..., None], out=later[..., self.midway])
            arriving[rows] = later[..., 0]

    def _landing(self, states: Sequence[np.ndarray], flights: np.ndarray, last: int) -> np.ndarray:
        """[state, site, site]: the table's entry at the end of each flight."""
        return np.minimum(_joint([self.places[some[:, None, None], flights] for some in states]), last)

    def _work(self, later: np.ndarray, after: np.ndarray, idle: np.ndarray, found: np.ndarray) -> np.ndarray:
        """[state, site, phase]: the value of spending the next step at the site, looking or not."""
        aged = later + self.ageing * (later.take(self.older, -1) - later)
        here = aged[after[..., 0], np.arange(len(self.sites))]
        for target in range(self.targets):
            missed = here[:, target].copy()
            total = missed.copy()
            chances = self.chances[:, target]
            is_found = found[:, target].astype(int)
            for event in np.flatnonzero(chances.max((0, 1)) > 1e-3):
                table = later[:, target, self.phases, None] if self.finds[event, target] else aged[:, target]
                gain = table.take(after[:, target, 1 + event], 0) - missed
                gain *= chances[..., event].take(is_found, 0)
                total += gain
            here[:, target] = total
        aged[..., 0] = later[..., 0]  # a search that has not begun does not grow old
        return np.maximum(here, aged.take(idle, 0), out=here)


def _best(options: np.ndarray) -> np.ndarray:
    """Along the last axis, which is too short for `max` to be quick."""
    return reduce(np.maximum, np.moveaxis(options, -1, 0))


def _joint(shares: Sequence[np.ndarray]) -> np.ndarray:
    """The sum (for truth values, the or) over every combination of the automata's states, the last changing fastest."""
    return reduce(lambda total, share: (total[:, None] + share).reshape(-1, *share.shape[1:]), shares)

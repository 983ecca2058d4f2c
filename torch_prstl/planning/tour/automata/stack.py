"""All the automata of a formula as tensors, so that a transition of any number of candidates is one lookup.

An automaton's alphabet need not hold every combination of signals. It reads the symbol that fits a step best: the one
with the most of the true signals, and none that is false.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.tour.automata.build import Alphabet, Automaton, Symbol
from torch_prstl.runtime.tensors import per_row

# Added to an index, this puts it past every table.
VIOLATED = 1 << 40
# A symbol's fit gains 1 for each of its signals that is true, and loses this much for each that is not.
MISREAD = 10.0

States = Int[Tensor, "*batch automaton"]


class Automata(NamedTuple):
    """States are numbered through all automata. Each one's last state is its rejecting one. See `Automaton`."""

    roots: Int[Tensor, " automaton"]
    successors: Int[Tensor, "state symbol"]
    verdicts: Int[Tensor, " state"]  # 1 if it accepts, −1 if it rejects, and else 0
    accepts_if_idle: Bool[Tensor, " state"]
    sighting_can_reject: Bool[Tensor, " state"]
    wanted: Bool[Tensor, "state signal"]
    table_offsets: Int[Tensor, "state flight"]  # its share of the table's index, after each idle step
    delegated_states: Int[Tensor, "time automaton"]  # the first state after each step, which in a team accepts
    names_target: Bool[Tensor, " automaton"]
    reads: Float[Tensor, "signal automaton symbol"]  # 1 where a symbol holds a signal
    sighted: Float[Tensor, "outcome automaton symbol"]  # how well each symbol fits what the camera reports
    members: Bool[Tensor, "event target"]  # the targets that each event reports
    genuine: Bool[Tensor, " event"]  # it is no false alarm
    finds: Bool[Tensor, "outcome target"]  # the targets that each outcome truly shows

    def free_lengths(self) -> tuple[str, ...]:
        """The fields whose length depends on the formula's windows. Compiled code takes any length in these."""
        by_state = "successors", "verdicts", "accepts_if_idle", "sighting_can_reject", "wanted", "table_offsets"
        return *by_state, "delegated_states"

    def read(self, states: States, regions: Tensor) -> Int[Tensor, "*batch outcome automaton"]:
        """The states after each outcome of a step that meets `regions`."""
        return self.successors[states[..., None, :], (self.sighted + self.fits(regions)[..., None, :, :]).argmax(-1)]

    def follow(self, states: States, signals: Float[Tensor, "*batch signal"]) -> States:
        """The states after a step whose signals are all known. This makes it a `Monitor` of the generative model."""
        return self.successors[states, self.fits(signals).argmax(-1)]  # genuine symbols come first, and win ties

    def status(self, states: States) -> States:
        """A number that changes when an automaton is decided, or ceases to need or to fear a sighting."""
        return self.accepts_if_idle[states] + 2 * self.sighting_can_reject[states] + 4 * self.verdicts[states]

    def fits(self, truth: Float[Tensor, "*batch name"]) -> Float[Tensor, "*batch automaton symbol"]:
        """How well each symbol fits the last so many signals, which are above 0 where they are true."""
        reads = self.reads[len(self.reads) - truth.shape[-1] :]
        return (torch.where(truth > 0, truth, -MISREAD)[..., None, None] * reads).sum(-3)

    def event_chances(
        self, sighting: Float[Tensor, "*batch target"], false_alarm: Tensor
    ) -> Float[Tensor, "*batch event"]:
        """The chance of each event at one look, were it the only one, from the chance of seeing each target."""
        sighting = sighting[..., None, :]
        chances = torch.where(self.genuine[:, None], sighting, per_row(false_alarm, sighting).expand_as(sighting))
        chances = torch.where(self.members, chances, 1.0).prod(-1)
        targets = self.members.shape[1]
        if chances.shape[-1] == targets:
            return chances
        together = ((chances * self.genuine)[..., targets:, None] * self.members[targets:]).sum(-2)
        return torch.cat([(chances[..., :targets] - together).clamp(min=0), chances[..., targets:]], -1)


def exclusive(chances: Float[Tensor, "*batch event"]) -> Float[Tensor, "*batch event"]:
    """Independent events made exclusive: the chance of any, shared out in proportion."""
    return chances * ((1 - (1 - chances).prod(-1, keepdim=True)) / chances.sum(-1, keepdim=True).clamp(min=1e-30))


def stack(automata: Sequence[Automaton], alphabet: Alphabet, longest_flight: int) -> Automata:
    """The tensors of these automata, on the CPU. The events are each target's sighting, then joint ones, then false."""
    targets = alphabet.targets
    together = {names for automaton in automata for names in automaton.together}
    events = [Symbol(frozenset([target])) for target in range(targets)]
    false = [one._replace(genuine=False) for one in events[: alphabet.false_alarms]]
    events += [*map(Symbol, sorted(together, key=sorted)), *false]
    outcomes = [Symbol(frozenset()), *events]
    width = max(len(automaton.symbols) for automaton in automata)
    reads = torch.zeros(len(alphabet.names), len(automata), width)
    sighted = torch.full((len(outcomes), len(automata), width), -torch.inf)
    for at, automaton in enumerate(automata):
        for column, symbol in enumerate(automaton.symbols):
            reads[sorted(symbol.names), at, column] = 1
            for row, outcome in enumerate(outcomes):
                fit = sum(1 if name in outcome.names else -MISREAD for name in symbol.names if name < targets)
                sighted[row, at, column] = fit - 0.5 * (symbol.genuine != outcome.genuine and fit > 0)
    roots = np.cumsum([0, *(len(automaton.satisfied) + 1 for automaton in automata)])[:-1]

    def successors(one: Automaton) -> np.ndarray:
        padded = np.pad(one.successors, ((0, 1), (0, width - len(one.symbols))), constant_values=-1)
        return padded % (len(one.satisfied) + 1)

    def by_state(parts: Sequence[np.ndarray]) -> Tensor:
        return torch.from_numpy(np.concatenate(parts))

    return Automata(
        roots=torch.from_numpy(roots),
        successors=by_state([root + successors(one) for root, one in zip(roots, automata, strict=True)]),
        verdicts=by_state([np.r_[one.satisfied, -1] for one in automata]),
        accepts_if_idle=by_state([np.r_[one.accepts_if_idle, False] for one in automata]),
        sighting_can_reject=by_state([np.r_[one.sighting_can_reject, False] for one in automata]),
        wanted=by_state([np.pad(one.wanted, ((0, 1), (0, 0))) for one in automata]),
        table_offsets=by_state(_table_offsets(automata, longest_flight)),
        delegated_states=torch.from_numpy(roots + np.stack([one.offsets[1:-1] for one in automata], 1)),
        names_target=torch.tensor([one.names_target for one in automata]),
        reads=reads,
        sighted=sighted,
        members=torch.tensor([[target in one.names for target in range(targets)] for one in events]),
        genuine=torch.tensor([one.genuine for one in events]),
        finds=torch.tensor([[one.genuine and at in one.names for at in range(targets)] for one in outcomes]),
    )


def entries(automata: Sequence[Automaton]) -> Int[np.ndarray, " layer"]:
    """Where each step's states begin in the product automaton, and then their count."""
    return np.r_[0, np.prod([automaton.widths for automaton in automata], 0).cumsum()]


def _table_offsets(automata: Sequence[Automaton], longest_flight: int) -> list[Int[np.ndarray, "state flight"]]:
    """Product states are numbered step by step, with the last automaton's changing fastest."""
    table_offsets, strides = [], np.ones_like(automata[0].widths)
    for automaton in reversed(automata):
        times = np.repeat(np.arange(len(strides)), automaton.widths)
        offset = (np.arange(1, len(automaton.satisfied)) - automaton.offsets[times + 1]) * strides[times]
        offset = np.r_[VIOLATED, offset + (automaton is automata[0]) * entries(automata)[times], VIOLATED]
        idle = np.r_[automaton.successors[:, automaton.idle], -1]
        states = np.arange(len(offset))
        flights = []
        for _ in range(longest_flight + 1):  # as many for any horizon, so that compiled code serves them all
            flights.append(offset[states])
            states = idle[states]
        table_offsets.append(np.stack(flights, 1))
        strides = strides * automaton.widths
    return table_offsets[::-1]

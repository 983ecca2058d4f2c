"""A lone drone's `Constraints` as a transition table on the device, so that a search need not wait for the host.

A transition depends only on the literals that the formula has. Before a search the host reads every combination of
them, from each constraint that the search begins with and from all that follow, unless it has done so already.
"""

import itertools
from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torch_prstl.logic.terms import Letter
from torch_prstl.planning.tour.constraints.hard import DOUBTS, FAR, Constraint, Constraints, ConstraintStatus, read_leg
from torch_prstl.runtime.transfers import send

# The host works out this many in a few seconds.
MOST_MOVES = 1 << 17


class ConstraintTable:
    """A `ConstraintMonitor` with its own numbering."""

    def __init__(self, constraints: Constraints, regions: int, device: torch.device) -> None:
        self._constraints, literals = constraints, constraints.literals
        self._bits = [1 << at for at in range(literals.bit_length()) if literals >> at & 1]
        self._room = MOST_MOVES >> len(self._bits)
        self._numbers: dict[Constraint, int] = {}
        self._moves = torch.zeros(self._room, min(1 << len(self._bits), MOST_MOVES), 2, dtype=torch.long, device=device)
        self._facts = torch.zeros(self._room, 5 + regions, device=device)  # `landed`, then `Constraints.facts`
        self.is_full = self._room == 0
        each = itertools.product(range(regions * (not self.is_full)), range(FAR + 1), DOUBTS)
        columns = [self._column(constraints.letter({region: band}, doubt)) for region, band, doubt in each]
        self._columns = self._moves.new_tensor(columns).view(-1, FAR + 1, len(DOUBTS))

    def enter(self, numbers: Sequence[int]) -> list[int] | None:
        """Its own numbers for these of `Constraints`, or None from when they no longer fit."""
        constraints, first, moves = self._constraints, len(self._numbers), []
        fresh: list[Constraint] = []

        def number(constraint: Constraint) -> int:
            if constraint not in self._numbers:
                self._numbers[constraint] = len(self._numbers)
                fresh.append(constraint)
            return self._numbers[constraint]

        if self.is_full:
            return None
        own = [number(constraints.numbered[one]) for one in numbers]
        letters = self._letters() if fresh else []
        for constraint in fresh:  # it grows meanwhile
            if len(self._numbers) > self._room:
                self.is_full = True
                return None
            stays = constraint.time == constraints.horizon
            steps = ((constraint, 0) if stays or one is None else constraints.after(constraint, one) for one in letters)
            moves.append([(number(after), violation) for after, violation in steps])
        if fresh:
            facts = np.stack([np.r_[constraint.landed, constraints.facts(constraint)] for constraint in fresh])
            send(torch.tensor(moves), self._moves[first : len(self._numbers)])
            send(torch.from_numpy(facts), self._facts[first : len(self._numbers)])
        return own

    def advance(self, numbers: Int[Tensor, "row beam"], bands: Int[Tensor, "row candidate region"]) -> ConstraintStatus:
        numbers = numbers.repeat_interleave(bands.shape[1] // numbers.shape[1], 1)
        columns = self._columns[torch.arange(bands.shape[2], device=bands.device), bands].sum(2)
        afters, violations = self._moves[numbers[..., None], columns].unbind(-1)  # for each doubt
        fails = self._facts[afters, 2] > 0
        landed = self._facts[numbers, 0] > 0
        is_plain, harm = read_leg(violations, fails, landed, self._constraints.wall_weight)
        after = torch.where(is_plain, afters[..., 0], afters[..., 1])
        return ConstraintStatus.of(torch.cat([torch.stack([after, *harm], -1), self._facts[after, 1:]], -1))

    def _column(self, letter: Letter) -> int:
        return sum(1 << at for at, bit in enumerate(self._bits) if letter & bit)

    def _letters(self) -> list[Letter | None]:
        """By column. None if it has a region both met and missed."""
        letters = [self._constraints.letter({}, 0)]
        for bit in self._bits:
            letters += [letter | bit for letter in letters]
        trues = sum(bit for bit in self._bits if bit.bit_length() % 2)
        return [None if letter & trues & letter >> 1 else letter for letter in letters]

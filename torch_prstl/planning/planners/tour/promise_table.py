"""A lone drone's `Promises` as a table on the device, so that a search need not wait for the host at every depth.

A step of a promise depends only on the literals that the formula has. Before a search the host reads every combination
of them, from each promise that the search begins with and from all that follow, unless it has done so already.
"""

from collections.abc import Sequence

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torch_prstl.logic.terms import Letter
from torch_prstl.planning.planners.tour.promises import BANDS, DOUBTS, Keeping, Promise, Promises, keeping_of
from torch_prstl.runtime.transfers import send

# The host works out this many in a few seconds.
MOST_MOVES = 1 << 17


class PromiseTable:
    """It numbers the promises in its own way."""

    def __init__(self, promises: Promises, regions: int, device: torch.device) -> None:
        self._promises, literals = promises, promises.literals
        self._bits = [1 << at for at in range(literals.bit_length()) if literals >> at & 1]
        self._room = MOST_MOVES >> len(self._bits)
        self._numbers: dict[Promise, int] = {}
        self._moves = torch.zeros(self._room, min(1 << len(self._bits), MOST_MOVES), 2, dtype=torch.long, device=device)
        self._standings = torch.zeros(self._room, 5 + regions, device=device)  # `landed`, then `Promises.standing`
        self.is_full = self._room == 0
        columns = [
            [
                [self._column(promises.letter({region: band}, doubt)) for doubt in DOUBTS]
                for band in range(len(BANDS) + 1)
            ]
            for region in range(regions * (not self.is_full))
        ]
        self._columns = self._moves.new_tensor(columns).view(-1, len(BANDS) + 1, len(DOUBTS))

    def enter(self, numbers: Sequence[int]) -> list[int] | None:
        """Its own numbers for these of `Promises`, or None from when they no longer fit."""
        promises, first, moves = self._promises, len(self._numbers), []
        fresh: list[Promise] = []

        def number(promise: Promise) -> int:
            if promise not in self._numbers:
                self._numbers[promise] = len(self._numbers)
                fresh.append(promise)
            return self._numbers[promise]

        if self.is_full:
            return None
        own = [number(promises.numbered[one]) for one in numbers]
        letters = self._letters() if fresh else []
        for promise in fresh:  # it grows meanwhile
            if len(self._numbers) > self._room:
                self.is_full = True
                return None
            stays = promise.time == promises.horizon
            steps = ((promise, 0) if stays or one is None else promises.after(promise, one) for one in letters)
            moves.append([(number(after), breach) for after, breach in steps])
        if fresh:
            standings = np.stack([np.r_[promise.landed, promises.standing(promise)] for promise in fresh])
            send(torch.tensor(moves), self._moves[first : len(self._numbers)])
            send(torch.from_numpy(standings), self._standings[first : len(self._numbers)])
        return own

    def advance(self, numbers: Int[Tensor, "row beam"], bands: Int[Tensor, "row candidate region"]) -> Keeping:
        """As `Promises.advance`."""
        numbers = numbers.repeat_interleave(bands.shape[1] // numbers.shape[1], 1)
        columns = self._columns[torch.arange(bands.shape[2], device=bands.device), bands].sum(2)
        afters, breaches = self._moves[numbers[..., None], columns].unbind(-1)  # for each doubt
        fails, landed, breach = self._standings[afters, 2] > 0, self._standings[numbers, 0] > 0, breaches[..., 0]
        is_worse = (breaches > breach[..., None]) | (fails & ~fails[..., :1])
        after = torch.where(is_worse[..., 1], afters[..., 0], afters[..., 1])
        harm = breach * ~landed, is_worse[..., 2], landed & (breach > 0)
        return keeping_of(torch.cat([torch.stack([after, *harm], -1), self._standings[after, 1:]], -1))

    def _column(self, letter: Letter) -> int:
        return sum(1 << at for at, bit in enumerate(self._bits) if letter & bit)

    def _letters(self) -> list[Letter | None]:
        """By column. None if it has a region both met and missed."""
        letters = [self._promises.letter({}, 0)]
        for bit in self._bits:
            letters += [letter | bit for letter in letters]
        trues = sum(bit for bit in self._bits if bit.bit_length() % 2)
        return [None if letter & trues & letter >> 1 else letter for letter in letters]

"""The loop of a beam search, for many independent searches at once: one in each row.

An `Expander` branches every beam on every control, ranks the candidates and keeps the best. This loop calls it once for
each depth, drops the rows whose search has ended, and stops when none is left or the deadline has come. Asking which
rows have ended stalls a GPU, so depths are taken in *stretches*, and it is asked only between them.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol, runtime_checkable

import torch
from jaxtyping import Int
from torch import Tensor

from torch_prstl.runtime.compiler import Compiler, padded_size
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.tensors import map_tensors, put_rows, take_rows

# The depths in a stretch: on a CPU, on a GPU, and where a stretch is replayed as one CUDA graph.
CPU_STRETCH, GPU_STRETCH, REPLAYED_STRETCH = 1, 4, 8
# Rows whose search has ended are dropped once no more than this share goes on.
SHRINK = 0.8


class Front(NamedTuple):
    """What a search carries from one depth to the next. All its tensors are by row."""

    rows: Int[Tensor, " row"]  # their places in the batch that the search began with
    beams: Any
    outcome: Any  # its field `depth` is 0 until the row's search ends; from then on none of it changes


class Stretch(NamedTuple):
    rows: Int[Tensor, " row"]
    outcome: Any  # at its end
    layers: tuple[Any, ...]  # what the expander noted at each depth


@runtime_checkable
class Expander(Protocol):
    @property
    def least_depth(self) -> int:
        """The depths that it needs to choose a first control. No deadline cuts these."""

    def expand(self, setting: Any, front: Front, depth: int) -> tuple[Front, Any]:
        """The front at `depth`, given the one before it, and a note of this depth. `setting` is constant, by row."""

    def compact(self, front: Front) -> Front:
        """The same front with less padding, if there is any to drop. It may wait for the device."""


class BeamSearch:
    def __init__(self, expander: Expander, compiler: Compiler, replayed_depth: int | None = None) -> None:
        """With a `replayed_depth`, every run is made of the same recorded stretches, which go no deeper than that."""
        self.expander, self.compiler, self.replayed_depth = expander, compiler, replayed_depth
        self._usual_stretches = 1  # the most that a replayed search is known to have needed

    def run(self, setting: Any, front: Front, depths: int) -> list[Stretch]:
        """Search until every row has ended, for at most `depths`. `final_outcome` reads the result."""
        if self.replayed_depth is not None:
            return self._replay(setting, front, depths, self.replayed_depth)
        length = CPU_STRETCH if front.rows.device.type == "cpu" else GPU_STRETCH
        stretches = []
        deadline().begin()
        for first in range(1, depths + 1, length):
            last = min(first + length - 1, depths)
            front, stretch = self._stretch(setting, front, first, last)
            stretches.append(stretch)
            if last == depths or len(stretch.layers) < length:
                break
            going = (front.outcome.depth == 0).nonzero()[:, 0]
            if len(going) == 0:
                break
            is_sparse = len(going) <= SHRINK * len(front.rows) and padded_size(len(going)) < len(front.rows)
            # Uncompiled work is slow to record, and each number of rows would be a new recording.
            if is_sparse and (self.compiler.enabled or not self.compiler.replayer.enabled):
                setting, front = self.compiler.pack(take_rows((setting, front), self.compiler.pad(going)))
            front = self.expander.compact(front)
        return stretches

    def _replay(self, setting: Any, front: Front, depths: int, deepest: int) -> list[Stretch]:
        """Waits for the device at most once: when it has gone as deep as any earlier search needed."""
        stretches: list[Stretch] = []
        usual = self._usual_stretches
        for first in range(1, depths + 1, REPLAYED_STRETCH):
            if len(stretches) == usual:
                if front.outcome.depth.cpu().all():
                    break
                self._usual_stretches += 1
            last = min(first + REPLAYED_STRETCH - 1, deepest)
            front, stretch = self.compiler.replayer.run(self._stretch, setting, front, first, last)
            stretches.append(stretch)
        return stretches

    def _stretch(self, setting: Any, front: Front, first: int, last: int) -> tuple[Front, Stretch]:
        layers = []
        for depth in range(first, last + 1):
            if depth > self.expander.least_depth and deadline().cuts():
                break
            front, layer = self.expander.expand(setting, front, depth)
            layers.append(layer)
        return front, Stretch(front.rows, front.outcome, tuple(layers))


def final_outcome(stretches: Sequence[Stretch]) -> Any:
    """Each row's outcome, from the last stretch that held it."""
    first, *later = {len(stretch.rows): stretch for stretch in stretches}.values()
    outcome = map_tensors(torch.clone, first.outcome) if later else first.outcome
    for stretch in later:
        put_rows(outcome, stretch.outcome, stretch.rows)
    return outcome


def take_beams(part: Tensor, index: Int[Tensor, "row beam"]) -> Tensor:
    """Select along the third dimension of [row, signal, beam, ...]."""
    rows, signals, beams = part.shape[:3]
    if torch.compiler.is_compiling():
        row = torch.arange(rows, device=part.device)[:, None, None]
        return part[row, torch.arange(signals, device=part.device)[:, None], index[:, None]]
    # This copies whole blocks, and indexing would copy one number at a time.
    places = torch.arange(rows * signals, device=part.device).view(rows, signals, 1) * beams + index[:, None]
    return part.flatten(0, 2).index_select(0, places.flatten()).unflatten(0, places.shape)

"""Where a search stands in time, and the noise with which it propagates the particles.

All searches use one table of common random numbers: no episode pays for its own, and successive plans agree.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.models.motion import MotionModel
from torch_prstl.models.noise import Stream, lattice, uniform
from torch_prstl.models.world import World
from torch_prstl.planning.task import Task
from torch_prstl.runtime.replay import Replayer
from torch_prstl.runtime.tensors import State, stored, zip_tensors
from torch_prstl.runtime.transfers import send

# The table has at least this many columns. Changing it would change the paper planner's routes at few particles.
FEWEST_DRAWS = 64
# Deep searches reuse the noise of shallower steps, which bounds its memory.
NOISE_DEPTHS = 64
STEPS_AT_ONCE = 8


class Clock(NamedTuple):
    """Its numbers are tensors, so that a new step needs no new graph."""

    time: Int[Tensor, ""]  # the step being added
    depth: Int[Tensor, ""]  # 1 for the first
    remaining: Int[Tensor, ""]  # steps from `time` to the horizon
    noise: Float[Tensor, "target particle draw"]


class Clocks:
    """With `evenly` the noise is a lattice (quasi-Monte Carlo), so a search has less sampling error to exploit."""

    def __init__(
        self, task: Task, world: World, particles: int, evenly: bool = False, replayer: Replayer | None = None
    ) -> None:
        self.horizon, self._like = task.horizon, world.gust
        self._shape = (task.targets, max(particles, FEWEST_DRAWS), world.motion.draws)
        self._evenly, self._replayer = evenly, replayer or Replayer(False)
        self._owners = list(task.owners)  # a proxy moves with its target
        self._noise: dict[int, Tensor] = {}
        # By field too, since a graph is specialised to which of its inputs are the same object.
        self._counters: dict[tuple[str, int], Tensor] = {}

    def at(self, time: int | Tensor, depth: int) -> Clock:
        """The clock at this depth of a search that began at the step `time`."""
        deep, noise = self._counter("depth", depth), self._noise_at(depth)
        if isinstance(time, int):
            remaining = self._counter("remaining", self.horizon - time - depth)
            return Clock(self._counter("time", time + depth), deep, remaining, noise)
        return Clock(time + depth, deep, self.horizon - depth - time, noise)

    def trajectories(self, world: World, points: State, steps: int) -> Iterator[tuple[slice, State]]:
        """Where a search would move the particles, a few steps at a time: [row, target, step, particle].

        Each run comes with its steps, of which 0 is the first move.
        """
        for first in range(0, steps, STEPS_AT_ONCE):
            noises = tuple(self._noise_at(first + 1 + step) for step in range(STEPS_AT_ONCE))
            moved = self._replayer.call(_moved, world.motion, points, noises)
            points = tuple(coordinate[:, :, -1] for coordinate in moved)
            count = min(STEPS_AT_ONCE, steps - first)
            yield slice(first, first + count), tuple(coordinate[:, :, :count] for coordinate in moved)

    def _noise_at(self, depth: int) -> Tensor:
        """It is drawn on the host, which spares a GPU many small launches."""
        row = depth % NOISE_DEPTHS
        if row not in self._noise:
            noise = uniform(torch.zeros(1, 2, dtype=torch.long), row, Stream.FORECAST, self._shape)[0]
            noise = (lattice(noise, row) if self._evenly else noise)[self._owners]
            self._noise[row] = send(noise, self._like.new_empty(noise.shape))
        return self._noise[row]

    def _counter(self, field: str, count: int) -> Tensor:
        if (field, count) not in self._counters:
            self._counters[field, count] = self._like.new_full((), count, dtype=torch.long)
        return self._counters[field, count]


def propagate(world: World, points: State, clock: Clock) -> State:
    """The particles after one step of the targets' motion."""
    return tuple(stored(part) for part in world.motion.step(points, clock.noise[:, : points[0].shape[-1]]))


def _moved(motion: MotionModel, points: State, noises: tuple[Tensor, ...]) -> State:
    each = [points := motion.step(points, noise[:, : points[0].shape[-1]]) for noise in noises]
    return zip_tensors(lambda tensors: torch.stack(tensors, 2), each)

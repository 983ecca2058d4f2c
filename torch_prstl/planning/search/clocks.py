"""Where a search stands in time, and the noise by which it forecasts the targets' motion.

Forecasts share one table of noise: no episode pays for random numbers, and successive plans agree.
"""

import torch

from torch_prstl.models.noise import Stream, lattice, uniform
from torch_prstl.models.world import World
from torch_prstl.planning.search.step import Clock
from torch_prstl.planning.task import Task

# The table has at least this many columns. Changing it would change the paper planner's routes at few particles.
FEWEST_DRAWS = 64
# Deep searches reuse the noise of shallower steps, which bounds its memory.
NOISE_DEPTHS = 64


class Clocks:
    """With `evenly`, the particles' paths cover the possible ones evenly, and leave a search less luck to exploit."""

    def __init__(self, task: Task, world: World, particles: int, evenly: bool = False) -> None:
        self.horizon, self._keys = task.horizon, world.gust.new_zeros(1, 2, dtype=torch.long)
        self._shape, self._evenly = (task.targets, max(particles, FEWEST_DRAWS), world.motion.draws), evenly
        self._owners = list(task.owners)  # a proxy moves with its target
        self._noise: dict[int, torch.Tensor] = {}
        # By field too, since a graph is specialised to which of its inputs are the same object.
        self._counters: dict[tuple[str, int], torch.Tensor] = {}

    def at(self, time: int | torch.Tensor, depth: int) -> Clock:
        row = depth % NOISE_DEPTHS
        if row not in self._noise:
            noise = uniform(self._keys, row, Stream.FORECAST, self._shape)[0]
            self._noise[row] = (lattice(noise, row) if self._evenly else noise)[self._owners]
        deep, noise = self._counter("depth", depth), self._noise[row]
        if isinstance(time, int):
            remaining = self._counter("remaining", self.horizon - time - depth)
            return Clock(self._counter("time", time + depth), deep, remaining, noise)
        return Clock(time + depth, deep, self.horizon - depth - time, noise)

    def _counter(self, field: str, count: int) -> torch.Tensor:
        if (field, count) not in self._counters:
            self._counters[field, count] = self._keys.new_full((), count)
        return self._counters[field, count]

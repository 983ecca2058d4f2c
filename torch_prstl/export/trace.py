"""What routes make true at each step: the signals that do not depend on the targets, and the drones' separation."""

from collections.abc import Sequence
from itertools import combinations
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from torch_prstl.logic.formula import signals_of
from torch_prstl.mission.schema import Mission
from torch_prstl.models.regions import meets
from torch_prstl.models.team import build_team, closest

Poses = Float[np.ndarray, "point drone state"]  # x and y come first

_LEGS_AT_ONCE = 2**21  # times a polygon's edges


def legs_met(model: Any, states: Float[np.ndarray, "point state"]) -> Bool[np.ndarray, " point"]:
    """Whether the leg that ends at each point meets a region's or a predicate's model."""
    ends = torch.tensor(states, dtype=torch.float32).T[:, None]
    starts = torch.cat([ends[..., :1], ends[..., :-1]], dim=2)
    pieces = zip(*(part.split(legs_at_once(model), dim=2) for part in (starts, ends)), strict=True)
    return torch.cat([meets(model, start.unbind(), end.unbind())[0] for start, end in pieces]).numpy()


def legs_at_once(model: Any) -> int:
    shape = getattr(model, "measure", model)
    return _LEGS_AT_ONCE // (shape.x0.shape[1] if hasattr(shape, "x0") else 1)


class Tracer:
    """Uses the simulator's own models, so that a route is judged as it would be in an episode."""

    def __init__(self, mission: Mission) -> None:
        self.mission, self._team = mission, build_team([mission], torch.device("cpu"))
        self._read = set(signals_of(mission.formula))

    def models(self, drone: int) -> dict[str, Any]:
        """Of each region and predicate that the formula reads, and that this drone can make true."""
        signals = self.mission.signals
        own = zip(signals.names[signals.uncertain :], signals.readers[drone][signals.uncertain :], strict=True)
        each = zip(own, self._team.worlds[drone].regions, strict=True)
        return {name: model for (name, is_reader), model in each if is_reader and name in self._read}

    def signals(self, poses: Poses) -> Bool[np.ndarray, "drone signal point"]:
        """In the order of the mission's signals. No target is seen."""
        index = {name: at for at, name in enumerate(self.mission.signals.names)}
        trace = np.zeros((poses.shape[1], len(index), len(poses)), dtype=bool)
        for drone in range(poses.shape[1]):
            for name, model in self.models(drone).items():
                trace[drone, index[name]] = legs_met(model, poses[:, drone])
        return trace

    def pairs(self) -> Sequence[tuple[int, int]]:
        """The drones that must keep apart."""
        return [] if self._team.separation is None else list(combinations(range(len(self._team.worlds)), 2))

    def too_close(self, poses: Poses) -> Bool[np.ndarray, "pair point"]:
        """For each of `pairs`, on the legs that end at each point."""
        if self._team.separation is None:
            return np.zeros((0, len(poses)), dtype=bool)
        places, (one, other) = torch.tensor(poses[..., :2], dtype=torch.float32), torch.tensor(self.pairs()).T
        ends = places[:, one] - places[:, other]
        gaps = closest(torch.cat([ends[:1], ends[:-1]]).unbind(-1), ends.unbind(-1))
        return (gaps < self._team.separation).T.numpy()

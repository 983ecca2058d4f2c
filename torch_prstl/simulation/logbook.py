"""What is kept of a flight, so that it can be shown again without the planner that flew it."""

import base64
import io
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor
from torch.nn.functional import pad

from torch_prstl.simulation.recording import Recording

# A lone drone is stored without this dimension.
_DRONE_DIMENSIONS = {"controls": 2, "seen": 1, "poses": 2}


@dataclass(frozen=True)
class Logbook:
    """One episode, from step 0 to its last. The hidden targets and the gusts follow from its seed and number."""

    success: bool
    controls: Int[Tensor, "step drone"]
    seen: Bool[Tensor, "drone target time"]
    scores: Float[Tensor, " time"]
    poses: Float[Tensor, "time drone state"] | None  # None where they follow from the controls

    @property
    def steps(self) -> int:
        return len(self.controls)

    @classmethod
    def of(cls, flights: Recording, row: int) -> "Logbook":
        end = int(flights.steps[row]) + 1
        curves = flights.seen[row, ..., :end], flights.satisfaction[row, :end], flights.poses[row, :end]
        return cls(bool(flights.success[row]), flights.controls[row, : end - 1], *curves)


class Logbooks(NamedTuple):
    """The same of many episodes, to the horizon."""

    controls: Int[Tensor, "episode horizon drone"]
    seen: Bool[Tensor, "episode drone target time"]
    scores: Float[Tensor, "episode time"]
    poses: Float[Tensor, "episode time drone state"] | None


def pack(flights: Recording, rows: slice, with_poses: bool) -> str:
    """The logbooks of some rows, as a compressed NumPy archive in base 64."""
    end = int(flights.steps[rows].max()) + 1
    controls = flights.controls[rows, : end - 1].numpy()
    arrays: dict = {
        "controls": controls.astype(np.min_scalar_type(controls.max(initial=0))),
        "seen": flights.seen[rows, ..., :end].numpy(),
        "scores": flights.satisfaction[rows, :end].half().numpy(),
    }
    if with_poses:
        arrays["poses"] = flights.poses[rows, :end].numpy()
    if controls.shape[-1] == 1:
        arrays |= {name: arrays[name].squeeze(dim) for name, dim in _DRONE_DIMENSIONS.items() if name in arrays}
    archive = io.BytesIO()
    np.savez_compressed(archive, **arrays)
    return base64.b64encode(archive.getvalue()).decode()


def unpack(packed: str, row: int, success: bool, steps: int) -> Logbook:
    controls, seen, scores, poses = _arrays(packed)
    known = slice(steps + 1)
    return Logbook(
        success,
        controls[row, :steps],
        seen[row, ..., known],
        scores[row, known],
        None if poses is None else poses[row, known],
    )


def unpack_all(packed: str, horizon: int) -> Logbooks:
    controls, seen, scores, poses = _arrays(packed)
    more, held = horizon - controls.shape[1], torch.arange(horizon + 1).clamp(max=controls.shape[1])
    return Logbooks(
        pad(controls, (0, 0, 0, more)), pad(seen, (0, more)), scores[:, held], None if poses is None else poses[:, held]
    )


def _arrays(packed: str) -> Logbooks:
    with np.lib.npyio.NpzFile(io.BytesIO(base64.b64decode(packed)), allow_pickle=False) as archive:
        arrays = {name: torch.from_numpy(archive[name]) for name in archive}
    if arrays["controls"].ndim == 2:
        arrays |= {name: arrays[name].unsqueeze(dim) for name, dim in _DRONE_DIMENSIONS.items() if name in arrays}
    return Logbooks(arrays["controls"].long(), arrays["seen"], arrays["scores"].float(), arrays.get("poses"))

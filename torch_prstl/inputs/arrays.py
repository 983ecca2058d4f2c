"""Arrays as callers give them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor


def as_tensor(value: Any, what: str) -> Tensor:
    if isinstance(value, Tensor):
        return value.detach()
    try:
        return torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise ValueError(f"{what}: must be an array of numbers, not {value!r:.60}") from None


def as_controls(controls: Tensor, counts: Sequence[int], what: str) -> Tensor:
    """The last dimension runs over the drones, which have so many controls each."""
    counted = torch.tensor(counts, device=controls.device)
    if not ((controls >= 0) & (controls < counted) & (controls == controls.long())).all():
        raise ValueError(f"{what}: must be {control_range(counts)}")
    return controls.long()


def control_range(counts: Sequence[int]) -> str:
    if len(set(counts)) == 1:
        return f"whole numbers from 0 to {counts[0] - 1}, indices of the agent's controls"
    return f"whole numbers from 0 to {[count - 1 for count in counts]}, indices of each drone's controls"

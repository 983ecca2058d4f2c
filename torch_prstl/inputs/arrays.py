"""Arrays as callers give them."""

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


def as_controls(controls: Tensor, count: int, what: str) -> Tensor:
    if not ((controls >= 0) & (controls < count) & (controls == controls.long())).all():
        raise ValueError(f"{what}: must be whole numbers from 0 to {count - 1}, indices of the agent's controls")
    return controls.long()

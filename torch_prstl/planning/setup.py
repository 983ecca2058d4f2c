"""What a planner works out for one mission before take-off, kept so that further episodes need not repeat it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Int
from torch import Tensor

from torch_prstl.runtime.tensors import leaves
from torch_prstl.runtime.transfers import fetched

# Results by name. It holds only for one mission, one set of planner settings, one device and one version of the code.
Setup = dict[str, list[np.ndarray]]


def recalled(
    setups: Sequence[Setup], names: Sequence[str] | str, compute: Callable[[Int[Tensor, " some"]], Any], like: Tensor
) -> list[Tensor]:
    """The tensors that each set-up holds under its name, with a row for each set-up, on the device of `like`.

    `compute` is called once, with the places of the set-ups that lack them, and gives a tree of tensors for those.
    """
    slots = list(zip(setups, [names] * len(setups) if isinstance(names, str) else names, strict=True))
    missing = [place for place, (setup, name) in enumerate(slots) if name not in setup]
    if missing:
        computed = compute(torch.tensor(missing, device=like.device))
        arrays = [tensor.numpy() for tensor in leaves(fetched(computed))]
        for row, (setup, name) in enumerate(slots[place] for place in missing):
            setup[name] = [array[row : row + 1].copy() for array in arrays]
    columns = zip(*(setup[name] for setup, name in slots), strict=True)
    return [torch.from_numpy(np.concatenate(column)).to(like.device) for column in columns]

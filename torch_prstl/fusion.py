"""A hint to torch.compile about what to keep in memory."""

import torch
from torch import Tensor


def stored(tensor: Tensor) -> Tensor:
    """The same values, computed once. Unprompted, the compiler may recompute a small tensor within a large loop."""
    if not torch.compiler.is_compiling():
        return tensor
    # A strided view needs real memory behind it.
    tensor = tensor.clone(memory_format=torch.contiguous_format)
    return tensor.as_strided(tensor.shape, tensor.stride())

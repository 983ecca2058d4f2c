"""Copies between the host and a device, with as few waits as can be."""

import torch
from torch import Tensor

from torch_prstl.runtime.device import as_current
from torch_prstl.runtime.tensors import Tree, leaves, map_tensors


def fetched(tree: Tree) -> Tree:
    """On the host, after one wait: a stream's copies end in order, so only the last need block."""
    left = sum(tensor.numel() > 0 for tensor in leaves(tree))

    def fetch(tensor: Tensor) -> Tensor:
        nonlocal left
        left -= tensor.numel() > 0
        return tensor.to("cpu", non_blocking=left > 0)

    with as_current(next((tensor.device for tensor in leaves(tree) if not tensor.is_cpu), torch.device("cpu"))):
        return map_tensors(fetch, tree)


def send(values: Tensor, place: Tensor) -> Tensor:
    """Copy to `place` without a wait. Only pinned memory allows that."""
    crosses = values.device.type == "cpu" and place.device.type != "cpu"
    if crosses:
        with as_current(place.device):
            values = values.new_empty(place.shape, dtype=place.dtype, pin_memory=True).copy_(values)
    return place.copy_(values, non_blocking=crosses)

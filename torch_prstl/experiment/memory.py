"""How many episodes fit on a device at once."""

import torch

from torch_prstl.planning.device import free_bytes

_MOST_ON_GPU = 16_384
_MOST_ON_CPU = 512  # a larger batch is no faster there
_CPU_BYTES = 2**30
_HEADROOM = 0.6  # the share of free memory that a batch is planned to take
_ALLOCATION_FAILURES = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc", "alloc_failed")


def most_episodes(device: torch.device) -> int:
    return _MOST_ON_CPU if device.type == "cpu" else _MOST_ON_GPU


def fitting_episodes(device: torch.device, episode_bytes: int, sharers: int) -> int:
    """At least 1. `sharers` is the number of workers on this device."""
    budget = _HEADROOM * free_bytes(device, sharers)
    if device.type == "cpu":
        budget = min(_CPU_BYTES, budget)
    return max(1, min(most_episodes(device), int(budget // max(episode_bytes, 1))))


def is_out_of_memory(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    said = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _ALLOCATION_FAILURES)
    return said or is_out_of_memory(error.__cause__)

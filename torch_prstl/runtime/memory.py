"""How much memory a device has free, and how many episodes fit in it at once."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import NamedTuple

import psutil
import torch

_MOST_ON_GPU = 16_384
_MOST_ON_CPU = 512  # a larger batch is no faster there, if all its episodes search at every step
_MOST_SELDOM_ON_CPU = 4096
_CPU_BYTES = 3 << 29
_HEADROOM = 0.6  # the share of free memory that a batch is planned to take
# A CPU works on as many rows at once as keep a step's tensors near its cache.
CPU_ELEMENTS = 6_000_000
# Compiled code never stores the largest of those tensors, which run over [candidate, particle].
COMPILED_CPU_ELEMENTS = 24_000_000
_ALLOCATION_FAILURES = ("out of memory", "can't allocate memory", "not enough memory", "bad_alloc", "alloc_failed")


class Footprint(NamedTuple):
    """What sizes a batch."""

    on_gpu: int  # bytes for each episode
    on_cpu: int
    searches_seldom: bool = False  # only a few episodes search at each step, so a search is of few rows


@contextmanager
def collection_paused() -> Iterator[None]:
    collects = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collects:
            gc.enable()


def rows_at_once(elements_per_row: int, compiled: bool, device: torch.device) -> int:
    """How many rows of a batch one tensor operation should take. A GPU takes them all."""
    fitting = max(2, (COMPILED_CPU_ELEMENTS if compiled else CPU_ELEMENTS) // elements_per_row)
    return 1 << (fitting.bit_length() - 1) if device.type == "cpu" else sys.maxsize


def most_episodes(device: torch.device, footprint: Footprint) -> int:
    if device.type != "cpu":
        return _MOST_ON_GPU
    return _MOST_SELDOM_ON_CPU if footprint.searches_seldom else _MOST_ON_CPU


def fitting_episodes(device: torch.device, footprint: Footprint, sharers: int) -> int:
    """At least 1. `sharers` is the number of workers on this device."""
    budget = _HEADROOM * free_bytes(device, sharers)
    each = footprint.on_gpu
    if device.type == "cpu":
        budget, each = min(_CPU_BYTES, budget), footprint.on_cpu
    return max(1, min(most_episodes(device, footprint), int(budget // max(each, 1))))


def is_out_of_memory(error: BaseException | None) -> bool:
    if error is None:
        return False
    if isinstance(error, MemoryError | torch.OutOfMemoryError):
        return True
    said = isinstance(error, RuntimeError) and any(sign in str(error).lower() for sign in _ALLOCATION_FAILURES)
    # torch.compile wraps what went wrong within it.
    return said or is_out_of_memory(error.__cause__) or is_out_of_memory(getattr(error, "inner_exception", None))


def free_bytes(device: torch.device, sharers: int = 1) -> int:
    """The memory that this process may still take, if `sharers` processes use the device."""
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        return torch.cuda.mem_get_info(device)[0] // sharers + cached
    used = psutil.Process().memory_info()
    free = [psutil.virtual_memory().available // sharers]
    if sys.platform == "linux":
        free += [
            limit // sharers - used.rss for limit in cgroup_limits(Path("/proc/self/cgroup"), Path("/sys/fs/cgroup"))
        ]
        for kind, taken in ((psutil.RLIMIT_AS, used.vms), (psutil.RLIMIT_DATA, used.data)):
            if (limit := psutil.Process().rlimit(kind)[0]) != psutil.RLIM_INFINITY:
                free.append(limit - taken)
    return min(free)


def cgroup_limits(membership: Path, root: Path) -> Iterator[int]:
    """The memory limits of a process's control group and those above it, as containers and Slurm set them."""
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if controllers and "memory" not in controllers.split(","):
                continue
            top, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
            own = Path(path.lstrip("/"))
            for group in (own, *own.parents):
                with suppress(OSError, ValueError):  # not mounted here, or "max"
                    yield int((top / group / name).read_text())

"""Choosing a device, and how much memory it has free."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch


def resolve_device(device: str | torch.device) -> torch.device:
    """`auto` takes a GPU when there is one."""
    name = str(device)
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    if name == "auto":
        return torch.device("cuda" if gpus else "cpu")
    kind, _, number = name.partition(":")
    if kind not in ("cpu", "cuda") or (":" in name and not number.isdecimal()):
        raise ValueError(f"device: {name!r} is not a device; use auto, cpu, cuda or cuda:N")
    if kind == "cuda" and int(number or 0) >= gpus:
        found = f"only {gpus} (numbered from 0)" if gpus else "no CUDA GPU"
        raise ValueError(f"device: {name} was asked for, but PyTorch finds {found}; use device=cpu or device=auto")
    return torch.device("cpu") if kind == "cpu" else torch.device(kind, int(number)) if number else torch.device(kind)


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

"""Choosing a device, naming it, and saying why a GPU that is there cannot be used."""

import logging
import os
import shutil
import subprocess
from contextlib import AbstractContextManager, nullcontext, suppress
from functools import cache
from typing import Any

import torch

_LOG = logging.getLogger(__name__)
_QUERY = ("--query-gpu=name,driver_version", "--format=csv,noheader")
_BUILDS = "pytorch.org/get-started lists the builds"
_OLDER_BUILD = "install PyTorch 2.14 or earlier in its build for CUDA 12.6 (cu126)"


def resolve_device(device: str | torch.device, instead: str = "device=cpu or device=auto") -> torch.device:
    """`auto` takes a GPU when there is one that works, and warns of one that does not."""
    name = str(device)
    kind, _, number = name.partition(":")
    if name != "auto" and (kind not in ("cpu", "cuda") or (":" in name and not number.isdecimal())):
        raise ValueError(f"device: {name!r} is not a device; use auto, cpu, cuda or cuda:N")
    if kind == "cpu":
        return torch.device("cpu")
    gpus = torch.cuda.device_count() if torch.cuda.is_available() else 0
    index = int(number or 0)
    fault = _unreachable() if not gpus else _unsupported(index) if index < gpus else None
    if name == "auto":
        if fault:
            _warn_once(f"Running on the CPU, since {fault}.")
        return torch.device("cuda" if gpus and not fault else "cpu")
    if fault:
        raise ValueError(f"device: {name} was asked for, but {fault}")
    if index >= gpus:
        found = f"only {gpus} (numbered from 0)" if gpus else "no CUDA GPU"
        raise ValueError(f"device: {name} was asked for, but PyTorch finds {found}; use {instead}")
    return torch.device(kind, index) if number else torch.device(kind)


def as_current(device: torch.device) -> AbstractContextManager[Any]:
    """Streams, pinned memory and the compiler use the current GPU, and so would open a context on GPU 0 as well."""
    return torch.cuda.device(device) if device.type == "cuda" else nullcontext()


def device_name(device: torch.device) -> str:
    return f"{device} ({torch.cuda.get_device_name(device)})" if device.type == "cuda" else str(device)


@cache
def _warn_once(message: str) -> None:
    _LOG.warning("%s", message)


def _unreachable() -> str | None:
    """Why PyTorch finds no GPU, if NVIDIA's own tool does."""
    tool, listed = shutil.which("nvidia-smi"), ""
    if tool and os.environ.get("CUDA_VISIBLE_DEVICES") not in ("", "-1"):
        with suppress(OSError, subprocess.SubprocessError):
            listed = subprocess.run([tool, *_QUERY], capture_output=True, text=True, timeout=10, check=True).stdout
    card, _, driver = listed.strip().partition("\n")[0].rpartition(", ")
    if not card:
        return None
    if torch.version.cuda is None:
        return f"this PyTorch is built without CUDA and cannot use the {card}; install a CUDA build ({_BUILDS})"
    return (
        f"this PyTorch, built for CUDA {torch.version.cuda}, cannot reach the {card} through driver {driver}; "
        f"update the driver (CUDA 13 needs 580), or {_OLDER_BUILD} ({_BUILDS})"
    )


def _unsupported(index: int) -> str | None:
    """A binary kernel serves its own generation from its level up, and PTX ("compute_") every later card."""
    built = [
        name.rstrip("af").split("_") for name in torch.cuda.get_arch_list() if name.startswith(("sm_", "compute_"))
    ]
    if not built:
        return None
    major, minor = torch.cuda.get_device_capability(index)
    older = [(kind, int(level) // 10) for kind, level in built if int(level) <= 10 * major + minor]
    if any(kind == "compute" or generation == major for kind, generation in older):
        return None
    remedy = "install a newer PyTorch, built for a newer CUDA" if older else _OLDER_BUILD
    card = f"{torch.cuda.get_device_name(index)} (compute capability {major}.{minor})"
    return f"this PyTorch has no kernels for the {card}; {remedy} ({_BUILDS})"

"""Tells a fault of the device from a fault of the cell that it was flying."""

import torch

# CUDA's errors after which a process cannot use the device again, in PyTorch's words.
_FATAL = (
    "illegal memory access",
    "illegal instruction",
    "misaligned address",
    "device-side assert",
    "unspecified launch failure",
    "launch timed out",
    "uncorrectable ecc error",
    "uncorrectable nvlink error",
    "hardware stack error",
    "invalid program counter",
    "busy or unavailable",
)


class DeviceLost(OSError):
    """The process can do no more on its device. What it was flying has not failed, and can be flown elsewhere."""


def is_device_lost(error: BaseException, device: torch.device) -> bool:
    """Such an error is returned by every later call, so one that is not known by its words shows in a wait."""
    if _is_known_as_fatal(error):
        return True
    try:
        if device.type == "cuda":
            torch.cuda.synchronize(device)
    except RuntimeError:
        return True
    return False


def _is_known_as_fatal(error: BaseException | None) -> bool:
    while error is not None:
        text = str(error).lower()
        if isinstance(error, RuntimeError) and "cuda" in text and any(sign in text for sign in _FATAL):
            return True
        error = error.__cause__ or getattr(error, "inner_exception", None)  # PyTorch's compiler wraps it thus
    return False

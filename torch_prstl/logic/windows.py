"""Folds over sliding windows of the last dimension. Each gives `count` windows of `width` steps."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

Steps = Float[Tensor, "... _time"]

# Up to this many terms, a fused direct fold beats scans, which the compiler cannot fuse.
DIRECT_TERMS = 8192


def log_add(a: Tensor, b: Tensor) -> Tensor:
    """log(e^a + e^b). Unlike torch.logaddexp it rounds the same way wherever an element stands in a batch."""
    gap = torch.where(a == b, 0.0, -(a - b).abs())
    return torch.maximum(a, b) + gap.exp().log1p()


class Monoid(NamedTuple):
    neutral: float
    combine: Callable[[Tensor, Tensor], Tensor]
    reduce: Callable[[Tensor, int], Tensor]
    scan: Callable[[Tensor, int], Tensor]


SUM = Monoid(0.0, torch.add, torch.sum, torch.cumsum)
PRODUCT = Monoid(1.0, torch.mul, torch.prod, torch.cumprod)
LOG_SUM = Monoid(-torch.inf, log_add, torch.logsumexp, torch.logcumsumexp)


def fit(steps: Steps, length: int, fill: float) -> Steps:
    """Cut or pad to `length`."""
    missing = length - steps.shape[-1]
    return pad(steps, (0, missing), value=fill) if missing > 0 else steps[..., :length]


def fold(monoid: Monoid, steps: Steps, width: int, count: int) -> Steps:
    """Combine each window, in time that does not depend on `width`."""
    if count == 1:
        return monoid.reduce(steps[..., :width], -1)[..., None]
    if width == 1:
        return fit(steps, count, monoid.neutral)
    if torch.compiler.is_compiling() and count * width <= DIRECT_TERMS:
        return monoid.reduce(fit(steps, count + width - 1, monoid.neutral).unfold(-1, width, 1), -1)
    # van Herk: a window is the end of one block and the start of the next. Nothing is subtracted or
    # divided, so zeros and infinities are safe.
    blocks = -(-count // width)
    ends = fit(steps, blocks * width, monoid.neutral).unflatten(-1, (blocks, width))
    ends = monoid.scan(ends.flip(-1), -1).flip(-1)
    starts = fit(steps[..., width:], blocks * width, monoid.neutral).unflatten(-1, (blocks, width))
    starts = pad(monoid.scan(starts[..., :-1], -1), (1, 0), value=monoid.neutral)
    return monoid.combine(ends, starts).flatten(-2)[..., :count]


def fold_in_order(
    compose: Callable[[list[Tensor], list[Tensor]], list[Tensor]],
    steps: list[Tensor],
    fills: list[float],
    width: int,
    count: int,
) -> list[Tensor]:
    """Combine each window under an associative `compose` that need not commute, by doubling."""
    block = [fit(part, count + width - 1, fill) for part, fill in zip(steps, fills, strict=True)]
    total: list[Tensor] = []
    size, covered = 1, 0
    while covered < width:
        if width & size:
            piece = [part[..., covered : covered + count] for part in block]
            total = compose(total, piece) if covered else piece
            covered += size
        if covered < width:
            block = compose([part[..., :-size] for part in block], [part[..., size:] for part in block])
            size *= 2
    return total

"""A probability carried as log p and log(1 − p), so that neither end of [0, 1] loses precision."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

# A log p above this has lost its complement to underflow.
NEARLY_CERTAIN = -1e-30


class Lazy:
    """A tensor computed on first use. Most subformulas are only ever asked for one of their two logs."""

    def __init__(self, compute: Callable[[], Tensor]) -> None:
        self.compute = compute
        self.value: Tensor | None = None

    def __call__(self) -> Tensor:
        if self.value is None:
            self.value = self.compute()
        return self.value


class Chance:
    """`yes()` is log p and `no()` is log(1 − p). A side is `faint` if its probability may be too small for a float."""

    def __init__(self, yes: Lazy, no: Lazy, yes_faint: bool = False, no_faint: bool = False) -> None:
        self.yes, self.no = yes, no
        self.yes_faint, self.no_faint = yes_faint, no_faint

    def negated(self) -> "Chance":
        return Chance(self.no, self.yes, self.no_faint, self.yes_faint)

    def map(self, change: Callable[[Tensor], Tensor]) -> "Chance":
        """The same selection or reshaping of both sides."""
        return Chance(Lazy(lambda: change(self.yes())), Lazy(lambda: change(self.no())), self.yes_faint, self.no_faint)

    def probability(self) -> Tensor:
        """p, which is exactly 0 or 1 only where it truly is."""
        yes = self.yes()
        return torch.maximum(_exp_above_zero(yes).clamp_(max=1 - torch.finfo(yes.dtype).eps / 2), yes.clone().eq_(0))


def from_probability(p: Tensor) -> Chance:
    return Chance(Lazy(lambda: p.log()), Lazy(lambda: (-p).log1p()))


def from_log_miss(no: Tensor) -> Chance:
    return Chance(Lazy(lambda: complement(no)), Lazy(lambda: no))


def from_truth(holds: Tensor, like: Tensor) -> Chance:
    true, false = like.new_zeros(()), like.new_full((), -torch.inf)
    return Chance(Lazy(lambda: torch.where(holds, true, false)), Lazy(lambda: torch.where(holds, false, true)))


def from_product(yes: Lazy, sum_of_misses: Callable[[], Tensor], no_faint: bool) -> Chance:
    """A product of probabilities. Next to 1, its complement is the sum of its factors' complements."""

    def no() -> Tensor:
        plain = complement(yes())
        return torch.where(yes() > NEARLY_CERTAIN, sum_of_misses(), plain) if no_faint else plain

    return Chance(yes, Lazy(no), True, no_faint)


def complement(log_p: Tensor) -> Tensor:
    """log(1 − p) from log p. It is exactly 0 only where p is, so certainty can be read from either side."""
    return log_one_minus(_exp_above_zero(log_p), one_minus(log_p))


def _exp_above_zero(log_p: Tensor) -> Tensor:
    """p, which never underflows to 0. Comparing in place gives floats, which are far faster than masks."""
    least = math.log(torch.finfo(log_p.dtype).tiny) + 1
    return log_p.clamp(min=least).exp_().mul_(log_p.clone().gt_(-torch.inf))


def one_minus(log_p: Tensor) -> Tensor:
    """1 − p from log p."""
    if not _by_series(log_p):
        return -log_p.expm1()
    return torch.where(log_p > -0.02, log_p * (-1 - log_p * (1 / 2 + log_p * (1 / 6))), 1 - log_p.exp())


def log_one_minus(p: Tensor, rest: Tensor) -> Tensor:
    """log(1 − p), from whichever of p and `rest` = 1 − p is small enough to be accurate."""
    if not _by_series(p):
        return torch.where(p < 0.5, (-p).log1p(), rest.log())
    return torch.where(p < 0.02, p * (-1 - p * (1 / 2 + p * (1 / 3))), rest.log())


def _by_series(like: Tensor) -> bool:
    # The compiler turns expm1 into exp − 1 on a CPU, which loses small values. Series are also faster there.
    return torch.compiler.is_compiling() and like.dtype != torch.float64

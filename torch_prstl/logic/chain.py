"""Product semantics that allow for overlapping windows.

Neighbouring values of `F[0,40] a` share 40 of their 41 steps, and the paper multiplies them as if they shared
none. Here each subformula is a two-state Markov chain over time, and G multiplies the chances of staying true.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torch_prstl.logic.chance import Chance, Lazy, complement, from_product
from torch_prstl.logic.formula import Threshold
from torch_prstl.logic.product import ProductAlgebra
from torch_prstl.logic.windows import LOG_SUM, SUM, fit, fold


class Link:
    """For an event E over time: `forward()[k]` is log P(E[k+1] | E[k]), and `backward()[k]` is log P(E[k] | E[k+1])."""

    def __init__(self, forward: Lazy, backward: Lazy) -> None:
        self.forward, self.backward = forward, backward


class Chain:
    """A subformula's chances, and the links of its being true and of its being false."""

    def __init__(self, chance: Chance, true: Link, false: Link, memoryless: bool = False) -> None:
        self.chance, self.true, self.false, self.memoryless = chance, true, false, memoryless


class ChainAlgebra:
    """Exact for G over F, and F over G, while no more than one stretch of failure fits in the outer window.

    Traces must reach the formula's horizon. Until and P are taken as independent from step to step.
    """

    def __init__(self, product: ProductAlgebra) -> None:
        self.product = product

    def constant(self, value: bool, count: int) -> Chain:
        return _memoryless(self.product.constant(value, count))

    def name(self, name: str, first: int, count: int) -> Chain:
        return _memoryless(self.product.name(name, first, count))

    def negate(self, inner: Chain) -> Chain:
        return Chain(inner.chance.negated(), inner.false, inner.true, inner.memoryless)

    def conjoin(self, parts: Sequence[Chain]) -> Chain:
        chance = self.product.conjoin([part.chance for part in parts])
        if all(part.memoryless for part in parts):
            return _memoryless(chance)
        forward = Lazy(lambda: reduce(torch.add, [part.true.forward() for part in parts]))
        backward = Lazy(lambda: reduce(torch.add, [part.true.backward() for part in parts]))
        return _linked(chance, Link(forward, backward))

    def always(self, inner: Chain, first: int, width: int, count: int) -> Chain:
        def yes() -> Tensor:
            return fit(inner.chance.yes(), count, 0.0) + fold(SUM, inner.true.forward(), width - 1, count)

        if inner.memoryless or width == 1:
            chance = self.product.always(inner.chance, first, width, count)
        else:
            misses = Lazy(lambda: fold(LOG_SUM, inner.chance.no(), width, count))
            chance = from_product(Lazy(yes), misses, inner.chance.no_faint)
        forward = Lazy(lambda: fit(inner.true.forward()[..., width - 1 :], count - 1, 0.0))
        return _linked(chance, Link(forward, Lazy(lambda: fit(inner.true.backward(), count - 1, 0.0))))

    def until(self, hold: Chain, goal: Chain, first: int, width: int, count: int) -> Chain:
        return _memoryless(self.product.until(hold.chance, goal.chance, first, width, count))

    def threshold(self, node: Threshold, inner: Chain, first: int, count: int) -> Chain:
        return _memoryless(self.product.threshold(node, inner.chance, first, count))


def _memoryless(chance: Chance) -> Chain:
    def link(side: Lazy) -> Link:
        return Link(Lazy(lambda: side()[..., 1:]), Lazy(lambda: side()[..., :-1]))

    return Chain(chance, link(chance.yes), link(chance.no), True)


def _linked(chance: Chance, true: Link) -> Chain:
    """Complete a chain by Bayes' rule: P(true next | false now) = P(true next) P(false now | true next) / P(false now)."""

    def stays_false(here: slice, there: slice, stays_true: Lazy) -> Tensor:
        no_here, no_there = chance.no()[..., here], chance.no()[..., there]
        turns = chance.yes()[..., there] + complement(stays_true()) - no_here
        # Independence is the lower bound, and the answer where either value is certain.
        linked = torch.maximum(complement(turns.clamp(max=0)), no_there)
        return torch.where((no_here == -torch.inf) | (no_there == -torch.inf), no_there, linked)

    earlier, later = slice(None, -1), slice(1, None)
    forward = Lazy(lambda: stays_false(earlier, later, true.backward))
    return Chain(chance, true, Link(forward, Lazy(lambda: stays_false(later, earlier, true.forward))))

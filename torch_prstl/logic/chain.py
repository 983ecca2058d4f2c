"""Product semantics that allow for overlapping windows.

Neighbouring values of `F[0,40] a` share 40 of their 41 steps, and the paper multiplies them as if they shared
none. Here each subformula is a two-state Markov chain over time, and G multiplies the chances of staying true.
"""

from collections.abc import Sequence
from functools import reduce

import torch
from torch import Tensor

from torch_prstl.logic.chance import Chance, Lazy, from_product, log_one_minus, one_minus
from torch_prstl.logic.formula import Threshold
from torch_prstl.logic.product import ProductAlgebra
from torch_prstl.logic.windows import LOG_SUM, SUM, fit, fold
from torch_prstl.runtime.tensors import stored


class Link:
    """For an event E over time: `forward()[k]` is log P(E[k+1] | E[k]), and `backward()[k]` is log P(E[k] | E[k+1])."""

    def __init__(self, forward: Lazy, backward: Lazy) -> None:
        self.forward, self.backward = forward, backward


class Chain:
    """A subformula's chances, and the links of its being true and of its being false."""

    def __init__(self, chance: Chance, true: Link, false: Link, independent: bool = False) -> None:
        self.chance, self.true, self.false, self.independent = chance, true, false, independent


class ChainAlgebra:
    """Exact for G over two overlapping windows of F, or F over two of G, and an approximation for more.

    Traces must reach the formula's horizon. Until and P are taken as independent from step to step.
    """

    def __init__(self, product: ProductAlgebra) -> None:
        self.product = product

    def constant(self, value: bool, count: int) -> Chain:
        return memoryless(self.product.constant(value, count))

    def name(self, name: str, first: int, count: int) -> Chain:
        return memoryless(self.product.name(name, first, count))

    def negate(self, inner: Chain) -> Chain:
        return Chain(inner.chance.negated(), inner.false, inner.true, inner.independent)

    def conjoin(self, parts: Sequence[Chain]) -> Chain:
        chance = self.product.conjoin([part.chance for part in parts])
        if all(part.independent for part in parts):
            return memoryless(chance)
        forward = Lazy(lambda: reduce(torch.add, [part.true.forward() for part in parts]))
        backward = Lazy(lambda: reduce(torch.add, [part.true.backward() for part in parts]))
        return _linked(chance, Link(forward, backward))

    def always(self, inner: Chain, first: int, width: int, count: int) -> Chain:
        def yes() -> Tensor:
            return fit(inner.chance.yes(), count, 0.0) + fold(SUM, inner.true.forward(), width - 1, count)

        if inner.independent or width == 1:
            chance = self.product.always(inner.chance, first, width, count)
        else:
            misses = Lazy(lambda: fold(LOG_SUM, inner.chance.no(), width, count))
            chance = from_product(Lazy(yes), misses, inner.chance.no_faint)
        forward = Lazy(lambda: fit(inner.true.forward()[..., width - 1 :], count - 1, 0.0))
        return _linked(chance, Link(forward, Lazy(lambda: fit(inner.true.backward(), count - 1, 0.0))))

    def until(self, hold: Chain, goal: Chain, first: int, width: int, count: int) -> Chain:
        return memoryless(self.product.until(hold.chance, goal.chance, first, width, count))

    def preceded(self, inner: Chain, steps: int) -> Chain:
        return memoryless(self.product.preceded(inner.chance, steps))

    def threshold(self, node: Threshold, inner: Chain, first: int, count: int) -> Chain:
        return memoryless(self.product.threshold(node, inner.chance, first, count))


def memoryless(chance: Chance) -> Chain:
    def link(side: Lazy) -> Link:
        return Link(Lazy(lambda: side()[..., 1:]), Lazy(lambda: side()[..., :-1]))

    return Chain(chance, link(chance.yes), link(chance.no), True)


def _linked(chance: Chance, true: Link) -> Chain:
    """Complete a chain by Bayes' rule: P(A | not B) = P(A) P(not B | A) / P(not B), for neighbours A and B."""
    holds, fails = Lazy(lambda: chance.yes().exp()), Lazy(lambda: stored(one_minus(chance.yes())))

    def stays_false(here: slice, there: slice, stays_true: Lazy) -> Tensor:
        holds_there, fails_there = holds()[..., there], fails()[..., there]
        # Independence bounds the answer, and is the answer where either value is certain.
        share = one_minus(stays_true()) / fails()[..., here]
        turns = holds_there * torch.where((share < 1) & (fails_there > 0), share, 1.0)
        stays = stored(log_one_minus(turns, torch.maximum(1 - turns, fails_there)))
        return torch.maximum(stays, chance.no()[..., there]) if chance.no_faint else stays

    earlier, later = slice(None, -1), slice(1, None)
    forward = Lazy(lambda: stays_false(earlier, later, true.backward))
    return Chain(chance, true, Link(forward, Lazy(lambda: stays_false(later, earlier, true.forward))))

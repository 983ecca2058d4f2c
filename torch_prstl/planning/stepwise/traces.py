"""Candidate traces, [row, signal, ..., time] in log(1 − p), and their scores."""

import math
from collections.abc import Sequence

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.logic.chain import Chain, ChainAlgebra, memoryless
from torch_prstl.logic.chance import Chance, Lazy, from_log_miss, log_one_minus, one_minus
from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import Formula, Implies, Name, Threshold
from torch_prstl.logic.product import ProductAlgebra, meets
from torch_prstl.logic.structure import caps
from torch_prstl.planning.beam.loop import take_beams
from torch_prstl.planning.task import Task
from torch_prstl.runtime.tensors import stored

Traces = Float[Tensor, "row signal *candidate time"]
Scores = Float[Tensor, "row conjunct *candidate"]
Ahead = Float[Tensor, "#signal time"]  # steps after the one being added

# What a broken P threshold is still worth, and what a met one may still lose.
LENIENCE = 1e-4
# The log score that stands for 0, so that a lost conjunct leaves the others their say.
LOST_CONJUNCT = -1e6


def as_misses(past: Float[Tensor, "row signal time"]) -> Float[Tensor, "row signal time"]:
    """Chances as log(1 − p)."""
    return torch.where(past > 0, (-past).log1p(), 0.0)


def relaxed_scores(task: Task, misses: Traces, last: Tensor, formulas: Sequence[Formula] = ()) -> Scores:
    """The log of the paper's Prob′ for each of `formulas`, or else each conjunct, on traces that end at time `last`."""
    evaluator = Evaluator(ProductAlgebra(_signals(task, misses), misses[:, 0], last), task.horizon + 1)
    return torch.stack([evaluator.values(formula).yes()[..., 0] for formula in formulas or task.conjuncts], 1)


def predicted_scores(task: Task, misses: Traces, formulas: Sequence[Formula] = ()) -> Scores:
    """Their log chances on traces that reach the horizon, allowing for overlapping windows."""
    evaluator = _Predictor(_LenientAlgebra(_signals(task, misses), misses[:, 0]), task.horizon + 1)
    return torch.stack([evaluator.values(formula).chance.yes()[..., 0] for formula in formulas or task.conjuncts], 1)


def _signals(task: Task, misses: Tensor) -> dict[str, Chance]:
    return {name: from_log_miss(misses[:, index]) for index, name in enumerate(task.signals)}


class _LenientAlgebra(ProductAlgebra):
    """P operators stay constraints, but candidates on the same side of one are ordered by how it would turn out."""

    def threshold(self, node: Threshold, inner: Chance, first: int, count: int) -> Chance:
        met = meets(inner, node.relation, node.bound)
        outcome = inner.negated() if caps(node) else inner
        yes = Lazy(lambda: torch.where(met, -LENIENCE * outcome.no().exp(), math.log(LENIENCE) + outcome.yes()))
        no = Lazy(lambda: torch.where(met, math.log(LENIENCE) + outcome.no(), -LENIENCE * outcome.yes().exp()))
        return Chance(yes, no)


class _Predictor(Evaluator[Chain]):
    """Reads each future chance of a sighting as what it is: the chance given that none came before."""

    def __init__(self, product: ProductAlgebra, length: int) -> None:
        super().__init__(ChainAlgebra(product), length)
        self.product = product

    def values(self, node: Formula, first: int = 0, count: int = 1) -> Chain:
        node = _without_certainty(node)
        if not (isinstance(node, Implies) and count > 1):
            return super().values(node, first, count)
        trigger = _without_certainty(node.left)
        if not isinstance(trigger, Name):
            return super().values(node, first, count)
        # In `G (tom -> F jerry)` the obligation arises once, at the first sighting to come.
        miss = self.product.name(trigger.name, first, count).no()
        uncertain = torch.where(miss == -torch.inf, 0.0, miss)
        unseen_before = (uncertain.cumsum(-1) - uncertain).clamp(max=0)
        neglected = stored(unseen_before + self.values(node.right, first, count).chance.no())
        seen = one_minus(miss)
        fails = seen * neglected.exp()
        holds = Lazy(lambda: log_one_minus(fails, miss.exp() + seen * one_minus(neglected)))
        return memoryless(Chance(holds, Lazy(lambda: fails.log())))


def _without_certainty(node: Formula) -> Formula:
    """No prediction of a noisy camera meets `P=1 [tom]`, but a sighting will. So it has the chance of `tom`."""
    certain = isinstance(node, Threshold) and node.bound == 1 and node.relation in ("=", ">=")
    return node.children[0] if certain and isinstance(node.children[0], Name) else node


def branch(
    misses: Float[Tensor, "row signal beam time"], latest: Float[Tensor, "row signal candidate"], ahead: Ahead
) -> Float[Tensor, "row signal beam _control time"]:
    """Each beam's trace, with each control's latest value joined to what team mates have put there."""
    beams = misses.shape[2]
    latest = latest.unflatten(2, (beams, latest.shape[2] // beams, 1))
    return torch.where(ahead[:, None, None] == 0, latest, 0.0) + misses[:, :, :, None]


def prune(
    misses: Float[Tensor, "row signal beam time"],
    latest: Float[Tensor, "row signal candidate"],
    chosen: Int[Tensor, "row beam"],
    parent: Int[Tensor, "row beam"],
    ahead: Ahead,
) -> Float[Tensor, "row signal beam time"]:
    """The traces of the `chosen` candidates, each of which extends the beam `parent`."""
    newest = stored(take_beams(latest, chosen))
    return torch.where(ahead[:, None] == 0, newest[..., None], 0.0) + take_beams(misses, parent)


def since(time: Tensor, steps: Tensor) -> Float[Tensor, " time"]:
    """Each step's time less `time`. As floats, which compiled loops compare much faster than int64."""
    return stored((torch.arange(steps.shape[-1], device=steps.device) - time).float())

"""Candidate traces, [row, signal, ..., time] in log(1 − p), and their scores."""

import math

import torch
from jaxtyping import Float
from torch import Tensor

from torch_prstl.logic.chain import ChainAlgebra
from torch_prstl.logic.chance import Chance, Lazy, from_log_miss
from torch_prstl.logic.evaluate import Evaluator
from torch_prstl.logic.formula import Threshold
from torch_prstl.logic.product import ProductAlgebra, meets
from torch_prstl.logic.structure import caps
from torch_prstl.planning.forward_search import Survivors, take_beams
from torch_prstl.planning.knobs import S
from torch_prstl.planning.task import Task

Traces = Float[Tensor, "row signal *candidate time"]
Scores = Float[Tensor, "row conjunct *candidate"]

# What a broken P threshold is still worth, and what a met one may still lose.
LENIENCE = 1e-4


def relaxed_scores(task: Task, misses: Traces, last: Tensor) -> Scores:
    """The log of the paper's Prob′ for each conjunct, on traces that end at time `last`."""
    return _scores(task, ProductAlgebra(_signals(task, misses), misses[:, 0], last))


def forecast_scores(task: Task, misses: Traces) -> Scores:
    """The log chance of each conjunct on traces that reach the horizon, allowing for overlapping windows."""
    product = _LenientAlgebra(_signals(task, misses), misses[:, 0])
    if not S["chain"]:
        return _scores(task, product)
    evaluator = Evaluator(ChainAlgebra(product), task.horizon + 1)
    return torch.stack([evaluator.values(conjunct).chance.yes()[..., 0] for conjunct in task.conjuncts], 1)


def _scores(task: Task, algebra: ProductAlgebra) -> Tensor:
    evaluator = Evaluator(algebra, task.horizon + 1)
    return torch.stack([evaluator.values(conjunct).yes()[..., 0] for conjunct in task.conjuncts], 1)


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


def branch(
    misses: Float[Tensor, "row signal beam time"], latest: Float[Tensor, "row signal beam control"], time: Tensor
) -> Float[Tensor, "row signal beam control time"]:
    """Each beam's trace, with each control's value at `time`."""
    return torch.where(_is(time, misses), latest[..., None], misses[:, :, :, None])


def prune(
    misses: Float[Tensor, "row signal beam time"],
    latest: Float[Tensor, "row signal beam control"],
    kept: Survivors,
    time: Tensor,
) -> Float[Tensor, "row signal beam time"]:
    """The survivors' traces."""
    newest = take_beams(latest.flatten(2), kept.candidate)
    return torch.where(_is(time, misses), newest[..., None], take_beams(misses, kept.parent))


def _is(time: Tensor, misses: Tensor) -> Tensor:
    return torch.arange(misses.shape[-1], device=misses.device) == time

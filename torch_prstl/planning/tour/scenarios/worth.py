"""What routes are worth, by the formula itself.

A route's chance is the product, over the independent groups of parts, of the share of scenarios in which the group
holds. That has far less variance than the share in which all hold, and it still ranks routes that leave some group
without a chance.

That is the value of flying blind. With hidden predicates a pilot can do much better, if a look shows it that it is
about to fail. Twin scenarios have the same luck, so their reports differ only because their targets do, and the first
step at which they differ is a *warning*. A failure that its twin does not share counts as *averted*, in part: the more,
the earlier the warning comes and the more time it leaves. So a look is worth what it tells of the outcome, and one that
all scenarios would see alike is worth nothing.
"""

import math
from functools import reduce
from operator import and_, or_
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic import bits
from torch_prstl.logic.bits import Bits, Trace
from torch_prstl.logic.terms import Kind, truths
from torch_prstl.planning.tour.constraints.risk import Bounds, overspending
from torch_prstl.planning.tour.interfaces import Scene
from torch_prstl.planning.tour.scenarios.parts import Group, Outcome, Parts
from torch_prstl.planning.tour.scenarios.sample import Scenarios
from torch_prstl.planning.tour.scenarios.traces import Traces, spliced
from torch_prstl.runtime.tensors import per_row

PerOption = Float[Tensor, "row option"]


class Worth(NamedTuple):
    objective: PerOption  # the log of the chance, with tie-breaks and the cost of overspent risk
    blind: PerOption  # the chance of success without replanning
    chance: PerOption  # and with the failures that replanning averts
    is_lost: Bool[Tensor, "row option"]  # some group has already failed in every scenario
    is_over: Bool[Tensor, "row option"]  # every group is already decided in every scenario
    parts: Float[Tensor, "row option part"]  # the blind chance of each
    failing: Bool[Tensor, "row option target scenario"]  # the target's group is yet to fail
    matters: Bool[Tensor, "row option target"]  # it is still undecided in some scenario
    risks: Float[Tensor, "row option step bound"]  # taken up to each step


def worth_of(parts: Parts, bounds: Bounds, scene: Scene, traces: Traces, scenarios: Scenarios) -> Worth:
    """Of a team's `traces`. The `bounds` are by part."""
    config = scene.config.worth
    now = scenarios.past.shape[2] - 1
    steps = traces.uncertain.shape[3]
    outcomes = parts.outcomes(_trace(parts, traces, scenarios), now)
    (rows, options, count), targets = outcomes[0].holds.shape, scenarios.luck.shape[2]
    blind = chance = scene.top_speed.new_ones(rows, options)
    failing = blind.new_zeros(rows, options, targets, count, dtype=torch.bool)
    objective = 0 * blind.double()
    matters = failing[..., 0].clone()
    is_lost = blind < 0
    is_over = blind > 0
    # Time that one group leaves over is of use to the others.
    haste = config.haste + config.shared_haste * (1 - 1 / len(parts.groups))
    misses, spare = 0 * blind, blind * steps
    for group in parts.groups:
        holds, when = outcome = reduce(and_, (outcomes[part] for part in group.parts))
        share = value = holds.sum(-1) / count
        if steps < parts.horizon - now and any(parts.terms[part].kind is not Kind.RELEASE for part in group.parts):
            share = value = share - (holds & (when > steps)).sum(-1) / (2 * count)  # these may go either way
        if group.is_hidden:
            value = share + _averted(scene, traces, group, outcome, group.last - now)
        elif all(parts.terms[part].kind in (Kind.UNTIL, Kind.ANY) for part in group.parts):
            misses = misses - share.log().where(share >= config.settled, 0)
            spare = spare.minimum(group.last - now - _finish(outcome))
        delay = torch.where(holds, when, -when).sum(-1) / (count * steps)  # a failure had better be late
        objective = objective + (value + 0.5 / count).double().log() - haste * delay
        blind = blind * share
        chance = chance * value
        is_open = (when > 0).any(-1)
        is_lost = is_lost | (~is_open & (share == 0))
        is_over = is_over & ~is_open
        for target in group.targets:
            failing[:, :, target] = ~holds & (when > 0)
            matters[:, :, target] = is_open
    chance = chance * _retried(scene, misses, spare) if len(parts.groups) > 1 else chance
    risks = _risks(parts, bounds, outcomes, steps)
    if len(bounds.budgets):
        objective = objective - overspending(risks[:, :, -1], scene.budgets, scene.config.constraints)
    shares = torch.stack([one.holds.sum(-1) / count for one in outcomes], -1)
    return Worth(objective, blind, chance, is_lost, is_over, shares, failing, matters, risks)


def _trace(parts: Parts, traces: Traces, scenarios: Scenarios) -> Trace:
    past, uncertain = scenarios.past, parts.signals.uncertain

    def literals(number: int) -> tuple[Bits, Bits]:
        signal, is_negated = divmod(number, 2)
        if signal < uncertain:
            return past[:, signal] ^ -is_negated, traces.uncertain[:, :, signal] ^ -is_negated
        return past[:, signal] ^ -is_negated, traces.regions[:, :, signal - uncertain, :, is_negated]

    shape = (*traces.regions.shape[:2], past.shape[2] + traces.regions.shape[3], past.shape[3])
    return spliced(literals, shape, parts.horizon, past.device)


def _averted(scene: Scene, traces: Traces, group: Group, outcome: Outcome, left: int) -> PerOption:
    """The chance that the group fails on the blind route, but that the pilot is warned and succeeds after all."""
    config, count = scene.config.worth, outcome.holds.shape[-1]
    warning = (
        1 + bits.first_true(reduce(or_, (traces.differences[:, :, target] for target in group.targets)))[:, :, None]
    )
    failure = outcome.when.masked_fill(outcome.holds, 0).unflatten(-1, (2, -1))
    is_unlike = (failure > 0) & ((failure != failure.flip(2)) | outcome.holds.view_as(failure).flip(2))
    notice = (failure - warning).clamp(min=0) / per_row(
        config.reaction_steps + config.reaction_turn / scene.scales.turn, failure
    )
    credit = (
        -(-notice).expm1()
        * (1 - warning / max(left, 1)).clamp(min=0)
        * (is_unlike & (warning <= traces.differences.shape[3]))
    )
    return credit.flatten(2).sum(-1) / count


def _finish(outcome: Outcome) -> PerOption:
    """The steps within which a group nearly always succeeds, if it does: the mean and two standard deviations."""
    count = outcome.holds.sum(-1).clamp(min=1)
    when = outcome.when.long() * outcome.holds
    mean = when.sum(-1) / count
    return torch.where(
        mean > 0, mean + 2 * (when.square().sum(-1) / count - mean.square()).clamp(min=0).sqrt(), -torch.inf
    )


def _retried(scene: Scene, misses: PerOption, spare: PerOption) -> PerOption:
    """How many times likelier a tour is to succeed, since it can turn back for a missed target in its `spare` steps.

    The `misses` are a Poisson count with this mean. This only corrects the score: `haste` ranks routes by their slack.
    """
    scales, mended = scene.scales, scene.config.worth.retry * misses
    retries = spare.clamp(min=0) / (math.tau / scales.turn + 2 * scales.sight / scales.speed)[:, None]
    return torch.special.gammaincc(1 + retries, mended) * mended.exp()


def _risks(parts: Parts, bounds: Bounds, outcomes: list[Outcome], steps: int) -> Float[Tensor, "row option step bound"]:
    """A bound limits only the failures that a sighting or a hidden predicate could cause."""
    like = outcomes[0].holds
    harms = truths(range(parts.signals.uncertain)) << 1
    counts = like.new_zeros(len(bounds.budgets), *like.shape[:2], steps + 2, dtype=torch.long)
    for part, bound in bounds.pairs:
        if parts.terms[part].literals & harms:
            holds, when = outcomes[part]
            counts[bound].scatter_add_(2, when.long().clamp(max=steps + 1), (~holds).long())
    counts = counts[..., 1:-1].movedim(0, -1)
    return torch.where(bounds.lasting, counts.cumsum(2), counts.cummax(2).values) / like.shape[-1]

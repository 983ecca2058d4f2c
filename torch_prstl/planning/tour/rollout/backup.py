"""The Bellman backup along a route, one look at a time.

Only the branch without events is searched; the `LeafValue` stands for every other. With S the chance of no event so
far, a route is worth

    Σ over its steps of S · Σ chance(event) · value(after that event)  +  S · value(after its last step).

A sighting is an event if it changes the state of some automaton.
"""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.planning.tour.automata.stack import exclusive
from torch_prstl.planning.tour.interfaces import Accrued, Estimate, Leaves, Prediction, Scene, Step
from torch_prstl.runtime.tensors import stored


def backup(step: Step, before: Accrued, prediction: Prediction) -> tuple[Accrued, Estimate]:
    """`BeliefRollout.score`. Tensors with an `outcome` have the miss first, and then each event."""
    scene, automata, mates, config = step.scene, step.automata, step.mates, step.scene.config
    states = stored(automata.read(before.states, step.met))
    verdicts = stored(automata.verdicts[states])
    accepts_if_idle = automata.accepts_if_idle[states]
    violated = (verdicts < 0) & automata.names_target
    is_fatal = violated.any(-1)

    # The value after each outcome.
    is_sure = (accepts_if_idle | (~automata.names_target & scene.enforced[:, None, None, None])).all(-1)
    is_miss = torch.arange(states.shape[2], device=states.device) == 0
    in_time = step.clock.time + is_miss <= scene.expiry[:, None, None]
    travel = prediction.travel if mates is None else torch.minimum(prediction.travel, mates.travel[:, None])
    assert step.leaf is not None
    value = step.leaf.value(automata, Leaves(scene.variant, states, travel))
    if mates is not None:
        teamwork = (config.team.teamwork * (scene.searchers > 1))[:, None, None]
        value = value + (1 - value) * teamwork * (verdicts >= 0).all(-1)
    value = stored(torch.where(is_sure, 1.0, value) * in_time)

    # The chance of each outcome.
    is_event = stored((states[:, :, 1:] != states[:, :, :1]).any(-1))
    chances = stored(automata.event_chances(prediction.detection, scene.world.false_alarm) * is_event)
    shares = stored(before.survival[..., None] * _outcome_chances(chances, is_fatal[:, :, 1:]))

    gains, spent = shares * value, before.spent
    culprits = torch.where(is_fatal[..., None], violated, ~accepts_if_idle & automata.names_target).float()
    losses = (shares - gains)[..., None] * culprits / culprits.sum(-1, keepdim=True).clamp(min=1)
    if len(step.bounds.budgets):
        breaking = (chances[..., None] * (violated[:, :, 1:] & ~violated[:, :, :1])).sum(2)
        spent = step.bounds.spend(spent, (breaking[..., None] * step.bounds.automata).sum(2))
    won = before.won + gains[..., 1:].sum(-1)
    lost = before.lost + losses[:, :, 1:].sum(2)
    after = Accrued(states[:, :, 0], shares[..., 0], won, lost, before.waited, spent)

    # If a sighting is an event only together with another, going on says that much less of each.
    genuine = (chances * automata.genuine)[..., None] * automata.members
    missed = torch.where(
        is_event[..., : genuine.shape[-1]], 1.0, genuine.sum(2) / prediction.detection.clamp(min=1e-30)
    )
    after, steps, waste = delay(scene, after, prediction, missed if mates is None else missed + mates.posts[:, None])
    chance = won + gains[..., 0]
    if prediction.claimed is not None:
        # What the mates will find is as good as found, so it does not pay to take it from them.
        worth = (value[..., 1 : 1 + missed.shape[-1]] - value[..., :1]).clamp(min=0)
        waste = waste - after.survival * (prediction.claimed * worth).sum(-1)
    objective = (chance - waste).double() - config.search.haste * steps.double()
    is_open = ((verdicts[:, :, 0] == 0) & automata.names_target).any(-1) & ~is_fatal[:, :, 0] & in_time[..., 0]
    searching = is_open & (after.survival > config.rollout.negligible)
    return after, Estimate(
        chance, objective, lost + losses[:, :, 0], missed, prediction.detection, prediction.travel, searching
    )


def delay(
    scene: Scene, accrued: Accrued, prediction: Prediction, missed: Float[Tensor, "row candidate target"]
) -> tuple[Accrued, Float[Tensor, "row candidate"], Float[Tensor, "row candidate"]]:
    """The sums with this step's wait added; the expected steps until a sought target is seen; and the waste."""
    wanted = (missed > 0) & scene.sought[:, None]
    way = torch.where(wanted, prediction.travel[..., : missed.shape[-1]], torch.inf).amin(-1)
    waits = wanted.any(-1)
    accrued = accrued._replace(waited=accrued.waited + accrued.survival * waits)
    steps = accrued.waited + accrued.survival * torch.where(waits, way + scene.config.search.lingering, 0.0)
    return accrued, steps, (prediction.waste * wanted).sum(-1)


def _outcome_chances(
    chances: Float[Tensor, "row candidate event"], fatal: Bool[Tensor, "row candidate event"]
) -> Float[Tensor, "row candidate outcome"]:
    """An event that ends the mission does so whatever else is seen with it."""
    ending = stored(exclusive(chances * fatal))
    events = ending + (1 - ending.sum(-1, keepdim=True)) * exclusive(chances * ~fatal)
    return torch.cat([(1 - events.sum(-1, keepdim=True)).clamp(min=0), events], -1)

"""A route's forecast of success, a look at a time.

A route is flown while nothing is seen. With S the chance of no news so far, its forecast is

    Σ over its steps of S · Σ chance(news) · value(after that news)  +  S · value(after its last step),

with the values from the `Outlook`. A sighting is news if it changes what is left to do.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.planning.planners.tour.company import Help
from torch_prstl.planning.planners.tour.outlook import Outlook, exclusive, news_chances
from torch_prstl.planning.planners.tour.risk import Bounds
from torch_prstl.planning.planners.tour.scene import Rules, Scene, Sight
from torch_prstl.runtime.tensors import stored

# What a step is worth where the forecast cannot tell candidates apart. It is well above the tables' rounding.
HASTE = 1e-6
# A route is not followed further once it is this unlikely to be needed.
SPENT = 0.05
# A probe goes further, since a mission that seldom fails does so in the tails of its searches.
PROBED = 0.01
# Where only haste tells routes apart, a search is taken to last this many steps once it has arrived.
LINGERING = 16.0
# The tables are for one drone. What they rule out is worth this much to a squad, so that it never gives up on it.
TEAMWORK = 1e-4


class Hunt(NamedTuple):
    """What a route has made of the targets so far. The second dimension is the beam, or the candidate."""

    states: Int[Tensor, "row route machine"]
    survival: Float[Tensor, "row route"]  # the chance of no news
    won: Float[Tensor, "row route"]  # the chance of news, and of success after it
    lost: Float[Tensor, "row route machine"]  # the chance of news and of failure after it, by the part to blame
    waited: Float[Tensor, "row route"]  # the expected steps without news
    spent: Float[Tensor, "row route bound"]


class Forecast(NamedTuple):
    chance: Float[Tensor, "row route"]
    rank: Float[Tensor, "row route"]
    blame: Float[Tensor, "row route machine"]
    missed: Float[Tensor, "row route target"]  # how far going on implies that the latest look missed; 1 if it is news
    sighting: Float[Tensor, "row route target"]
    travel: Float[Tensor, "row route site"]
    hunting: Bool[Tensor, "row route"]


def blind(hunt: Hunt) -> Forecast:
    """For a route that looks for nothing."""
    sure, none = hunt.survival, hunt.lost[..., :0]
    return Forecast(sure, sure.double(), hunt.lost, none, none, none, sure < 0)


def chase(scene: Scene, old: Hunt, sight: Sight) -> tuple[Hunt, Forecast]:
    """For a probe, to which all that counts is to see the sought target soon."""
    missed = scene.sought[:, None].expand_as(sight.chance).float()
    hunt = old._replace(survival=old.survival * (1 - sight.chance * missed).prod(-1))
    hunt, delay, waste = _delay(scene, hunt, sight, missed)
    rank = -HASTE * (delay + waste * LINGERING).double()
    return hunt, Forecast(old.won, rank, old.lost, missed, sight.chance, sight.travel, hunt.survival > PROBED)


def listen(
    rules: Rules,
    scene: Scene,
    old: Hunt,
    regions: Float[Tensor, "row candidate region"],
    sight: Sight,
    outlook: Outlook,
    bounds: Bounds,
    time: Tensor,
    help: Help | None,
    near: Bool[Tensor, "row route case hidden"] | None = None,
) -> tuple[Hunt, Forecast]:
    """Take in the look at `time`. Tensors with an `outcome` have the miss first, and then each kind of news.

    With `near`, the candidates are the cases of `hunches.py`, route by route.
    """
    automata, proxies = outlook.automata, None if near is None else near.flatten(1, 2)
    states = stored(automata.read(old.states, regions, proxies))
    verdicts, passive = stored(automata.verdicts[states]), automata.passive[states]
    violated = (verdicts < 0) & automata.hunts
    is_sure = (passive | (~automata.hunts & scene.vouched[:, None, None, None])).all(-1)
    in_time = time + (torch.arange(states.shape[2], device=time.device) == 0) <= scene.expiry[:, None, None]
    travel = sight.travel if help is None else torch.minimum(sight.travel, help.relief[:, None])
    value = outlook.value(rules.groups, scene.variant, states, travel, proxies)
    if help is not None:
        value = value + (1 - value) * (TEAMWORK * (scene.searchers > 1))[:, None, None] * (verdicts >= 0).all(-1)
    value = stored(torch.where(is_sure, 1.0, value) * in_time)

    is_news = stored((states[:, :, 1:] != states[:, :, :1]).any(-1))
    heeded = is_news
    if near is not None:  # the pilot cannot tell the cases apart, so news in one is news in all
        heeded = (
            is_news.unflatten(1, near.shape[1:3]).any(2) | (automata.members & scene.scouted[:, None]).any(-1)[:, None]
        )
        heeded = heeded.repeat_interleave(near.shape[2], 1)
    chances = stored(news_chances(automata, sight.chance, scene.world.false_alarm) * heeded)
    is_fatal = violated.any(-1)
    shares = stored(old.survival[..., None] * _shares(chances, is_fatal[:, :, 1:]))
    gains = shares * value
    culprits = torch.where(is_fatal[..., None], violated, ~passive & automata.hunts).float()
    losses = (shares - gains)[..., None] * culprits / culprits.sum(-1, keepdim=True).clamp(min=1)
    spent = old.spent
    if len(bounds.budgets):
        breaking = (chances[..., None] * (violated[:, :, 1:] & ~violated[:, :, :1])).sum(2)
        spent = bounds.spend(spent, (breaking[..., None] * bounds.machines).sum(2))
    hunt = Hunt(
        states[:, :, 0],
        shares[..., 0],
        old.won + gains[..., 1:].sum(-1),
        old.lost + losses[:, :, 1:].sum(2),
        old.waited,
        spent,
    )

    # If a sighting is news only together with another, going on says that much less of each.
    genuine = (chances * automata.genuine)[..., None] * automata.members
    missed = torch.where(is_news[..., : genuine.shape[-1]], 1.0, genuine.sum(2) / sight.chance.clamp(min=1e-30))
    hunt, delay, waste = _delay(scene, hunt, sight, missed if help is None else missed + help.posts[:, None])
    chance = hunt.won + gains[..., 0]
    if sight.claimed is not None:
        # What the mates will find is as good as found, so it does not pay to take it from them.
        worth = (value[..., 1 : 1 + missed.shape[-1]] - value[..., :1]).clamp(min=0)
        waste = waste - hunt.survival * (sight.claimed * worth).sum(-1)
    rank = (chance - waste).double() - HASTE * delay.double()
    is_open = ((verdicts[:, :, 0] == 0) & automata.hunts).any(-1) & ~is_fatal[:, :, 0] & in_time[..., 0]
    facts = hunt.lost + losses[:, :, 0], missed, sight.chance, sight.travel, is_open & (hunt.survival > SPENT)
    return hunt, Forecast(chance, rank, *facts)


def _shares(
    chances: Float[Tensor, "row candidate news"], fatal: Bool[Tensor, "row candidate news"]
) -> Float[Tensor, "row candidate outcome"]:
    """The chance of each outcome. News that ends the mission does so whatever else is seen with it."""
    ending = stored(exclusive(chances * fatal))
    news = ending + (1 - ending.sum(-1, keepdim=True)) * exclusive(chances * ~fatal)
    return torch.cat([(1 - news.sum(-1, keepdim=True)).clamp(min=0), news], -1)


def _delay(scene: Scene, hunt: Hunt, sight: Sight, missed: Tensor) -> tuple[Hunt, Tensor, Tensor]:
    """The hunt a step older, the expected steps until a sought target is seen, and the chance that it has spoiled."""
    wanted = (missed > 0) & scene.sought[:, None]
    way = torch.where(wanted, sight.travel[..., : missed.shape[-1]], torch.inf).amin(-1) + LINGERING
    waits = wanted.any(-1)
    hunt = hunt._replace(waited=hunt.waited + hunt.survival * waits)
    return hunt, hunt.waited + hunt.survival * torch.where(waits, way, 0.0), (sight.waste * wanted).sum(-1)

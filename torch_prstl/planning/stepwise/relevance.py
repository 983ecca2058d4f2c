"""When each signal matters, found by asking the formula what a sighting at that time would be worth."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import mentions
from torch_prstl.planning.stepwise.traces import LOST_CONJUNCT, predicted_scores
from torch_prstl.planning.task import Task

OFFSETS = (1, 4, 8, 14)
MOST_EDGES = 8
PLAIN_HAZARD = 0.03
# Of the best that a sighting could gain.
WORTH_A_VISIT = 0.6
# A signal that cuts the log score by this much is to be avoided at all costs.
FATAL = -5.0

Schedule = Bool[Tensor, "row signal time"]


class Trials(NamedTuple):
    """The times at which a sighting is tried. Each stands for the steps up to the next."""

    now: Int[Tensor, ""]
    times: Int[Tensor, " trial"]
    covering: Int[Tensor, " time"]
    harms: Bool[Tensor, " signal"]


class Relevance(NamedTuple):
    wanted: Schedule  # a sighting would do no harm
    useful: Schedule  # it would help enough to be worth a visit
    decisive: Schedule  # it would change what matters, for better or worse
    fatal: Schedule


class TrialSchedule:
    """Trials fall just ahead of the present, and wherever a window opens or closes."""

    def __init__(self, formula: Formula, task: Task, device: torch.device) -> None:
        edges = {edge for mention in mentions(formula) for edge in mention.edges if 1 < edge <= task.horizon}
        self.edges = sorted(edges)
        self.count = len(OFFSETS) + min(len(edges), MOST_EDGES)
        self.steps = torch.arange(task.horizon + 1, device=device)
        self.harms = torch.tensor(task.harms, device=device)

    def at(self, now: int) -> Trials:
        horizon = len(self.steps) - 1
        ahead = [edge for edge in self.edges if edge > now]
        if len(ahead) > MOST_EDGES:
            ahead = [ahead[index * len(ahead) // MOST_EDGES] for index in range(MOST_EDGES)]
        chosen = sorted([*ahead, *(min(now + offset, horizon) for offset in OFFSETS)])
        times = self.steps.new_tensor(chosen + chosen[-1:] * (self.count - len(chosen)))
        covering = (torch.searchsorted(times, self.steps, right=True) - 1).clamp(min=0)
        return Trials(self.steps.new_full((), now), times, covering, self.harms)


def relevance(task: Task, past: Float[Tensor, "row signal time"], trials: Trials) -> Relevance:
    """Compare a future of rare, even chances with the same future plus one certain sighting."""
    _, signals, length = past.shape
    steps = torch.arange(length, device=past.device)
    future = steps > trials.now
    plain = torch.where(future, -min(PLAIN_HAZARD, 3 / length), torch.where(past > 0.5, -torch.inf, 0.0))
    # Trial 0 of each signal changes nothing, so that every difference is taken between like computations.
    times = torch.cat([trials.times.new_full((1,), -1), trials.times])
    own = torch.eye(signals, dtype=torch.bool, device=past.device)[:, :, None, None] & (times[:, None] == steps)
    scores = predicted_scores(task, torch.where(own, -torch.inf, plain[:, :, None, None])).clamp(min=LOST_CONJUNCT)
    change = scores[..., 1:] - scores[..., :1]
    change = torch.where(change.abs() > 1e-6 * scores[..., :1].abs(), change, 0.0)
    # What one conjunct needs is wanted even if it burdens another, unless it ruins that one.
    benefit = change.clamp(min=0).sum(1)
    harm = change.clamp(max=0).sum(1)
    gain = torch.where((benefit > 0) & (harm >= FATAL), benefit, harm)
    # A first sighting also shows where the target is, which the formula cannot know the worth of.
    share = torch.where(past.amax(-1, keepdim=True) > 0.5, WORTH_A_VISIT, 0.0)
    useful = (gain > 0) & (gain >= share * gain.amax(-1, keepdim=True))
    wanted = (gain > 0) | ((gain == 0) & ~trials.harms[:, None])
    kinds = (wanted, useful, useful | (gain < 0), gain < FATAL)
    return Relevance._make([kind.index_select(-1, trials.covering) & future for kind in kinds])

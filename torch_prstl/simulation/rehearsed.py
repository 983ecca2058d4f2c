"""A controller whose score is checked by rehearsal, where the planner says that it is only a rough estimate.

Copies of the pilot then fly the whole mission in sampled worlds, once, at step 0. Their success rate m and their mean
first score s give an exponent, log m ÷ log s, to which each score is raised. That corrects the first score, keeps 0 and
1 as they are, and changes no plan. It fades to 1 by the horizon, as less is left to be estimated.
"""

import logging
import math
from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.estimation.tracker import Reports
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys, episode_keys
from torch_prstl.models.team import Pose
from torch_prstl.planning.controller import Controller
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.planning.setup import recalled
from torch_prstl.planning.workload import footprint_of
from torch_prstl.runtime.deadline import deadline
from torch_prstl.runtime.memory import fitting_episodes
from torch_prstl.runtime.tensors import pieces
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.rehearsal import fly_on
from torch_prstl.simulation.stage import Stage

logger = logging.getLogger(__name__)

ROUGH = (
    "The planner's score is only a rough estimate for this mission, and there is no time to check it by rehearsal; "
    "go by the success rate, or by Pilot.forecast()."
)
# A score is taken to be at most this, where an exponent has to lower it.
NEARLY_SURE = 0.995


class RehearsedController(Controller):
    def __init__(self, missions: Sequence[Mission], keys: Keys, settings: PlannerSettings, *others: Any) -> None:
        super().__init__(missions, keys, settings, *others)
        self.exponent, self.is_corrected = torch.ones_like(self.progress.pose[:, 0, 0]), False
        self._missions, self._settings = missions, settings
        self._unflown: Controller | None = None
        self._rehearses = settings.traits.predicts_success

    def plan(self, active: Bool[Tensor, " row"], watched: Sequence[int] = ()) -> Int[Tensor, "row drone"]:
        controls = super().plan(active, watched)
        if self.time == 0 and self._rehearses and self.is_rough is not None:
            self._rehearse(self.is_rough & active)
        if self.is_corrected and self.time < self.task.horizon:
            excess = (self.exponent - 1) * active * (1 - self.time / self.task.horizon)
            total = self.progress.conjuncts.sum(1).clamp(max=-1e-12)
            scale = 1 + excess * torch.where(excess > 0, (math.log(NEARLY_SURE) / total).clamp(min=1), 1.0)
            for logs in (self.progress.conjuncts, self.part_scores):
                logs.mul_(scale[:, None])
        return controls

    def fork(self, rows: Int[Tensor, " some"]) -> Controller:
        twin: Any = super().fork(rows)
        twin.exponent, twin._rehearses, twin._unflown = self.exponent[rows], False, None
        return twin

    def _look(self, pose: Pose, reports: Reports, flying: Tensor | None) -> None:
        if self.time < 0 and self._rehearses:  # rows of one mission object are alike until their first look
            self._variants, self._variant_of = self.representatives.unique(return_inverse=True)
            self._unflown = self.fork(self._variants)
        super()._look(pose, reports, flying)

    def _rehearse(self, is_rough: Bool[Tensor, " row"]) -> None:
        unflown, self._unflown = self._unflown, None
        variants = self._variant_of[is_rough].unique()
        if unflown is None or len(variants) == 0:
            return
        if self.rehearsals < self._settings.tour.rehearsal.episodes[0] or deadline().is_set:
            logger.warning(ROUGH)
            return
        setups = [self.setups[row] for row in self._variants[variants].tolist()]
        (found,) = recalled(setups, "exponent", lambda some: self._exponents(unflown, variants[some]), variants)
        exponents = self.exponent.new_ones(len(self._variants)).index_copy(0, variants, found)
        self.exponent.copy_(torch.where(is_rough, exponents[self._variant_of], 1.0))
        self.is_corrected = True

    def _exponents(self, unflown: Controller, variants: Int[Tensor, " some"]) -> Float[Tensor, " some"]:
        config = self._settings.tour.rehearsal
        # A batch costs much however small it is, so there is a second only if that is the larger.
        first = config.episodes[1] if self.rehearsals >= 2 * config.episodes[1] else self.rehearsals
        sums = self._flown(unflown, variants, range(first))
        # Where nearly all of a first batch agree, more episodes would change little.
        is_mixed = (sums[:, 1] > 1) & (sums[:, 1] < sums[:, 0] - 1)
        if self.rehearsals > first and is_mixed.any():
            sums[is_mixed] += self._flown(unflown, variants[is_mixed], range(first, self.rehearsals))
        episodes, wins, scores = sums.unbind(1)
        score = (scores / episodes.clamp(min=1)).clamp(1e-6, NEARLY_SURE)
        # The correction is shrunk by as much as the rehearsal's own noise could explain (James and Stein).
        gap = wins / episodes.clamp(min=1) - score
        variance = (score + gap / 2) * (1 - score - gap / 2) / episodes
        kept = (1 - config.noise * variance / gap.square()).clamp(min=0).nan_to_num()
        return ((score + kept * gap).clamp(min=1e-6).log() / score.log()).float()

    def _flown(self, unflown: Controller, variants: Int[Tensor, " some"], numbers: range) -> Float[Tensor, "some 3"]:
        """The number of these episodes whose first score is rough, their successes, and the sum of that score."""
        device, results = variants.device, []
        size = footprint_of(self.mission, self._settings, self.belief.weights.shape[-1])
        for copies in pieces(
            torch.arange(len(variants) * len(numbers), device=device), fitting_episodes(device, size, 1)
        ):
            rows = variants[copies // len(numbers)]
            # Negative numbers keep these worlds apart from the simulator's episodes.
            keys = episode_keys([0] * len(rows), (-1 - numbers.start - copies % len(numbers)).tolist(), device)
            twin, hidden = (
                unflown.fork(rows),
                HiddenWorld([self._missions[row] for row in self._variants[rows].tolist()], keys),
            )
            hidden.departures.fill_(torch.inf)  # a pilot foresees no dropout
            stage = Stage(hidden, twin)
            stage.look()
            twin.plan(going := ~twin.finished)
            counts, score = going & (False if twin.is_rough is None else twin.is_rough), twin.score()
            fly_on(stage, twin)
            results.append(counts[:, None] * torch.stack([torch.ones_like(score), stage.success(), score], 1).double())
        return torch.cat(results).view(len(variants), -1, 3).sum(1)

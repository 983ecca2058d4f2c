"""The ground that a way home must keep out of. The formula's windows have ended by then, so they all count.

Forbidden ground is a `Hazard`, which has a clearance. A constraint such as `G (a | b)` has no outline of its own. For
those, a place is *familiar* if the formula's signals are no worse there than at some one step of the route.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float

from torch_prstl.export.fence import Route
from torch_prstl.export.judge import Condition
from torch_prstl.export.trace import legs_at_once
from torch_prstl.logic.formula import subject_of
from torch_prstl.mission.regions import Region
from torch_prstl.mission.schema import Mission
from torch_prstl.models.predicates import Limit
from torch_prstl.models.regions import region_of
from torch_prstl.models.world import build_world

_MOST_SAMPLES = 256  # along a leg


class Hazard:
    """A region to be kept at some distance, or a predicate's side of its limit."""

    def __init__(self, region: Region | None, model: Any, distance: float = 0.0, sign: int = 1) -> None:
        self.region, self._model, self.distance, self._sign = region, model, distance, sign

    def clearance(self, tails: Route, heads: Route) -> Float[np.ndarray, " _point"]:
        legs, found = torch.tensor(np.hstack(np.broadcast_arrays(tails, heads)), dtype=torch.float32).T[:, None], []
        for x0, y0, x1, y1 in legs.split(legs_at_once(self._model), dim=2):
            there, back = (x0, y0), (x1, y1)
            gap = self._sign * self._model.clearance(there, back)
            found.append(gap if self.region else gap.minimum(self._sign * self._model.clearance(back, there)))
        return torch.cat(found, 1)[0].double().numpy() - self.distance

    def spares(self, places: Route) -> Bool[np.ndarray, " _point"]:
        return self.clearance(places, places) >= 0


class Ground:
    def __init__(
        self, mission: Mission, conditions: Sequence[Condition], route: Route, fenced: Sequence[Region]
    ) -> None:
        self.hazards = [Hazard(region, region_of([region])) for region in fenced]
        self._others: list[Hazard] = []
        for one, hazard in _grounds(mission, conditions):
            if hazard.distance == 0 and hazard.region in fenced:
                continue
            spared, subject = hazard.spares(route), subject_of(one.signal)
            if subject and not one.value:
                is_forbidden = bool(one.is_required or spared.all())
            else:  # to be required for most of the flight forbids the rest of the ground; to be a goal does not
                is_forbidden = bool(
                    (one.is_required and spared.all()) or (one.is_unconditional and spared.mean() > 0.5)
                )
            has_outline = hazard.region is not None or subject is None  # the ground near a region has none
            (self.hazards if is_forbidden and has_outline else self._others).append(hazard)
        self._familiar = np.unique(self._standing(route), axis=0) if self._others else np.zeros((1, 0), dtype=bool)

    def clearance(self, tails: Route, heads: Route) -> Float[np.ndarray, " _point"]:
        return np.min([np.full(len(heads), np.inf), *(one.clearance(tails, heads) for one in self.hazards)], axis=0)

    def is_familiar(self, tail: Float[np.ndarray, " 2"], head: Float[np.ndarray, " 2"], spacing: float) -> bool:
        """All along a leg."""
        if not self._familiar.any(axis=1).all():
            return True
        places = np.linspace(tail, head, min(int(np.linalg.norm(head - tail) / spacing) + 2, _MOST_SAMPLES))
        is_no_worse: Any = (self._standing(places)[:, None] >= self._familiar).all(axis=2)
        return bool(is_no_worse.any(axis=1).all())

    def _standing(self, places: Route) -> Bool[np.ndarray, "_point _other"]:
        return np.column_stack([one.spares(places) for one in self._others])


def _grounds(mission: Mission, conditions: Sequence[Condition]) -> Iterator[tuple[Condition, Hazard]]:
    """Each condition on this drone's position, with the ground where it fails."""
    signals, models = mission.signals, build_world([mission], torch.device("cpu")).regions
    tests = dict(zip(map(str, signals.tests), models[len(signals.regions) :], strict=True))
    for one in (one for one in conditions if one.binds(mission)):
        limit, region = tests.get(str(one.signal)), mission.regions.get(subject_of(one.signal) or "")
        if isinstance(limit, Limit) and limit.is_ground():
            if region is not None and ((limit.side > 0) != limit.outside) != one.value:
                yield one, Hazard(region, limit.measure, float(limit.level))
            else:
                yield one, Hazard(None, limit, sign=-1 if one.value else 1)
        elif region is not None and limit is None:
            region = region.model_copy(update={"outside": region.outside != one.value})
            yield one, Hazard(region, region_of([region]))

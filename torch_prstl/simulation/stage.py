"""Where the hidden world meets a pilot: it shows the pilot each look, and judges the truth."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.estimation.monitor import succeeds
from torch_prstl.estimation.tracker import Reports, Tracker
from torch_prstl.models.team import Pose
from torch_prstl.simulation.hidden import HiddenWorld


class Sensed(NamedTuple):
    pose: Pose
    reports: Reports
    flying: Bool[Tensor, "row drone"]
    genuine: Bool[Tensor, "row drone target"]  # which reports are true sightings; the pilot is not told


class Stage:
    """An episode ends when its pilot is finished. Unknown to it, hidden predicates may have decided sooner."""

    def __init__(self, hidden: HiddenWorld, tracker: Tracker) -> None:
        self.hidden, self.tracker = hidden, tracker

    def look(self, seen: Bool[Tensor, "row drone target"] | None = None) -> None:
        """Let the pilot take in the present step, with `seen` in place of the camera's reports if it is given."""
        self.tracker.observe(*self.sense(seen)[:3])

    def sense(self, seen: Bool[Tensor, "row drone target"] | None = None) -> Sensed:
        hidden = self.hidden
        reported, genuine, places = hidden.observation
        seen = reported[..., 0] if seen is None else seen
        where = None if places is None else torch.where(seen[..., None], places[..., 0, :], torch.nan)
        return Sensed(hidden.pose, Reports(seen, torch.ones_like(seen), where), hidden.flying, genuine[..., 0])

    def truth(self) -> Float[Tensor, "row signal time"]:
        """The pilot's trace, with the hidden predicates as they truly were."""
        trace, unobserved = self.tracker.progress.past.clone(), self.tracker.mission.signals.unobserved
        if self.hidden.trace is not None:
            trace[:, unobserved] = self.hidden.trace[:, :, 0, unobserved].transpose(1, 2)
        return trace

    def success(self) -> Bool[Tensor, " row"]:
        """False for the episodes that go on."""
        tracker, progress = self.tracker, self.tracker.progress
        if not tracker.mission.signals.hidden:
            return progress.succeeded.clone()
        return progress.succeeded | (tracker.finished & ~progress.failed & succeeds(tracker.mission, self.truth()))

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        self.hidden.restart(rows, keys)
        self.tracker.restart(rows, keys)

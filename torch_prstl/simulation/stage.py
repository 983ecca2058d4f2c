"""Where the hidden world meets a pilot: it shows the pilot each look, and judges the truth."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.models.team import Pose
from torch_prstl.planning.judge import succeeds
from torch_prstl.planning.tracker import Reports, Tracker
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
        self.near = torch.zeros_like(tracker.progress.past[:, tracker.mission.signals.unobserved])

    def look(self, seen: Bool[Tensor, "row drone target"] | None = None) -> None:
        """Let the pilot take in the present step, with `seen` in place of the camera's reports if it is given."""
        self.tracker.observe(*self.sense(seen)[:3])

    def sense(self, seen: Bool[Tensor, "row drone target"] | None = None) -> Sensed:
        hidden = self.hidden
        reported, genuine = hidden.look()
        seen, places = reported[..., 0] if seen is None else seen, hidden.places(genuine)
        where = None if places is None else torch.where(seen[..., None], places[..., 0, :], torch.nan)
        if self.near.shape[1]:
            is_now = torch.arange(self.near.shape[-1], device=seen.device) == hidden.times[..., None]
            self.near.masked_fill_(hidden.near() & is_now, 1)
        return Sensed(hidden.pose, Reports(seen, torch.ones_like(seen), where), hidden.flying, genuine[..., 0])

    def truth(self) -> Float[Tensor, "row signal time"]:
        trace = self.tracker.progress.past.clone()
        trace[:, self.tracker.mission.signals.unobserved] = self.near
        return trace

    def success(self) -> Bool[Tensor, " row"]:
        """False for the episodes that go on."""
        tracker, progress = self.tracker, self.tracker.progress
        if not self.near.shape[1]:
            return progress.succeeded.clone()
        return progress.succeeded | (tracker.finished & ~progress.failed & succeeds(tracker.mission, self.truth()))

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        self.hidden.restart(rows, keys)
        self.tracker.restart(rows, keys)
        self.near[rows] = 0

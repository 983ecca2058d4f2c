"""The truth that a pilot never sees: where the targets are, what the camera makes of them, and the gusts."""

from collections.abc import Sequence

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.mission.schema import Mission
from torch_prstl.models.camera import Camera
from torch_prstl.models.noise import Keys, Stream, uniform
from torch_prstl.models.priors import prior_draws, sample_targets
from torch_prstl.models.world import build_world, start_states
from torch_prstl.runtime.tensors import join, map_tensors, per_row, put_rows


class HiddenWorld:
    """For each row, `samples` independent worlds flown by the same controls."""

    def __init__(self, missions: Sequence[Mission], keys: Keys, samples: int = 1) -> None:
        self.mission, self.keys, self.times = missions[0], keys, torch.zeros_like(keys[:, :1])
        self.world = build_world(missions, keys.device)
        self.shape = (len(missions[0].targets), samples)
        noise = uniform(keys.cpu(), 0, Stream.HIDDEN_START, (*self.shape, prior_draws(missions[0])))
        self.targets = tuple(part.to(keys.device) for part in sample_targets(missions, noise))
        # Each coordinate is [row, 1] until gusts tell the samples apart.
        self.agent = self.before = start_states(missions).to(keys.device)[..., None].unbind(1)
        self.gusty = any(mission.wind.gust > 0 for mission in missions)

    def look(self) -> tuple[Bool[Tensor, "row target sample"], Bool[Tensor, "row target sample"]]:
        """What the camera reports, and which of those reports are true sightings."""
        chance = self.world.detection(tuple(part[:, None] for part in self.agent), self.targets)
        luck = uniform(self.keys, self.times, Stream.CAMERA, self.shape)
        return luck < self.world.alarm(chance), luck < chance

    def places(self, genuine: Bool[Tensor, "row target sample"]) -> Float[Tensor, "row target sample 2"] | None:
        """Where each report would put its target, if the camera locates. A false one is anywhere in the view."""
        camera, errors = self.world.camera, self.world.locates
        if errors is None or not isinstance(camera, Camera):
            return None
        noise = uniform(self.keys, self.times, Stream.REPORTED_PLACE, (*self.shape, 2))
        true = join(self.targets[:2]) + per_row(errors, noise) * torch.special.ndtri(noise)
        false = camera.point_in_view(tuple(part[:, None] for part in self.agent), camera.range, *noise.unbind(-1))
        return torch.where(genuine[..., None], true, join(false))

    def near(self) -> Bool[Tensor, "row hidden sample"]:
        """The truth of the hidden predicates."""
        if self.world.nearness is None:
            return self.keys.new_zeros(len(self.keys), 0, self.shape[1], dtype=torch.bool)
        return self.world.nearness.holds(tuple(part[:, None] for part in self.agent), self.targets)

    def touches(self) -> Bool[Tensor, "row region sample"]:
        return self.world.touches(self.before, self.agent).expand(-1, -1, self.shape[1])

    def move(self, control: Int[Tensor, " row"]) -> None:
        self.move_targets()
        self.before, self.agent = self.agent, self.world.advance(self.agent, control[:, None])
        if self.gusty:
            self.agent = self.world.buffet(self.agent, uniform(self.keys, self.times, Stream.GUST, (self.shape[1], 2)))

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = HiddenWorld([self.mission] * len(rows), keys)
        for name in ("keys", "times", "targets", "agent", "before"):
            whole = map_tensors(torch.clone, getattr(self, name))
            put_rows(whole, getattr(new, name), rows)
            setattr(self, name, whole)

    def move_targets(self) -> None:
        self.times = self.times + 1
        noise = uniform(self.keys, self.times, Stream.HIDDEN_MOTION, (*self.shape, self.world.motion.draws))
        self.targets = self.world.motion.step(self.targets, noise)

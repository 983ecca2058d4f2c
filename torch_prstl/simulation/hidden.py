"""The truth that a pilot never sees: where the targets are, what the camera makes of them, and the gusts."""

from collections.abc import Sequence
from typing import Any

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.mission.schema import Mission
from torch_prstl.models.camera import Camera
from torch_prstl.models.noise import Keys, Stream, uniform
from torch_prstl.models.priors import prior_draws, sample_targets
from torch_prstl.models.team import Pose, build_team, departures, start_poses
from torch_prstl.models.world import World
from torch_prstl.runtime.tensors import join, map_tensors, overwrite, per_row, put_rows

PerCamera = Bool[Tensor, "row drone target sample"]


class HiddenWorld:
    """For each row, `samples` independent worlds flown by the same controls. Its tensors change in place."""

    def __init__(self, missions: Sequence[Mission], keys: Keys, samples: int = 1) -> None:
        self.mission, self.keys, self.times = missions[0], keys, torch.zeros_like(keys[:, :1])
        self.team, self.departures = build_team(missions, keys.device), departures(missions).to(keys.device)
        self.shape = (len(missions[0].targets), samples)
        noise = uniform(keys.cpu(), 0, Stream.HIDDEN_START, (*self.shape, prior_draws(missions[0])))
        self.targets = tuple(part.to(keys.device) for part in sample_targets(missions, noise))
        self.gusty = any(mission.wind.gust > 0 for mission in missions)
        self.put(*[start_poses(missions).to(keys.device)] * 2)

    @property
    def state(self) -> tuple[Any, ...]:
        return self.times, self.targets, self.before, self.drones

    @property
    def flying(self) -> Bool[Tensor, "row drone"]:
        return self.times < self.departures

    @property
    def pose(self) -> Pose:
        """In the first sample."""
        return self.team.pose(self.drones)[:, :, 0]

    def put(self, before: Pose, pose: Pose) -> None:
        """Make this the latest leg. Each coordinate is [row, 1], unless gusts tell the samples apart."""
        samples = self.shape[1] if self.gusty else 1
        legs = tuple(self.team.states(part[:, :, None]) for part in (before, pose))
        self.before, self.drones = map_tensors(lambda part: part.repeat(1, samples), legs)

    def look(self) -> tuple[PerCamera, PerCamera]:
        """What the cameras report, and which of those reports are true sightings."""
        luck, reports = self._noise(Stream.CAMERA, *self.shape), []
        for world, state, draws in zip(self.team.worlds, self.drones, luck, strict=True):
            chance = world.detection(tuple(part[:, None] for part in state), self.targets)
            reports.append(torch.stack([draws < world.alarm(chance), draws < chance]))
        reported, genuine = torch.stack(reports, 2) & self.flying[..., None, None]
        return reported, genuine

    def places(self, genuine: PerCamera) -> Float[Tensor, "row drone target sample 2"] | None:
        """Where each report would put its target, if its camera locates. A false one is anywhere in the view."""
        if all(world.locates is None for world in self.team.worlds):
            return None
        places, noises = [], self._noise(Stream.REPORTED_PLACE, *self.shape, 2)
        for world, state, noise, is_true in zip(self.team.worlds, self.drones, noises, genuine.unbind(1), strict=True):
            camera, errors = world.camera, world.locates
            if errors is None or not isinstance(camera, Camera):
                places.append(torch.full_like(noise, torch.nan))
                continue
            true = join(self.targets[:2]) + per_row(errors, noise) * torch.special.ndtri(noise)
            false = camera.point_in_view(tuple(part[:, None] for part in state), camera.range, *noise.unbind(-1))
            places.append(torch.where(is_true[..., None], true, join(false)))
        return torch.stack(places, 1)

    def near(self) -> Bool[Tensor, "row hidden sample"]:
        """The truth of the hidden predicates."""
        if self.team.world.nearness is None:
            return self.keys.new_zeros(len(self.keys), 0, self.shape[1], dtype=torch.bool)
        return self.team.near(self.drones, self.targets, self.flying)

    def signals(self, seen: PerCamera) -> Bool[Tensor, "row signal sample"]:
        touched = self.team.touches(self.before, self.drones, self.flying).expand(-1, -1, self.shape[1])
        return torch.cat([self.team.sightings(seen, len(self.mission.signals.targets)), self.near(), touched], 1)

    def collides(self) -> Bool[Tensor, "row sample"]:
        return self.team.collides(self.before, self.drones, self.flying).expand(-1, self.shape[1])

    def move(self, control: Int[Tensor, "row drone"]) -> None:
        self.move_targets()
        worlds = self.team.worlds
        overwrite(self.before, self.drones)
        moved = list(map(World.advance, worlds, self.drones, control.T[..., None]))
        if self.gusty:
            gusts = self._noise(Stream.GUST, self.shape[1], 2)
            moved = list(map(World.buffet, worlds, moved, gusts))
        for flies, new, old in zip(self.flying.T[..., None], moved, self.drones, strict=True):
            overwrite(old, tuple(torch.where(flies, *pair) for pair in zip(new, old, strict=True)))

    def restart(self, rows: Int[Tensor, " some"], keys: Int[Tensor, "some 2"]) -> None:
        """Begin new episodes in these rows. All rows must fly one mission."""
        new = HiddenWorld([self.mission] * len(rows), keys)
        put_rows((self.keys, self.state), (new.keys, new.state), rows)

    def move_targets(self) -> None:
        motion = self.team.world.motion
        self.times += 1
        noise = uniform(self.keys, self.times, Stream.HIDDEN_MOTION, (*self.shape, motion.draws))
        overwrite(self.targets, motion.step(self.targets, noise))

    def _noise(self, stream: Stream, *shape: int) -> tuple[Tensor, ...]:
        """Each drone's, which does not depend on how many come after it."""
        return uniform(self.keys, self.times, stream, (len(self.drones), *shape)).unbind(1)

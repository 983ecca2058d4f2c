"""Checks on what callers hand to a pilot."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.estimation.tracker import Reports
from torch_prstl.inputs.arrays import as_tensor
from torch_prstl.inputs.text import composed
from torch_prstl.mission.schema import Agent, Camera, Mission
from torch_prstl.models.team import Pose
from torch_prstl.models.world import locates, start_states

# Headings are rounded to 1/1024 of a degree, so that 350° and −10° become the very same number.
HEADING_STEPS = 360 * 1024
# A reported position beyond so many ranges of the camera, and so many of its errors, is in the wrong frame or unit.
FURTHEST, ERRORS = 2, 8


class Inputs:
    """Reads one step's arguments into host tensors with a dimension for the drones, which only a team's have."""

    def __init__(self, mission: Mission, poses: torch.Size, flying: Bool[Tensor, "episode drone"]) -> None:
        self._mission, self._poses, self._flying = mission, poses, flying
        self._shape = list(mission.as_shown(flying, 1).shape)
        self._names = "episodes, drones" if mission.drones else "episodes"

    def flying(self, flying: Any) -> Bool[Tensor, "episode drone"]:
        if flying is None:
            return self._flying.clone()
        if not self._mission.drones:
            raise ValueError("flying: is for a team; this mission has one agent")
        return self._flags(flying, "flying") & self._flying

    def pose(self, pose: Any, flying: Bool[Tensor, "episode drone"]) -> Pose:
        given, shape = as_tensor(pose, "pose").cpu().double(), [*self._shape, self._poses[-1]]
        if list(given.shape) != shape and [1, *given.shape] != shape:
            raise ValueError(f"pose: must have the shape {shape} ({self._names}, state), not {list(given.shape)}")
        pose = torch.where(flying[..., None], given.reshape(self._poses), 0.0)
        for drone, member in enumerate(self._mission.members):
            own, size = pose[:, drone], start_states([member]).shape[1]
            own[:, size:] = 0
            if not (sound := own.float().isfinite().all(1)).all():
                episode = int((~sound).nonzero()[0])
                remedy = "; give flying= for a drone that has dropped out" * bool(self._mission.drones)
                place = f"{self._who(episode, drone)} is at {own[episode].tolist()}"
                raise ValueError(f"pose: {place}; every number must be finite{remedy}")
            if isinstance(member.agent, Agent):
                steps = ((own[:, 2] * (HEADING_STEPS / math.tau)).round() + HEADING_STEPS // 2) % HEADING_STEPS
                own[:, 2] = (steps - HEADING_STEPS // 2) * (math.tau / HEADING_STEPS)
        return pose.float()

    def reports(self, seen: Any, looked: Any, where: Any, pose: Pose, flying: Bool[Tensor, "episode drone"]) -> Reports:
        targets = tuple(self._mission.targets)
        if seen is not None and not isinstance(seen, Mapping):
            raise ValueError(f"seen: must map each target's name to its sightings, not be a {type(seen).__name__}")
        named = dict.fromkeys(targets) if seen is None else _by_name(seen)
        if set(named) != set(targets):
            raise ValueError(
                f"seen: needs exactly the targets {list(targets)}, not {list(named)}; give None for one with no picture"
            )
        sightings, pictures = flying.new_zeros(2, *flying.shape, len(targets))
        for index, name in enumerate(targets):
            if named[name] is not None:
                sightings[..., index], pictures[..., index] = self._flags(named[name], f"seen[{name!r}]"), flying
        if looked is not None:
            pictures &= self._flags(looked, "looked")[..., None]
        return Reports(sightings, pictures, self._places(where, sightings & pictures, pose))

    def _places(
        self, where: Any, sighted: Bool[Tensor, "episode drone target"], pose: Pose
    ) -> Float[Tensor, "episode drone target 2"] | None:
        """The positions of the sightings, and NaN where there is none."""
        if where is not None and not isinstance(where, Mapping):
            raise ValueError(f"where: must map a target's name to its positions, not be a {type(where).__name__}")
        named = {name: place for name, place in _by_name(where or {}).items() if place is not None}
        targets, shape = tuple(self._mission.targets), [*self._shape, 2]
        if not locates(self._mission):
            if named:
                raise ValueError("where: this camera reports no positions; give its error in metres as camera.locates")
            return None
        places = pose.new_full((*sighted.shape, 2), torch.nan)
        for name, given in named.items():
            if name not in targets:
                raise ValueError(f"where: there is no target {name!r}; the mission has {list(targets)}")
            place = as_tensor(given, f"where[{name!r}]").cpu().float()
            if list(place.shape) not in ([2], shape[1:], shape):
                raise ValueError(f"where[{name!r}]: must have the shape {shape}, not {list(place.shape)}")
            self._mission.as_shown(places, 1)[..., targets.index(name), :] = place
        places = torch.where(sighted[..., None] & ~places.isnan().any(-1, keepdim=True), places, torch.nan)
        for drone, member in enumerate(self._mission.members):
            if isinstance(member.camera, Camera) and member.camera.locates is not None:
                self._require_in_view(places[:, drone] - pose[:, drone, None, :2], drone, member.camera)
        return places

    def _require_in_view(self, offsets: Float[Tensor, "episode target 2"], drone: int, camera: Camera) -> None:
        distances = offsets.norm(dim=-1)
        for episode, target in (
            (distances > FURTHEST * camera.range + ERRORS * (camera.locates or 0)).nonzero().tolist()
        ):
            raise ValueError(
                f"where[{list(self._mission.targets)[target]!r}]: {self._who(episode, drone)} has a position "
                f"{distances[episode, target]:.0f} m from the agent, whose camera sees {camera.range:g} m; "
                "give finite x and y in the mission's frame, or NaN for none"
            )

    def _flags(self, value: Any, what: str) -> Bool[Tensor, "episode drone"]:
        flags = as_tensor(value, what).cpu()
        if flags.ndim and list(flags.shape) != self._shape and [1, *flags.shape] != self._shape:
            raise ValueError(f"{what}: must have the shape {self._shape} ({self._names}), not {list(flags.shape)}")
        if flags.dtype != torch.bool and not ((flags == 0) | (flags == 1)).all():
            raise ValueError(f"{what}: must be true or false, or 0 or 1")
        return flags.bool().expand(self._shape).reshape(self._flying.shape)

    def _who(self, episode: int, drone: int) -> str:
        return f"{self._mission.drones[drone]} in episode {episode}" if self._mission.drones else f"episode {episode}"


def seconds_of(deadline: Any) -> float:
    if deadline is not None and (isinstance(deadline, bool) or not isinstance(deadline, Real) or math.isnan(deadline)):
        raise ValueError(f"deadline: must be the seconds that this step may take, not {deadline!r}")
    return math.inf if deadline is None else float(deadline)


def _by_name(entries: Mapping) -> dict[str, Any]:
    return {composed(str(name)): entry for name, entry in entries.items()}

"""Checks on what callers hand to a pilot."""

import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.inputs.arrays import as_tensor
from torch_prstl.mission.schema import Camera, Mission

# Headings are rounded to 1/1024 of a degree, so that 350° and −10° become the very same number.
HEADING_STEPS = 360 * 1024
# A reported position beyond so many ranges of the camera, and so many of its errors, is in the wrong frame or unit.
FURTHEST, ERRORS = 2, 8


def checked_pose(pose: Any, episodes: int, size: int, has_heading: bool) -> Float[Tensor, "episode state"]:
    pose = as_tensor(pose, "pose").double()
    if episodes == 1 and pose.ndim == 1:
        pose = pose[None]
    if pose.shape != (episodes, size):
        raise ValueError(f"pose: must have the shape [{episodes}, {size}] (episodes, state), not {list(pose.shape)}")
    sound = pose.float().isfinite().all(1)
    if not sound.all():
        episode = int((~sound).nonzero()[0])
        raise ValueError(f"pose: episode {episode} is at {pose[episode].tolist()}; every number must be finite")
    if has_heading:
        steps = ((pose[:, 2] * (HEADING_STEPS / math.tau)).round() + HEADING_STEPS // 2) % HEADING_STEPS
        pose = torch.cat([pose[:, :2], (steps[:, None] - HEADING_STEPS // 2) * (math.tau / HEADING_STEPS)], 1)
    return pose.float()


def checked_sightings(
    seen: Any, looked: Any, targets: tuple[str, ...], episodes: int, device: torch.device
) -> tuple[Bool[Tensor, "episode target"], Bool[Tensor, "episode target"]]:
    """What was seen, and for what there was a picture at all."""
    if seen is not None and not isinstance(seen, Mapping):
        raise ValueError(f"seen: must map each target's name to its sightings, not be a {type(seen).__name__}")
    named = dict.fromkeys(targets) if seen is None else _by_name(seen)
    if set(named) != set(targets):
        raise ValueError(
            f"seen: needs exactly the targets {list(targets)}, not {list(named)}; give None for one with no picture"
        )
    sightings = torch.zeros(episodes, len(targets), dtype=torch.bool, device=device)
    pictures = torch.zeros_like(sightings)
    for index, name in enumerate(targets):
        if named[name] is not None:
            sightings[:, index] = _flags(named[name], f"seen[{name!r}]", episodes).to(device)
            pictures[:, index] = True
    if looked is not None:
        pictures &= _flags(looked, "looked", episodes).to(device)[:, None]
    return sightings, pictures


def checked_places(
    where: Any, sighted: Bool[Tensor, "episode target"], pose: Float[Tensor, "episode state"], mission: Mission
) -> Float[Tensor, "episode target 2"] | None:
    """The positions of the sightings, and NaN where there is none."""
    if where is not None and not isinstance(where, Mapping):
        raise ValueError(f"where: must map a target's name to its positions, not be a {type(where).__name__}")
    named = {name: place for name, place in _by_name(where or {}).items() if place is not None}
    camera, targets = mission.camera, tuple(mission.targets)
    if not (targets and isinstance(camera, Camera) and camera.locates is not None):
        if named:
            raise ValueError("where: this camera reports no positions; give its error in metres as camera.locates")
        return None
    places = torch.full((*sighted.shape, 2), torch.nan, device=sighted.device)
    for name, given in named.items():
        if name not in targets:
            raise ValueError(f"where: there is no target {name!r}; the mission has {list(targets)}")
        place = as_tensor(given, f"where[{name!r}]").float().to(sighted.device)
        if place.shape not in ((2,), (len(sighted), 2)):
            raise ValueError(f"where[{name!r}]: must have the shape [{len(sighted)}, 2], not {list(place.shape)}")
        places[:, targets.index(name)] = place
    distances = (places - pose[:, None, :2]).norm(dim=-1)
    if (wild := sighted & (distances > FURTHEST * camera.range + ERRORS * camera.locates)).any():
        episode, target = wild.nonzero()[0].tolist()
        raise ValueError(
            f"where[{targets[target]!r}]: episode {episode} has a position {distances[episode, target]:.0f} m from the "
            f"agent, whose camera sees {camera.range:g} m; give finite x and y in the mission's frame, or NaN for none"
        )
    return torch.where(sighted[..., None] & places.isfinite().all(-1, keepdim=True), places, torch.nan)


def _by_name(entries: Mapping) -> dict[str, Any]:
    return {unicodedata.normalize("NFC", str(name)): entry for name, entry in entries.items()}


def _flags(value: Any, what: str, episodes: int) -> Bool[Tensor, " episode"]:
    flags = as_tensor(value, what)
    if flags.shape not in ((), (episodes,)):
        raise ValueError(f"{what}: must have the shape [{episodes}] (episodes), not {list(flags.shape)}")
    if flags.dtype != torch.bool and not ((flags == 0) | (flags == 1)).all():
        raise ValueError(f"{what}: must be true or false, or 0 or 1")
    return flags.bool().expand(episodes)

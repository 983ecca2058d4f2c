"""Goes through a flight again by its logbook, to recover the poses, the hidden targets and the beliefs."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import Keys, episode_keys
from torch_prstl.models.team import Pose
from torch_prstl.planning.controller import Controller, simulated_keys
from torch_prstl.planning.settings import PlannerSettings
from torch_prstl.runtime.tensors import join
from torch_prstl.simulation.hidden import HiddenWorld
from torch_prstl.simulation.logbook import Logbook, Logbooks
from torch_prstl.simulation.recorder import frame_of
from torch_prstl.simulation.recording import Frame
from torch_prstl.simulation.simulator import Episode
from torch_prstl.simulation.stage import Stage


@torch.no_grad()
def retrace(
    episode: Episode,
    logbook: Logbook,
    planner: PlannerSettings | None,
    *,
    particles: int,
    device: torch.device,
    compile: bool,
    ignore: Sequence[str],
) -> tuple[Logbook, list[Frame]]:
    """The logbook with its poses, and a frame for each step.

    The `planner` has no say in the route. Its plans are put in a frame only if they begin with the control flown.
    """
    keys = episode_keys([episode.seed], [episode.number], device)
    hidden = HiddenWorld([episode.mission], keys)
    told = episode.mission.without(*ignore)
    settings = planner or PlannerSettings("random")
    controller = Controller([told], simulated_keys(settings, keys), settings, particles, compile and bool(planner))
    stage, poses, frames = Stage(hidden, controller), [], []
    for now, seen in enumerate(logbook.seen.movedim(-1, 0)[:, None].to(device)):
        if logbook.poses is not None:
            _place(hidden, logbook.poses[now, None].to(device), now)
        poses.append(hidden.pose)
        stage.look(seen)
        control = logbook.controls[now : now + 1].to(device)
        if not (planner and torch.equal(controller.plan(~controller.finished, [0]), control)):
            controller.routes = {}
        frames.append(frame_of(controller, stage, 0))
        if logbook.poses is None and len(control):
            hidden.step(control)
    return replace(logbook, poses=torch.cat(poses).cpu()), frames


def _place(hidden: HiddenWorld, pose: Pose, now: int) -> None:
    if now:
        hidden.step_to(pose)
    else:
        hidden.put(pose, pose)


class Truth(NamedTuple):
    """After an episode's end, its signals are false and all else stands still."""

    poses: Float[Tensor, "episode time drone state"]
    targets: Float[Tensor, "episode target time 2"]
    trace: Bool[Tensor, "episode signal time"]
    collided: Bool[Tensor, " episode"]


@torch.no_grad()
def truth_of(mission: Mission, keys: Keys, logbooks: Logbooks, steps: Int[Tensor, " episode"]) -> Truth:
    """Of many flights at once, without their beliefs."""
    hidden, poses, moments = HiddenWorld([mission] * len(keys), keys), logbooks.poses, []
    for now in range(int(steps.max()) + 1):
        if poses is not None:
            _place(hidden, poses[:, now], now)
        signals = hidden.signals(logbooks.seen[..., now, None])[..., 0]
        moments.append((hidden.pose, join(hidden.state.targets[:2])[:, :, 0], signals, hidden.collides()[:, 0]))
        if poses is None and now < mission.horizon:
            hidden.step(logbooks.controls[:, now])
    times = torch.arange(mission.horizon + 1)
    rows, held = torch.arange(len(keys))[:, None], times.minimum(steps[:, None])
    poses, targets, trace, close = (torch.stack(parts, 1)[rows, held] for parts in zip(*moments, strict=True))
    return Truth(poses, targets.transpose(1, 2), trace.transpose(1, 2) & (times <= steps[:, None, None]), close.any(1))

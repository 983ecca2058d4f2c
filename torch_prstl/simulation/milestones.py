"""When things happened in flown episodes: the mission was done, each of its parts was, a target was first seen."""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Int
from torch import Tensor

from torch_prstl.logic.completion import NEVER, first_lasting_step
from torch_prstl.logic.formula import Formula
from torch_prstl.logic.parts import mission_parts
from torch_prstl.mission.schema import Mission

Trace = Bool[Tensor, "episode signal time"]  # false after an episode's last step


class Milestones(NamedTuple):
    """Each is a step, or −1 if it never came."""

    done: Int[Tensor, " episode"]
    parts_done: Int[Tensor, "episode part"]
    first_sightings: Int[Tensor, "episode target"]


def milestones_of(
    mission: Mission, trace: Trace, success: Bool[Tensor, " episode"], steps: Int[Tensor, " episode"]
) -> Milestones:
    parts = [_done(mission, part.formula, trace, success, steps) for part in mission_parts(mission.formula)]
    parts_done = torch.stack(parts, 1)
    # The parts together mean what the whole does on a trace that is cut anywhere, so it is done with the last of them.
    done = torch.where(success, parts_done.amax(1), NEVER)
    was_seen, first_seen = trace[:, : len(mission.targets)].max(-1)
    return Milestones(done, parts_done, torch.where(was_seen, first_seen, NEVER))


def _done(
    mission: Mission, formula: Formula, trace: Trace, success: Bool[Tensor, " episode"], steps: Int[Tensor, " episode"]
) -> Int[Tensor, " episode"]:
    """An episode may end in success before a window opens, as under `camera_off`. It is then done at its last step."""
    signals = dict(zip(mission.signals.names, trace.unbind(1), strict=True))
    step = first_lasting_step(formula, signals, steps)
    return torch.where(success & (step == NEVER), steps, step)

"""Whether a mission has succeeded or failed, given its trace so far."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import aim
from torch_prstl.logic.verdicts import Verdict, bounded_verdict, holds
from torch_prstl.mission.schema import Mission
from torch_prstl.models.world import signal_names

Trace = Float[Tensor, "row signal time"]


def judge(mission: Mission, past: Trace, time: int) -> Verdict:
    """`past` holds 0 after `time`. The verdict is on the mission's aim, under its `stop` rule."""
    verdict = settled(mission, aim(mission.formula), past, time)
    if mission.stop == "camera_off":
        return verdict._replace(satisfied=fulfils(mission, past))
    return verdict


def settled(mission: Mission, formula: Formula, past: Trace, time: int | Tensor) -> Verdict:
    """What no continuation can change."""
    bounds = torch.stack([past, torch.where(torch.arange(past.shape[-1], device=past.device) > time, 1.0, past)])
    return bounded_verdict(formula, dict(zip(signal_names(mission), bounds.unbind(2), strict=True)), bounds[:, :, 0])


def fulfils(mission: Mission, trace: Trace) -> Bool[Tensor, " row"]:
    """Whether the mission's aim holds on whole traces."""
    return holds(aim(mission.formula), dict(zip(signal_names(mission), trace.unbind(1), strict=True)), trace[:, 0])


def succeeds(mission: Mission, trace: Trace) -> Bool[Tensor, " row"]:
    """Whether whole traces count as successes. Under `camera_off` so does one that could have stopped on the way."""
    success = fulfils(mission, trace)
    if mission.stop != "camera_off":
        return success
    # Cutting a trace short changes it only at a step where something is true.
    steps = torch.arange(trace.shape[-1], device=trace.device)
    rows, cuts = ((trace.amax(1) > 0) & ~success[:, None]).nonzero().unbind(1)
    for some, before in zip(rows.split(len(trace)), cuts.split(len(trace)), strict=True):
        success[some[fulfils(mission, trace[some] * (steps < before[:, None, None]))]] = True
    return success

"""The online monitor: whether a mission has succeeded or failed, given its trace so far."""

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from torch_prstl.logic.formula import Formula
from torch_prstl.logic.structure import aim
from torch_prstl.logic.verdicts import Verdict, bounded_verdict, holds
from torch_prstl.mission.schema import Mission

Trace = Float[Tensor, "row signal time"]


def judge(mission: Mission, past: Trace, time: int | Tensor) -> Verdict:
    """What a pilot can know of the mission's aim, under its `stop` rule. `past` holds 0 after `time`."""
    verdict = settled(mission, aim(mission.formula), past, time, _unobserved(mission, past))
    if mission.stop == "camera_off":
        return verdict._replace(satisfied=_may_stop(mission, past, time))
    return verdict


def settled(
    mission: Mission, formula: Formula, past: Trace, time: int | Tensor, unknown: Tensor | None = None
) -> Verdict:
    """What no continuation can change, nor any value of the signals where they are `unknown`."""
    return _verdict(mission, formula, past, _after(past, time) if unknown is None else unknown | _after(past, time))


def fulfils(mission: Mission, trace: Trace) -> Bool[Tensor, " row"]:
    """Whether the mission's aim holds on whole traces."""
    return holds(aim(mission.formula), dict(zip(mission.signals.names, trace.unbind(1), strict=True)), trace[:, 0])


def succeeds(mission: Mission, trace: Trace) -> Bool[Tensor, " row"]:
    """Whether whole traces count as successes. Under `camera_off` so does one that could have stopped on the way."""
    success = fulfils(mission, trace)
    return success | could_stop(mission, trace, torch.where(success, -1, trace.shape[-1]))


def could_stop(mission: Mission, trace: Trace, until: Int[Tensor, " row"]) -> Bool[Tensor, " row"]:
    """Whether `camera_off` would have ended each trace in success before the step `until`."""
    success = torch.zeros_like(until, dtype=torch.bool)
    if mission.stop != "camera_off":
        return success
    # Cutting a trace short changes it only at a step where something is true, or would become unknown.
    matters = (trace.amax(1) > 0) | bool(mission.signals.hidden or mission.signals.tests)
    rows, cuts = (matters & ~_after(trace, until[:, None])).nonzero().unbind(1)
    for some, last in zip(rows.split(len(trace)), (cuts[:, None, None] - 1).split(len(trace)), strict=True):
        success[some[_may_stop(mission, trace[some] * ~_after(trace, last), last)]] = True
    return success


def _may_stop(mission: Mission, past: Trace, time: int | Tensor) -> Bool[Tensor, " row"]:
    """Whether the aim holds if no name is true after `time`. A flight that has ended vouches for no predicate."""
    signals = mission.signals
    if not (signals.hidden or signals.tests):
        return fulfils(mission, past)
    is_test = torch.arange(past.shape[1], device=past.device)[:, None] >= past.shape[1] - len(signals.tests)
    unknown = is_test & _after(past, time)
    unobserved = _unobserved(mission, past)
    return _verdict(
        mission, aim(mission.formula), past, unknown if unobserved is None else unknown | unobserved
    ).satisfied


def _after(past: Trace, time: int | Tensor) -> Tensor:
    return torch.arange(past.shape[-1], device=past.device) > time


def _unobserved(mission: Mission, past: Trace) -> Bool[Tensor, "signal 1"] | None:
    if not mission.signals.hidden:
        return None
    index = torch.arange(past.shape[1], device=past.device)[:, None]
    return (index >= len(mission.signals.targets)) & (index < mission.signals.uncertain)


def _verdict(mission: Mission, formula: Formula, past: Trace, unknown: Tensor) -> Verdict:
    bounds = torch.stack([past * ~unknown, torch.where(unknown, 1.0, past)])
    return bounded_verdict(formula, dict(zip(mission.signals.names, bounds.unbind(2), strict=True)), bounds[:, :, 0])

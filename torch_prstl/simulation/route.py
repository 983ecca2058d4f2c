"""The true chance that a fixed route satisfies a formula: the same semantics, on sampled traces of 0 and 1."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.estimation.monitor import could_stop, judge, succeeds
from torch_prstl.inputs.arrays import as_controls, as_tensor
from torch_prstl.inputs.errors import require_count
from torch_prstl.logic.formula import Minimise
from torch_prstl.logic.semantics import probability
from torch_prstl.logic.structure import aim
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.workload import control_counts
from torch_prstl.simulation.hidden import HiddenWorld

# Routes and samples are taken in pieces whose traces hold about this many values.
TRACE_ELEMENTS = 1 << 23
SAMPLES_AT_ONCE = 1 << 14


class RouteReport(NamedTuple):
    probability: float
    standard_error: float
    paper_score: float


@torch.no_grad()
def route_probability(
    mission: Any, controls: Any, samples: int = 100_000, seed: int = 0
) -> tuple[Float[Tensor, " route"], Float[Tensor, " route"]]:
    """Estimate the chance that each route, [route, horizon] control indices, satisfies the formula.

    A team's routes are [route, horizon, drone], and must keep the drones apart too.

    Returns the estimates and their standard errors, on the device of `controls`. Every route meets the same
    sampled targets, camera luck and gusts, so differences between routes are sharper than their errors suggest.
    """
    mission = load_mission(mission)
    require_count("samples", samples)
    require_count("seed", seed, least=None)
    controls = _checked(mission, as_tensor(controls, "controls"))
    wins = torch.zeros(len(controls), dtype=torch.float64, device=controls.device)
    for routes, traces, collisions in _sample_traces(mission, controls, samples, seed):
        wins[routes] += _wins(mission, traces.flatten(0, 1), collisions.flatten()).view(len(traces), -1).sum(1)
    estimate = 1 - wins / samples if isinstance(mission.formula, Minimise) else wins / samples
    return estimate.float(), _standard_error(estimate, samples).float()


@torch.no_grad()
def judge_flight(
    mission: Mission, controls: Int[Tensor, "step drone"], *, samples: int, seed: int, device: torch.device
) -> RouteReport:
    """The chance that a route, flown and then ended, fulfils the mission; and the paper's product for it."""
    wins, chances = 0, torch.zeros((), device=device)
    for _, traces, collisions in _sample_traces(mission, controls[None].to(device), samples, seed):
        wins += int(_wins(mission, traces[0], collisions[0]).sum())
        chances = chances + traces[0].sum(0)
    signals = mission.signals.as_written(mission.formula, (chances / samples).double()[None])
    estimate = torch.tensor(wins / samples, dtype=torch.float64)
    score = probability(aim(mission.formula), signals)[0, 0]
    return RouteReport(float(estimate), float(_standard_error(estimate, samples)), float(score))


def _standard_error(estimate: Tensor, samples: int) -> Tensor:
    return (estimate * (1 - estimate) / samples).sqrt()


def _wins(mission: Mission, traces: Float[Tensor, "row signal time"], collisions: Int[Tensor, " row"]) -> Tensor:
    """A collision fails a flight, unless that had succeeded, and so ended, at an earlier step."""
    wins, rows = succeeds(mission, traces), (collisions <= mission.horizon).nonzero()[:, 0]
    if len(rows):
        last = collisions[rows, None, None] - 1
        before = traces[rows] * (torch.arange(traces.shape[-1], device=rows.device) <= last)
        won = judge(mission, before, last).satisfied | could_stop(mission, before, collisions[rows] - 1)
        wins[rows] = won & (last[:, 0, 0] >= 0)
    return wins


def _checked(mission: Mission, given: Tensor) -> Int[Tensor, "route horizon drone"]:
    controls, counts = given if mission.drones else given[..., None], control_counts(mission)
    if controls.shape[1:] != (mission.horizon, len(counts)):
        sizes, names = (f", {len(counts)}", ", and the drones") if mission.drones else ("", "")
        shape = f"[routes, {mission.horizon}{sizes}] (the horizon{names})"
        raise ValueError(f"controls: must have the shape {shape}, not {list(given.shape)}")
    return as_controls(controls, counts, "controls")


def _sample_traces(
    mission: Mission, controls: Int[Tensor, "route step drone"], samples: int, seed: int
) -> Iterator[tuple[slice, Float[Tensor, "_route _sample signal time"], Int[Tensor, "_route _sample"]]]:
    """Traces in pieces, each with its routes and the step of its first collision, or one past the horizon.

    Nothing is true after a route's last step.
    """
    shape = (len(mission.signals.names), mission.horizon + 1)
    fitting = max(1, TRACE_ELEMENTS // (shape[0] * shape[1]))
    at_once = min(samples, fitting, SAMPLES_AT_ONCE)
    for start in range(0, len(controls), fitting // at_once):
        routes = slice(start, start + fitting // at_once)
        some = controls[routes]
        for piece, first in enumerate(range(0, samples, at_once)):
            count = min(at_once, samples - first)
            # Negative numbers keep these worlds apart from the simulator's episodes.
            keys = episode_keys([seed], [-1 - piece], controls.device).expand(len(some), -1)
            hidden = HiddenWorld([mission] * len(some), keys, count, keeps_trace=True)
            collisions = controls.new_full((len(some), count), shape[1])
            for time in range(controls.shape[1] + 1):
                if time > 0:
                    hidden.step(some[:, time - 1])
                collisions = torch.where(hidden.collides(), collisions.clamp(max=time), collisions)
            assert hidden.trace is not None
            yield routes, hidden.trace.permute(0, 2, 3, 1).contiguous().float(), collisions

"""The true chance that a fixed route satisfies a formula: the same semantics, on sampled traces of 0 and 1."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor

from torch_prstl.inputs.arrays import as_controls, as_tensor
from torch_prstl.inputs.errors import require_count
from torch_prstl.logic.formula import Minimise
from torch_prstl.logic.semantics import probability
from torch_prstl.logic.structure import aim
from torch_prstl.mission.loading import load_mission
from torch_prstl.mission.schema import Mission
from torch_prstl.models.noise import episode_keys
from torch_prstl.planning.judge import succeeds
from torch_prstl.planning.workload import control_count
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

    Returns the estimates and their standard errors, on the device of `controls`. Every route meets the same
    sampled targets, camera luck and gusts, so differences between routes are sharper than their errors suggest.
    """
    mission = load_mission(mission)
    require_count("samples", samples)
    require_count("seed", seed, least=None)
    controls = _checked(mission, as_tensor(controls, "controls"))
    wins = torch.zeros(len(controls), dtype=torch.float64, device=controls.device)
    for routes, traces in _sample_traces(mission, controls, samples, seed):
        wins[routes] += succeeds(mission, traces.flatten(0, 1)).view(len(traces), -1).sum(1)
    estimate = 1 - wins / samples if isinstance(mission.formula, Minimise) else wins / samples
    return estimate.float(), _standard_error(estimate, samples).float()


@torch.no_grad()
def judge_flight(
    mission: Mission, controls: Int[Tensor, " step"], *, samples: int, seed: int, device: torch.device
) -> RouteReport:
    """The chance that a route, flown and then ended, fulfils the mission; and the paper's product for it."""
    wins, chances = 0, torch.zeros((), device=device)
    for _, traces in _sample_traces(mission, controls[None].to(device), samples, seed):
        wins += int(succeeds(mission, traces[0]).sum())
        chances = chances + traces[0].sum(0)
    signals = mission.signals.as_written(mission.formula, (chances / samples).double()[None])
    estimate = torch.tensor(wins / samples, dtype=torch.float64)
    score = probability(aim(mission.formula), signals)[0, 0]
    return RouteReport(float(estimate), float(_standard_error(estimate, samples)), float(score))


def _standard_error(estimate: Tensor, samples: int) -> Tensor:
    return (estimate * (1 - estimate) / samples).sqrt()


def _checked(mission: Mission, controls: Tensor) -> Int[Tensor, "route horizon"]:
    horizon, count = mission.horizon, control_count(mission)
    if controls.ndim != 2 or controls.shape[1] != horizon:
        raise ValueError(f"controls: must have the shape [routes, {horizon}] (the horizon), not {list(controls.shape)}")
    return as_controls(controls, count, "controls")


def _sample_traces(
    mission: Mission, controls: Int[Tensor, "route step"], samples: int, seed: int
) -> Iterator[tuple[slice, Float[Tensor, "_route _sample signal time"]]]:
    """Traces in pieces, each with the routes that it belongs to. Nothing is true after a route's last step."""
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
            hidden = HiddenWorld([mission] * len(some), keys, count)
            steps = torch.zeros(shape[1], len(some), shape[0], count, dtype=torch.bool, device=controls.device)
            for time in range(controls.shape[1] + 1):
                if time > 0:
                    hidden.move(some[:, time - 1])
                steps[time] = torch.cat([hidden.look()[0], hidden.near(), hidden.touches()], 1)
            yield routes, steps.permute(1, 3, 2, 0).contiguous().float()
